"""Finds starting points, and solves the paper's equation from them. It judges nothing."""
