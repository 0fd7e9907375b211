"""Sends bits and records to other hosts, and takes them from there."""
