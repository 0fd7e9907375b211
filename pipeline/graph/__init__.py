"""Runs the blocks: in one chain, or in threads or processes that ZeroMQ joins."""
