"""Running a job on one peer, where running it across them would send more than their data.

A job describes itself in a `Recipe`. Once it is open, the shards report their sizes, and the
`originator` compares the job's forecast with a *budget*. Within it the job runs the distributed
way. Otherwise, or if it overruns, one peer becomes the `collector`: it pulls an `extract` of each
shard, and runs the whole job on their union as a network of one peer (`worker`).

An extract holds only the columns that the job reads, and the first bits of each node's key. So the
job knows nodes by `aliases`, and only the ids that its result mentions are fetched, at the end.
"""
