"""Bounds how far the signs round the phases of a carrier that visits only a few."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ive

SLOW_TURNS = 2.0  # a rounding error that turns more often in a window shows in the parts' scatter
_SNR_MARGIN = 2.0  # rounding also disturbs the measure of the SNR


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
    """An odd number of phases leaves the signs a mean, which is no offset."""
    is_faint: bool = False
    """Whether another window of the same signal might not show it."""

    def __str__(self) -> str:
        return f"{self.cause}, so the signs round its phases: {self.remedy}"

    def at_its_worst(self) -> "Lock":
        return self._replace(least_snr=max(self.least_snr, self.most_snr))

    def rounding_rad(self, snr: float) -> float:
        """Gives the most by which an element's phase can be rounded.

        The mean sign has odd harmonics g_m of the carrier's phase. Averaging over all phases keeps
        the products of equal harmonics. Averaging over a few also keeps those `phases` apart.
        """
        half_snr = min(_SNR_MARGIN * max(self.least_snr, min(snr, self.most_snr)), 1e8) / 2
        m, half = 2 * np.arange(self.phases + 8) + 1, self.phases // 2
        g = (ive((m - 1) / 2, half_snr) + ive((m + 1) / 2, half_snr)) / m
        products = g[:half] @ g[:half][::-1] / 2 + g[:-half] @ g[half:]
        return min(math.pi / self.phases, float(products / (g[0] ** 2 + 1e-300)))
