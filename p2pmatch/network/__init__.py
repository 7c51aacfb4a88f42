"""Requests and replies between equal peers, over links that are slow, lossy or cut.

Jobs see only `endpoint`, and declare their requests with `messages`. A request becomes bytes
(`services`, `bodies`), gets a number (`calls`), and is cut into chunks that are sent until they
arrive (`stream`, `wire`). A `session` does this for one other node. It outlives its links, and
turns to a `relay` when there is none. `gossip` keeps each peer's `directory` of who is there, and
`node` joins the parts. Links come from a `transport`: the simulator's, or `zmq/`, which is the
only part with sockets.
"""
