"""A pipeline with its sinks, for one run or as a daemon, and its page."""
