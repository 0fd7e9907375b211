"""Gives the covariances μ that sources should produce, and ∂μ. It knows nothing of data."""
