"""Follows emitters from window to window."""
