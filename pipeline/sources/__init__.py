"""Opens the source that a user names, hops it in a scan, and lends it from pipeline to pipeline."""
