"""ZeroMQ: the wire format, links between blocks, and crossing hosts."""
