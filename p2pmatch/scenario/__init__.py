"""Scripted bad networks, and the testbeds that they run on.

`script` reads a scenario as a `setting` (peers, data, links), a `timeline` of events, and
`queries`. The `runner` plays these on a `testbed`: the simulator, or real peers behind proxies or
in namespaces. Each answer is then judged against a search of the same data in one process.
"""
