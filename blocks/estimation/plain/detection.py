"""The detector's two F ratios, for a window of P equal sub-windows. In noise each is near 1."""

import numpy as np

from blocks.core.arrays import Floats
from blocks.estimation.plain.models import observed


def window_ratio(z: Floats, contrasts: Floats) -> float:
    """Returns the power of the window's L statistics over their sampling variance.

    The variance is the scatter of the sub-windows, seen through `contrasts`, which is
    [contrast, P]. Scatter along the window's own statistics is left out: it is keying, not noise.
    """
    P = contrasts.shape[1]
    mean = observed(z)
    L = len(mean)
    scatter = contrasts @ (_of_subwindows(z, P) - mean) / np.sqrt(P * (P - 1))
    power = mean @ mean
    variance = np.sum(scatter**2) - np.sum((scatter @ mean) ** 2) / power
    return float((power / L) / (variance / (L - 1)))


def burst_ratio(z: Floats, P: int) -> float:
    """Returns the most power in one sub-window, or in two neighbours, over the others' mean."""
    subwindows = _of_subwindows(z, P)

    def ratio(burst: list[int]) -> float:
        power = np.sum(subwindows[burst].sum(axis=0) ** 2) / len(burst)
        others = np.delete(subwindows, burst, axis=0)
        return float(power / np.sum(others**2, axis=1).mean())

    singles = [[p] for p in range(P)]
    neighbours = [[p, p + 1] for p in range(P - 1)]
    return max(ratio(burst) for burst in singles + neighbours)


def _of_subwindows(z: Floats, P: int) -> Floats:
    """Returns each sub-window's statistics, as [P, L]."""
    return np.array([observed(subwindow) for subwindow in np.hsplit(z, P)])
