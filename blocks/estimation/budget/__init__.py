"""Turns the chosen fit into each source's angles, error budget and bound.

terms.py     the causes of error in one coordinate. A new cause of error goes here.
wavefront.py   how far a wavefront is from a plane, for one of those
echo.py      how far an echo may have tilted it, for another
sources.py   each source's direction, SNR, terms and aliases, in the fit's coordinates
angles.py    those → a bearing, an elevation and an `ErrorBudget`, within the user's ranges
sphere.py    the same step for a region of the sky
bound.py     the PCRLB of the chosen model
"""
