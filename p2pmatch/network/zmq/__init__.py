"""The network's links on real sockets. A node listens on one ZeroMQ ROUTER (`listener`) and dials
with a DEALER for each link (`dialling`), encrypted by CURVE if the network has a key (`keys`).
"""
