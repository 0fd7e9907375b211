"""Turns counts into the covariances of element pairs. It knows nothing of directions."""
