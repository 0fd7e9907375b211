"""Decides whether anything is there, how many sources there are, and which model holds."""
