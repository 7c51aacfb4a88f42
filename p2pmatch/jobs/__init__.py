"""Everything that a command can ask of a network. Each job has a folder, named as its command.

In it, `model` has the options and the result, `messages` what travels, `originator` the half that
the command runs, and `worker` the half that every peer runs. The mathematics is in `algorithm`,
which does no input or output. `core` has what all jobs share. A small job keeps its model in its
`originator`.
"""
