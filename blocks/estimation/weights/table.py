"""The table of the paper's weights R_φ⁻¹ ∂μ and its information, over coordinate and SNR.

A node is solved when a source first comes near it, so nothing waits for the whole table. What a
node holds does not depend on when that was, and so a replay gives the same records.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import Geometry
from blocks.estimation.model.manifold import steer
from blocks.estimation.model.space import Space, space_of
from blocks.estimation.statistics.pairs import pair_elements
from blocks.estimation.weights.moments import ProductCovariance, mean_derivatives

BlasLimit = Callable[[], AbstractContextManager[None]]

HIGHEST_SNR = 10**2.5
_LEVELS_PER_DECADE, _LOWEST_LEVEL, _HIGHEST_LEVEL = 6, -24, 15  # from −40 to 25 dB
# Comparators switch together within 1/√SNR rad, which gives the bound peaks as narrow as that.
_STEP_RAD, _MOST_CELLS = 0.6, 4096
_MOST_BYTES, _NODE_OVERHEAD_BYTES = 64 << 20, 100
_MOST_TOGETHER, _TOGETHER_VALUES = 16, 1 << 15  # a small node costs less than NumPy's calls do


class Table:
    """One array's table, which also serves it at other wavelengths.

    Any fixed weights are consistent. On a line the table is even exact, at a scaled coordinate.
    """

    def __init__(self, geometry: Geometry, one_blas_thread: BlasLimit) -> None:
        self._space, self._one_blas_thread = space_of(geometry), one_blas_thread
        self._mirror = _mirror_of(self._space)
        self._period = 2 * self._mirror if geometry.is_linear else 2 * math.pi
        extent, elements = self._mirror or self._space.extent, geometry.elements
        self._levels: dict[int, tuple[float, int]] = {}
        """Each one's step from node to node, and how many nodes are solved together."""
        for level in range(_LOWEST_LEVEL, _HIGHEST_LEVEL + 1):
            amplitude = 10 ** (level / _LEVELS_PER_DECADE / 2)
            cells = min(_MOST_CELLS, extent * amplitude / (_STEP_RAD * self._space.resolution) + 2)
            together = _TOGETHER_VALUES // (elements * (elements + 100 + 30 * amplitude))
            self._levels[level] = extent / int(cells), int(min(_MOST_TOGETHER, max(1, together)))
        largest = max(together for _, together in self._levels.values())
        most_kept = _MOST_BYTES // (largest * (8 * elements**2 + _NODE_OVERHEAD_BYTES))
        self._nodes = lru_cache(most_kept)(self._solve)

    def weights(self, space: Space, coordinate: float, snr: float) -> Array:
        """Gives the nearest node's, by coordinate and by SNR, as [2, pair]. Each pair's phase is
        turned out of them, so that they follow the source."""
        place, is_image = self._place(space, coordinate)
        level = round(_level_of(snr))
        step, together = self._levels[level]
        group, own = divmod(round(place / step), together)
        weights: Array = self._nodes(level, group)[1][own]
        return weights.conj() if is_image else weights

    def information(self, space: Space, direction: Floats, snr: float) -> float:
        """Gives the pessimistic information on the coordinate, for one snapshot.

        Above the table's SNRs it is that of the highest, and below them it falls as SNR².
        """
        place, _ = self._place(space, direction.item(0))
        at = _level_of(snr)
        below = min(math.floor(at), _HIGHEST_LEVEL - 1)
        low, high = self._log_information(below, place), self._log_information(below + 1, place)
        fall = min(1.0, snr / 10 ** (at / _LEVELS_PER_DECADE)) ** 2
        slopes = steer(space.manifold, direction[None, :1])[1]
        sharpness: float = np.vdot(slopes, slopes).real.item()
        return max(1e-30, math.exp(low + (at - below) * (high - low)) * fall * sharpness)

    def _place(self, space: Space, coordinate: float) -> tuple[float, bool]:
        """Gives the table's own coordinate, and whether that is of the mirror image."""
        if space.geometry.is_linear:
            coordinate *= space.geometry.span_rad / self._space.geometry.span_rad
        if self._period:
            coordinate = math.remainder(coordinate, self._period)
        return (abs(coordinate), coordinate < 0) if self._mirror else (coordinate, False)

    def _log_information(self, level: int, place: float) -> float:
        step, together = self._levels[level]
        node, share = divmod(place / step, 1)
        (group, own), (next_group, next_own) = (divmod(int(node) + n, together) for n in (0, 1))
        left, right = self._nodes(level, group)[0][own], self._nodes(level, next_group)[0][next_own]
        return left + share * (right - left)

    def _solve(self, level: int, group: int) -> tuple[list[float], Array]:
        """Gives the nodes' log information over their squared phase slopes, and their weights."""
        (step, together), snr = self._levels[level], 10 ** (level / _LEVELS_PER_DECADE)
        at: Floats = (group * together + np.arange(together, dtype=float)) * step
        at += 1e-9  # just off any bearing with no information
        responses, slopes = steer(self._space.manifold, at[:, None])
        slopes /= np.linalg.norm(slopes, axis=-1, keepdims=True)
        with self._one_blas_thread():
            covariance = ProductCovariance.of_one(responses, snr, fineness=1.0, dtype=np.complex64)
            solution, forms = covariance.solve(mean_derivatives(responses, slopes, snr), 3e-4)
        later, earlier = pair_elements(responses.shape[1])
        unturn = np.sign(responses[:, later].conj() * responses[:, earlier])
        weights = solution[..., later, earlier] * unturn[:, None]
        weights /= np.linalg.norm(weights, axis=-1, keepdims=True)
        return np.log(forms[:, 0]).tolist(), np.ascontiguousarray(weights, np.complex64)


@lru_cache(maxsize=4)
def table_of(geometry: Geometry, one_blas_thread: BlasLimit = nullcontext) -> Table:
    return Table(geometry, one_blas_thread)


def _level_of(snr: float) -> float:
    return min(_HIGHEST_LEVEL, max(_LOWEST_LEVEL, _LEVELS_PER_DECADE * math.log10(snr)))


def _mirror_of(space: Space) -> float:
    """Gives the coordinate beyond which the table only mirrors and repeats itself, or else 0.

    On an evenly spaced, uncalibrated line, 90° more phase per element relabels the comparators.
    """
    steps, geometry = np.diff(space.manifold.wavenumbers[0]), space.geometry
    is_ideal = not (space.is_measured or any(geometry.phases_rad))
    is_even = geometry.is_linear and np.ptp(steps) < 1e-9
    return float(np.pi / 4 / abs(steps[0])) if is_even and is_ideal else 0.0
