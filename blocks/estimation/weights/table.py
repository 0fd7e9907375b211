"""The table of the paper's weights β = R_φ⁻¹ ∂μ and its information (20), for one Gaussian source.

Its nodes lie on levels of SNR, and evenly in the coordinate along each level. A node is solved when
a source first comes near it, so nothing waits for the whole table. What a node holds does not
depend on when that was, and so a replay gives the same records.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import Geometry
from blocks.estimation.model.manifold import squared_slopes, steer
from blocks.estimation.model.space import Space, space_of
from blocks.estimation.statistics.pairs import pair_elements
from blocks.estimation.weights.quadrature import CovarianceOperator, mean_derivatives

BlasLimit = Callable[[], AbstractContextManager[None]]
"""Returns a context in which BLAS uses one thread."""

# Level n has the SNR 10^(n / this). Between levels the bound is tested to 2%, or 5% above 10 dB.
_LEVELS_PER_DECADE = 6
# −40 dB. Below it, the information falls as SNR².
_LOWEST_LEVEL = -24
# 25 dB. Above it, nodes would have to be ever closer and dearer.
_HIGHEST_LEVEL = 15
HIGHEST_SNR = 10 ** (_HIGHEST_LEVEL / _LEVELS_PER_DECADE)
# The step between nodes, in units of `Space.resolution` / √SNR. Comparators switch together within
# one such unit, which gives the bound peaks that narrow.
_NODE_STEP = 0.6
# The most steps along one level, which bounds the work for a very wide array.
_MOST_STEPS = 4096
# The memory in which solved nodes are kept.
_MOST_BYTES = 64 << 20
# About what Python needs for a node, beside its weights.
_NODE_OVERHEAD_BYTES = 100
# Neighbouring nodes are solved in groups, since a small one costs less than NumPy's calls do. A
# group has at most this many nodes.
_LARGEST_GROUP = 16
# It also has at most about this many numbers in its working arrays.
_GROUP_NUMBERS = 1 << 15
# Conjugate gradients stop when they add less than this share to the information.
_TOLERANCE = 3e-4


class _Level(NamedTuple):
    step: float
    """In the coordinate, from node to node."""
    group_size: int


class _Group(NamedTuple):
    """Neighbouring nodes of one level."""

    log_information: list[float]
    """Of each node, for phase slopes whose squares sum to 1."""
    beta: Array
    """[node, coordinate/amplitude, pair], as `Table.weights` returns it."""


class Table:
    """One array's table, which also serves it at other wavelengths.

    Any fixed weights are consistent. On a line the table is even exact, at a scaled coordinate.
    """

    def __init__(self, geometry: Geometry, one_blas_thread: BlasLimit) -> None:
        self._space = space_of(geometry)
        self._one_blas_thread = one_blas_thread
        self._mirror = _mirror_of(self._space)
        self._period = 2 * self._mirror if geometry.is_linear else 2 * math.pi
        """That with which the table repeats in its coordinate, or 0 if it does not."""
        self._levels = {n: self._plan(n) for n in range(_LOWEST_LEVEL, _HIGHEST_LEVEL + 1)}
        largest_group = max(level.group_size for level in self._levels.values())
        node_bytes = 8 * geometry.elements**2 + _NODE_OVERHEAD_BYTES
        self._group = lru_cache(_MOST_BYTES // (largest_group * node_bytes))(self._solve)

    def weights(self, space: Space, coordinate: float, snr: float) -> Array:
        """Returns the nearest node's β for the coordinate and for the amplitude, as [2, pair].

        Each row has a norm of 1. Each pair's phase is taken out, for `weights.gram_of` to put back
        that of the source itself.
        """
        position, is_mirrored = self._position(space, coordinate)
        level = round(_level_of(snr))
        step, group_size = self._levels[level]
        group, node = divmod(round(position / step), group_size)
        beta: Array = self._group(level, group).beta[node]
        return beta.conj() if is_mirrored else beta

    def information(self, space: Space, direction: Floats, snr: float) -> float:
        """Returns the pessimistic information on the coordinate, for one snapshot.

        Above the table's SNRs it is that of the highest, and below them it falls as SNR².
        """
        coordinate = direction.item(0)
        position, _ = self._position(space, coordinate)
        level = _level_of(snr)
        below = min(math.floor(level), _HIGHEST_LEVEL - 1)
        low = self._log_information(below, position)
        high = self._log_information(below + 1, position)
        interpolated = math.exp(low + (level - below) * (high - low))
        below_the_table = min(1.0, snr / 10 ** (level / _LEVELS_PER_DECADE)) ** 2
        information = interpolated * below_the_table * squared_slopes(space.manifold, coordinate)
        return max(1e-30, information)

    def _plan(self, level: int) -> _Level:
        amplitude = 10 ** (level / _LEVELS_PER_DECADE / 2)
        extent = self._mirror if self._mirror else self._space.extent
        steps = min(_MOST_STEPS, extent * amplitude / (_NODE_STEP * self._space.resolution) + 2)
        elements = self._space.geometry.elements
        quadrature_nodes = 100 + 30 * amplitude  # about as many as `source_nodes` gives
        group_size = _GROUP_NUMBERS // (elements * (elements + quadrature_nodes))
        return _Level(extent / int(steps), int(min(_LARGEST_GROUP, max(1, group_size))))

    def _position(self, space: Space, coordinate: float) -> tuple[float, bool]:
        """Returns the table's own coordinate, and whether that is of the mirror image."""
        if space.geometry.is_linear:
            coordinate *= space.geometry.span_rad / self._space.geometry.span_rad
        if self._period:
            coordinate = math.remainder(coordinate, self._period)
        if self._mirror:
            return abs(coordinate), coordinate < 0
        return coordinate, False

    def _log_information(self, level: int, position: float) -> float:
        """Returns it interpolated between the two nearest nodes of one level."""
        step, group_size = self._levels[level]
        index, fraction = divmod(position / step, 1)
        group, node = divmod(int(index), group_size)
        left = self._group(level, group).log_information[node]
        group, node = divmod(int(index) + 1, group_size)
        right = self._group(level, group).log_information[node]
        return left + fraction * (right - left)

    def _solve(self, level: int, group: int) -> _Group:
        step, group_size = self._levels[level]
        snr = 10 ** (level / _LEVELS_PER_DECADE)
        coordinates: Floats = (group * group_size + np.arange(group_size, dtype=float)) * step
        coordinates += 1e-9  # just off any bearing with no information
        responses, slopes = steer(self._space.manifold, coordinates[:, None])
        slopes /= np.linalg.norm(slopes, axis=-1, keepdims=True)
        with self._one_blas_thread():
            covariance = CovarianceOperator.of_one_source(responses, snr, 1.0, np.complex64)
            derivatives = mean_derivatives(responses, slopes, snr)
            solutions, information = covariance.solve(derivatives, _TOLERANCE)
        later, earlier = pair_elements(responses.shape[1])
        pair_phasors = np.sign(responses[:, later] * responses[:, earlier].conj())
        beta = solutions[..., later, earlier] * pair_phasors[:, None].conj()
        beta /= np.linalg.norm(beta, axis=-1, keepdims=True)
        return _Group(np.log(information[:, 0]).tolist(), np.ascontiguousarray(beta, np.complex64))


@lru_cache(maxsize=4)
def table_of(geometry: Geometry, one_blas_thread: BlasLimit = nullcontext) -> Table:
    """Returns the array's table from a cache, so that its nodes are solved only once."""
    return Table(geometry, one_blas_thread)


def _level_of(snr: float) -> float:
    return min(_HIGHEST_LEVEL, max(_LOWEST_LEVEL, _LEVELS_PER_DECADE * math.log10(snr)))


def _mirror_of(space: Space) -> float:
    """Returns the coordinate beyond which the table only mirrors and repeats itself, or else 0.

    On an evenly spaced, uncalibrated line, 90° more phase per element relabels the comparators.
    """
    geometry = space.geometry
    spacings = np.diff(space.manifold.wavenumbers[0])
    is_ideal = not (space.is_measured or any(geometry.phases_rad))
    is_even = geometry.is_linear and np.ptp(spacings) < 1e-9
    return float(np.pi / 4 / abs(spacings[0])) if is_even and is_ideal else 0.0
