"""Hands a source's samples to a user, with each channel's centre at 0 Hz."""
