"""Opens a source, and runs the blocks behind it."""
