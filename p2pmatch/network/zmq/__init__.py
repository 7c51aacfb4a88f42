"""The protocol on real sockets: ZeroMQ on uvloop. Internal."""
