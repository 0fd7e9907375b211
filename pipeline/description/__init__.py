"""Lays the user's settings over what a source knows of itself, to give its `Stream`."""
