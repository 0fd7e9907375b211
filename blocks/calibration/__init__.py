"""Measures the elements' phases, delays and response, from signs alone."""
