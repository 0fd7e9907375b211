"""Compiled passes over samples and bits, each beside its plain reference."""
