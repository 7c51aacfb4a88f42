"""The network's `Endpoint`, over any frame transport.

From the bottom: `wire` encodes frames, `stream` makes them reliable, `exchange` pairs requests
with replies, `session` keeps one conversation alive, `switchboard` holds all sessions, `relay`
carries frames for others, `directory` and `gossip` know who is there, and `node` joins the parts.
"""
