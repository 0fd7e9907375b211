"""Everything that runs: settings, wire format, links, the runner, sinks and the daemon."""
