"""How far the signs round the phases of a carrier that visits only a few."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ive

SNR_MARGIN = 2.0  # rounding also spoils the measure of the SNR
SLOW_TURNS = 2.0  # a rounding error that turns more often in a window shows in the parts' scatter


class Lock(NamedTuple):
    phase_error_rad: float
    """The most by which an element's phase can be rounded."""
    cause: str
    remedy: str
    biases_signs: bool = False
    """An odd number of phases leaves the signs a mean, which is no offset."""
    is_faint: bool = False
    """Whether another window of the same signal might not show it."""

    def __str__(self) -> str:
        return f"{self.cause}, so the signs round its phases: {self.remedy}"


def rounding_rad(phases: int, snr: float) -> float:
    """For this many phases, a multiple of four.

    The mean sign has odd harmonics g_m of the carrier's phase. Averaging over all phases keeps the
    products of equal harmonics. Averaging over a few also keeps those that are `phases` apart.
    """
    m, half, half_snr = 2 * np.arange(phases + 8) + 1, phases // 2, min(snr, 1e8) / 2
    g = (ive((m - 1) / 2, half_snr) + ive((m + 1) / 2, half_snr)) / m
    products = g[:half] @ g[:half][::-1] / 2 + g[:-half] @ g[half:]
    return min(math.pi / phases, float(products / g[0] ** 2))
