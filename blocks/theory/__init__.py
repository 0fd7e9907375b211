"""Geometry, moments and bounds of the 1-bit array."""
