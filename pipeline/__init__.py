"""Everything around the blocks: settings, sockets, running, sinks and the service."""
