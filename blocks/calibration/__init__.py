"""Measures the elements' phases and delays, from signs alone."""
