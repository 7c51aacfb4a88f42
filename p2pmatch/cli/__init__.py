"""The command line.

`main` turns failures into exit codes, and `program` imports the one command that is run. A command
is the function of its name in the module of its name, and its parameters are its flags (`flags`).
Those that ask a graph get it from `jobs.Source`, which runs the same job on files or on a network.
"""
