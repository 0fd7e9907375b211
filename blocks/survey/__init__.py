"""Finds the emitters of a bank of channels, and the intermodulation products among them."""
