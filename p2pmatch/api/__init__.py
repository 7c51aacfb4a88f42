"""The Python interface. Import its names from `p2pmatch`.

A call reads its `arguments`, joins a network or serves the data in this process (`endpoints`), and
runs the job that the command line runs. Each is async, and `waiting` makes its plain form.
"""
