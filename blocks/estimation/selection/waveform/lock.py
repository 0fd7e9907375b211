"""Bounds how far the signs round the phases of a carrier that visits only a few."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ive

SLOW_CYCLES = 2.0
"""A rounding error with more cycles than this in a window shows in the sub-windows' scatter."""
# The factor by which the SNR is raised, since rounding also disturbs its measurement.
_SNR_MARGIN = 2.0


class Lock(NamedTuple):
    """A signal whose phases are locked to the sample clock."""

    phases: int
    """How many it visits, rounded up to a multiple of four."""
    cause: str
    remedy: str
    least_snr: float = 0.0
    """The SNR that the signs themselves show."""
    most_snr: float = math.inf
    """The SNR up to which a fit's own is believed."""
    biases_signs: bool = False
    """Whether it leaves the signs a mean that is no offset, as an odd number of phases does."""
    is_faint: bool = False
    """Whether another window of the same signal might not show it."""

    def __str__(self) -> str:
        return f"{self.cause}, so the signs round its phases: {self.remedy}"

    def at_its_worst(self) -> "Lock":
        """Returns the lock at the highest SNR that would be believed."""
        return self._replace(least_snr=max(self.least_snr, self.most_snr))

    def rounding_rad(self, snr: float) -> float:
        """Returns the most by which an element's phase can be rounded, at a fit's SNR.

        The mean sign has odd harmonics m of the carrier's phase, of amplitudes

            g_m ∝ (I_(m−1)/2(SNR / 2) + I_(m+1)/2(SNR / 2)) / m.

        Averaging over all phases keeps the products of equal harmonics. Averaging over a few also
        keeps those whose sum or difference is `phases`. The error is their size against g₁².
        """
        believed_snr = max(self.least_snr, min(snr, self.most_snr))
        half_snr = min(_SNR_MARGIN * believed_snr, 1e8) / 2
        m = 2 * np.arange(self.phases + 8) + 1
        g = (ive((m - 1) / 2, half_snr) + ive((m + 1) / 2, half_snr)) / m
        half = self.phases // 2
        by_sum = g[:half] @ g[:half][::-1] / 2
        by_difference = g[:-half] @ g[half:]
        return min(math.pi / self.phases, float((by_sum + by_difference) / (g[0] ** 2 + 1e-300)))
