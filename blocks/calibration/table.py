"""A response as it was measured: each element's complex value, at some bearings and frequencies.

A *departure* is such a value over the one that ideal antennas would give. A *cell* is a group of
rows that lie close enough together to be averaged.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import Geometry
from blocks.estimation.model.manifold import steering_vectors

# The size of a cell, over which real antennas change about linearly.
_CELL_DEG = 3.0
_CELL_LOG_FREQUENCY = 0.004
_MOST_MEDIAN_COUNTS = 2  # a cell's rows count as no more than so many times the median cell's


@dataclass(frozen=True, eq=False)
class ResponseTable:
    """One row for each measurement. A factor that is common to a row's elements means nothing.

    Tables are equal if their contents are, so that results can be cached by them.
    """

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
        columns = (self.frequencies_hz, self.bearings_deg, self.values, self.errors_rad)
        return b"".join(column.tobytes() for column in columns)

    @property
    def elements(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def frequency_cells(self) -> Array:
        """Returns a number for each row's frequency, from 0 up, which near ones share."""
        logs, index_of_row = np.unique(np.log(self.frequencies_hz.clip(1e-9)), return_inverse=True)
        cells = []
        cell = 0
        cell_start = logs[0]
        for log in logs.tolist():
            if log - cell_start > _CELL_LOG_FREQUENCY:
                cell += 1
                cell_start = log
            cells.append(cell)
        return np.array(cells)[index_of_row]

    @cached_property
    def cell_frequencies_hz(self) -> Floats:
        """Returns the mean frequency of each of those cells."""
        cells = self.frequency_cells
        return np.asarray(np.bincount(cells, self.frequencies_hz) / np.bincount(cells))

    def picked(self, rows: Array) -> "ResponseTable":
        """Returns some of the rows, by their indices or by a mask."""
        return ResponseTable(
            self.frequencies_hz[rows],
            self.bearings_deg[rows],
            self.values[rows],
            self.errors_rad[rows],
        )

    def nearest_to(self, frequency_hz: float) -> "ResponseTable":
        """Returns the rows of the one frequency cell that is nearest to this."""
        cell = np.abs(self.cell_frequencies_hz - frequency_hz).argmin()
        return self.picked(self.frequency_cells == cell)

    def with_values(self, values: Array) -> "ResponseTable":
        return replace(self, values=values)

    def with_frequency(self, frequency_hz: float) -> "ResponseTable":
        return replace(self, frequencies_hz=np.full(len(self), frequency_hz))

    def with_bearings(self, bearings_deg: Floats) -> "ResponseTable":
        return replace(self, bearings_deg=bearings_deg)


@dataclass(frozen=True)
class IdealArray:
    """The array of ideal antennas from which a table departs."""

    geometry: Geometry
    frequency_hz: float
    """At which the geometry holds. It is 0 if it is not known."""

    def log_frequencies(self, frequencies_hz: Floats | float) -> Floats:
        """Returns ln(frequency / the array's own), or 0 where either is not known."""
        ratios = np.divide(frequencies_hz, self.frequency_hz or np.inf)
        return np.asarray(np.log(np.where(ratios > 0, ratios, 1)))

    def steering(self, bearings_deg: Floats, frequencies_hz: Floats | float) -> Array:
        """Returns the steering vectors as [bearing, element], at one frequency or at one each."""
        ratios = np.full(len(bearings_deg), np.exp(self.log_frequencies(frequencies_hz)))
        vectors = np.empty((len(ratios), self.geometry.elements), complex)
        for ratio in np.unique(ratios).tolist():
            rows = ratios == ratio
            vectors[rows] = steering_vectors(self.geometry.scaled(ratio), bearings_deg[rows])
        return vectors

    def departures(self, table: ResponseTable) -> Array:
        """Returns the table's values over the ideal ones, with a mean power of 1 in each row."""
        return with_unit_power(
            table.values / self.steering(table.bearings_deg, table.frequencies_hz)
        )


def with_unit_power(values: Array) -> Array:
    """Returns the values [..., element] scaled to a mean power of 1 in each row."""
    return np.asarray(values / np.sqrt(np.mean(np.abs(values) ** 2, axis=-1, keepdims=True)))


def phase_aligned(values: Array, reference: Array) -> Array:
    """Returns each row v with the common phase that brings it nearest to the reference r.

    That is v exp(−j arg rᴴv). Both are [..., element].
    """
    return np.asarray(values * np.exp(-1j * np.angle(np.vecdot(reference, values)))[..., None])


def without_common_phase(values: Array) -> Array:
    """Returns the values [..., element] turned so that each row's sum is real and positive."""
    return phase_aligned(values, np.ones(values.shape[-1]))


def pooled(departures: Array) -> Array:
    """Returns the one phasor for each element that is nearest to all the rows [row, element].

    They have the phases of the rows' principal eigenvector.
    """
    _, eigenvectors = np.linalg.eigh(departures.T @ departures.conj())
    return np.asarray(np.exp(1j * np.angle(eigenvectors[:, -1])))


def merged(table: ResponseTable, ideal: IdealArray, correlation_rows: float = 1.0) -> ResponseTable:
    """Returns a table with one row for each cell, which is the mean of its rows.

    Their scatter gives the errors, each of which may last for as many as `correlation_rows`.
    """
    departures = ideal.departures(table)
    frequency_cells = table.frequency_cells
    for cell in range(frequency_cells.max() + 1):
        rows = frequency_cells == cell
        departures[rows] = phase_aligned(departures[rows], pooled(departures[rows]))
    bearings_deg = table.bearings_deg % 360
    keys = frequency_cells * 360 + bearings_deg // _CELL_DEG
    _, cells, counts = np.unique(keys, return_inverse=True, return_counts=True)

    def cell_means(column: Array) -> Array:
        totals = np.zeros((len(counts), *column.shape[1:]), column.dtype)
        np.add.at(totals, cells, column)
        return np.asarray((totals.T / counts).T)

    mean_frequencies_hz = cell_means(table.frequencies_hz)
    mean_bearings_deg = cell_means(bearings_deg)
    values = cell_means(departures)
    variances = cell_means(table.errors_rad**2)
    freedom = (len(table) - len(counts)) * (table.elements - 1)
    if variances.any() and freedom:
        # Half of a complex value's variance is its phase's.
        scatter = np.sum(np.abs(departures - values[cells]) ** 2) / freedom / 2
        variances = np.maximum(variances, variances + scatter - variances.mean())
    # A car that waits receives the same echoes again and again.
    independent = np.minimum(counts, _MOST_MEDIAN_COUNTS * np.median(counts))
    errors_rad = np.sqrt(variances * correlation_rows / independent)
    values *= ideal.steering(mean_bearings_deg, mean_frequencies_hz)
    return ResponseTable(mean_frequencies_hz, mean_bearings_deg, values, errors_rad)
