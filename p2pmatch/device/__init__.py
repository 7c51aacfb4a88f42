"""What runs on a device.

`config` gathers the `settings`, `startup` opens the state folder and reads the data, and `peer`
serves it on sockets. With a state folder, `upkeep` also takes batches and follows files.
`supervisor` runs a `fleet` of peers as processes, and `diagnosis` finds out why one cannot join.
"""
