"""A response as it was measured: each element's complex value, at some bearings and frequencies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import Geometry
from blocks.estimation.model.manifold import steering_vectors

# Over which real antennas change about linearly.
_CELL_DEG = 3.0
_CELL_LOG_FREQUENCY = 0.004


@dataclass(frozen=True, eq=False)
class ResponseTable:
    """A factor that is common to a row's elements means nothing."""

    frequencies_hz: Floats
    """All are 0 if they are not known."""
    bearings_deg: Floats
    values: Array
    """[row, element], with the phases that the elements' positions give."""
    errors_rad: Floats
    """The standard error of each row's phases."""

    def __len__(self) -> int:
        return len(self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ResponseTable) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @cached_property
    def _content(self) -> bytes:
        return b"".join(column.tobytes() for column in self._columns)

    @property
    def _columns(self) -> tuple[Array, ...]:
        return self.frequencies_hz, self.bearings_deg, self.values, self.errors_rad

    @property
    def elements(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def frequency_cells(self) -> Array:
        """Numbers the rows' frequencies from 0 up, with near ones alike."""
        known, places = np.unique(np.log(self.frequencies_hz.clip(1e-9)), return_inverse=True)
        cells = [0]
        first = known[0]
        for log in known[1:].tolist():
            is_new = log - first > _CELL_LOG_FREQUENCY
            cells.append(cells[-1] + is_new)
            first = log if is_new else first
        return np.array(cells)[places]

    @cached_property
    def cell_frequencies_hz(self) -> Floats:
        cells = self.frequency_cells
        return np.asarray(np.bincount(cells, self.frequencies_hz) / np.bincount(cells))

    def picked(self, rows: Array) -> "ResponseTable":
        return ResponseTable(*(column[rows] for column in self._columns))

    def with_values(self, values: Array) -> "ResponseTable":
        return ResponseTable(self.frequencies_hz, self.bearings_deg, values, self.errors_rad)

    def with_frequency(self, frequency_hz: float) -> "ResponseTable":
        return ResponseTable(np.full(len(self), frequency_hz), *self._columns[1:])

    def with_bearings(self, bearings_deg: Floats) -> "ResponseTable":
        return ResponseTable(self.frequencies_hz, bearings_deg, self.values, self.errors_rad)


@dataclass(frozen=True)
class IdealArray:
    """The array from which a table departs."""

    geometry: Geometry
    frequency_hz: float
    """At which the geometry holds."""

    def log_frequencies(self, frequencies_hz: Floats | float) -> Floats:
        """Counts from its own, which stands for any that is not known."""
        ratios = np.divide(frequencies_hz, self.frequency_hz or np.inf)
        return np.asarray(np.log(np.where(ratios > 0, ratios, 1)))

    def steering(self, bearings_deg: Floats, frequencies_hz: Floats | float) -> Array:
        """Returns [bearing, element]."""
        ratios = np.exp(self.log_frequencies(frequencies_hz) + 0 * bearings_deg)
        vectors = np.empty((len(ratios), self.geometry.elements), complex)
        for ratio in np.unique(ratios).tolist():
            own = ratios == ratio
            vectors[own] = steering_vectors(self.geometry.scaled(ratio), bearings_deg[own])
        return vectors

    def departures(self, table: ResponseTable) -> Array:
        """Returns the table's values over its own, with a mean power of 1 in each row."""
        return levelled(table.values / self.steering(table.bearings_deg, table.frequencies_hz))


def levelled(values: Array) -> Array:
    return np.asarray(values / np.sqrt(np.mean(np.abs(values) ** 2, axis=-1, keepdims=True)))


def turned_to(values: Array, reference: Array) -> Array:
    """Returns each row the common phase that brings it nearest to the reference."""
    return np.asarray(values * np.exp(-1j * np.angle(np.vecdot(reference, values)))[..., None])


def pooled(departures: Array) -> Array:
    """Returns the one phasor for each element that is nearest to all the rows."""
    principal = np.linalg.eigh(departures.T @ departures.conj())[1][:, -1]
    return np.asarray(np.exp(1j * np.angle(principal)))


def merged(table: ResponseTable, ideal: IdealArray, persistence: float = 1.0) -> ResponseTable:
    """Averages rows that lie close together. Their scatter gives the errors, each of which may
    last for as many rows as the `persistence`."""
    departures = ideal.departures(table)
    frequency_cells = table.frequency_cells
    for cell in range(frequency_cells.max() + 1):
        own = frequency_cells == cell
        departures[own] = turned_to(departures[own], pooled(departures[own]))
    bearings_deg = table.bearings_deg % 360
    places = frequency_cells * 360 + bearings_deg // _CELL_DEG
    _, cells, counts = np.unique(places, return_inverse=True, return_counts=True)

    def means(column: Array) -> Array:
        totals = np.zeros((len(counts), *column.shape[1:]), column.dtype)
        np.add.at(totals, cells, column)
        return np.asarray((totals.T / counts).T)

    frequencies_hz, bearings_deg, values = map(
        means, (table.frequencies_hz, bearings_deg, departures)
    )
    variances = means(table.errors_rad**2)
    if variances.any() and (freedom := (len(table) - len(counts)) * (table.elements - 1)):
        scatter = np.sum(np.abs(departures - values[cells]) ** 2) / freedom / 2
        variances = np.maximum(variances, variances + scatter - variances.mean())
    # A car that waits hears the same echoes again and again.
    counts = np.minimum(counts, 2 * np.median(counts))
    values *= ideal.steering(bearings_deg, frequencies_hz)
    return ResponseTable(
        frequencies_hz, bearings_deg, values, np.sqrt(variances * persistence / counts)
    )
