"""Sends the alerts that wait in a history."""
