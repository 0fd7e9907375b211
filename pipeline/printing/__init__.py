"""Writes rows as a table, as CSV or as JSON Lines."""
