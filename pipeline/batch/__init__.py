"""Replays separate captures side by side, here or on a Dask cluster."""
