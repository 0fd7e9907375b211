"""The table of the paper's weights β = R_φ⁻¹ ∂μ and its information (20), for one Gaussian source.

A live run solves all its nodes at the start. Any other solves a node when a source first comes near
it. What a node holds does not depend on when that was, and so neither does any record.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import Geometry
from blocks.core.integers import ceil_div
from blocks.estimation.model.manifold import steer
from blocks.estimation.model.space import Space, space_of
from blocks.estimation.statistics.pairs import pair_elements
from blocks.estimation.weights.nodes import (
    LEVELS,
    NO_NODE,
    Nodes,
    information_at,
    nearest_beta,
    snr_of,
    store,
)
from blocks.estimation.weights.quadrature import CovarianceOperator, mean_derivatives
from blocks.estimation.weights.weights import TABLED_ROWS

_T = TypeVar("_T")
BlasLimit = Callable[[], AbstractContextManager[None]]
"""Returns a context in which BLAS uses one thread."""

# The step between nodes, in units of `Space.resolution` / √SNR. Comparators switch together within
# one such unit, which gives the bound peaks that narrow.
_NODE_STEP = 0.6
# The most steps along one level, which bounds the work for a very wide array.
_MOST_STEPS = 4096
# The memory in which the nodes' weights are kept.
_MOST_BYTES = 64 << 20
# The sine up to which a line has nodes, since it also serves at shorter wavelengths.
_LINE_REACH = 4.0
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
    indices: range
    """Of its nodes, counted from the one at 0. They are whole groups."""


class Table:
    """One array's table, which also serves it at other wavelengths.

    Any fixed weights are consistent. On a line the table is even exact, at a scaled coordinate.
    """

    def __init__(self, geometry: Geometry, one_blas_thread: BlasLimit) -> None:
        self._space = space_of(geometry)
        self._one_blas_thread = one_blas_thread
        self._mirror = _mirror_of(self._space)
        self._reach = self._mirror or (_LINE_REACH if geometry.is_linear else math.pi)
        self._levels = [self._plan(level) for level in range(LEVELS)]
        self._level_ends = np.cumsum([len(level.indices) for level in self._levels])
        count = int(self._level_ends[-1])
        beta_shape = TABLED_ROWS, geometry.elements * (geometry.elements - 1) // 2
        slots = min(count, _MOST_BYTES // (8 * math.prod(beta_shape)))
        self._owners = np.full(slots, NO_NODE)
        self._slots_taken = 0
        self.nodes = Nodes(
            steps=np.array([level.step for level in self._levels]),
            origins=self._level_ends - [level.indices.stop for level in self._levels],
            reach=self._reach,
            period=2 * self._mirror if geometry.is_linear else 2 * math.pi,
            is_mirrored=bool(self._mirror),
            line_span_rad=geometry.span_rad if geometry.is_linear else 0.0,
            log_information=np.full(count, math.nan),
            slots=np.full(count, NO_NODE),
            betas=np.empty((slots, *beta_shape), np.complex64),
        )

    def weights(self, space: Space, coordinate: float, snr: float) -> Array:
        """Returns the β of `nearest_beta`."""
        return self._looked_up(nearest_beta, space.manifold, coordinate, snr)

    def information(self, space: Space, direction: Floats, snr: float) -> float:
        """Returns that of `information_at`."""
        return self._looked_up(information_at, space.manifold, direction, snr)

    def unsolved(self) -> Iterator[int]:
        """Yields each node that some bearing needs and that is still unsolved, cheapest first."""
        for level, origin in zip(self._levels, self.nodes.origins.tolist(), strict=True):
            extent = self._mirror or self._space.extent / 2
            needed = self._indices_within(extent, level.step)
            for node in range(origin + needed.start, origin + needed.stop):
                if math.isnan(self.nodes.log_information[node]):
                    yield node

    def solve(self, node: int, is_in_use: bool = True) -> None:
        """Solves the node and its group. Only one that `is_in_use` may push out others' weights."""
        level = int(self._level_ends.searchsorted(node, side="right"))
        step, group_size, _ = self._levels[level]
        origin = self.nodes.origins.item(level)
        first = (node - origin) // group_size * group_size
        coordinates = (first + np.arange(group_size, dtype=float)) * step
        log_information, betas = self._solved(coordinates, snr_of(level))
        if not is_in_use and self._slots_taken + group_size > len(self._owners):
            betas = betas[:0]
        slot = self._slots_taken
        self._slots_taken += len(betas)
        store(self.nodes, origin + first, log_information, betas, self._owners, slot)

    def _looked_up(self, look_up: Callable[..., tuple[_T, int]], *where: object) -> _T:
        while True:
            found, missing_node = look_up(self.nodes, *where)
            if missing_node == NO_NODE:
                return found
            self.solve(missing_node)

    def _plan(self, level: int) -> _Level:
        amplitude = math.sqrt(snr_of(level))
        extent = self._mirror or self._space.extent
        steps = min(_MOST_STEPS, extent * amplitude / (_NODE_STEP * self._space.resolution) + 2)
        step = extent / int(steps)
        elements = self._space.geometry.elements
        quadrature_nodes = 100 + 30 * amplitude  # about as many as `source_nodes` gives
        fitting = _GROUP_NUMBERS // (elements * (elements + quadrature_nodes))
        group_size = int(min(_LARGEST_GROUP, max(1, fitting)))
        needed = self._indices_within(self._reach, step)
        first = needed.start // group_size * group_size
        stop = ceil_div(needed.stop, group_size) * group_size
        return _Level(step, group_size, range(first, stop))

    def _indices_within(self, reach: float, step: float) -> range:
        """Returns those of the nodes that a lookup may read, so far from 0."""
        return range(0 if self._mirror else math.floor(-reach / step), math.floor(reach / step) + 2)

    def _solved(self, coordinates: Floats, snr: float) -> tuple[Floats, Array]:
        """Returns the nodes' `log_information` and `betas`."""
        coordinates = coordinates + 1e-9  # just off any bearing with no information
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
        return np.log(information[:, 0]), np.ascontiguousarray(beta, np.complex64)


@lru_cache(maxsize=4)
def table_of(geometry: Geometry, one_blas_thread: BlasLimit = nullcontext) -> Table:
    """Returns the array's table from a cache, so that its nodes are solved only once."""
    return Table(geometry, one_blas_thread)


def _mirror_of(space: Space) -> float:
    """Returns the coordinate beyond which the table only mirrors and repeats itself, or else 0.

    On an evenly spaced, uncalibrated line, 90° more phase per element relabels the comparators.
    """
    geometry = space.geometry
    spacings = np.diff(space.manifold.wavenumbers[0])
    is_ideal = not (space.is_measured or any(geometry.phases_rad))
    is_even = geometry.is_linear and np.ptp(spacings) < 1e-9
    return float(np.pi / 4 / abs(spacings[0])) if is_even and is_ideal else 0.0
