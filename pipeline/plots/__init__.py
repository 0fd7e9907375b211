"""Draws the figures of --plot."""
