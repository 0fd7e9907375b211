"""Channels: their filter, and from a bank of them to its emitters."""
