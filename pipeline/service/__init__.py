"""Runs a station: one session after another, as a command or as a daemon."""
