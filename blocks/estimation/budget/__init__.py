"""Turns a fit into an error budget, and its coordinates into angles."""
