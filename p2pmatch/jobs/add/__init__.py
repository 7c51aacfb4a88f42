"""Adding rows and edges to one running peer as a batch, deleting some, and managing its batches.

Only that peer is asked, so no job is opened. A large batch is first offered by its id, in case the
peer has it. `device.batch_service` answers, and only once the batch is on disk.
"""
