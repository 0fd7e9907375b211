"""Capture formats, one a file, and a few small generated captures."""
