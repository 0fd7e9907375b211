"""Reads the files that describe an array: its positions, its response and its calibration."""
