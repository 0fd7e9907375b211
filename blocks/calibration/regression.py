"""Gaussian-process regression over bearing and frequency, with its smoothness chosen by the data.

The prior gives harmonic m of the bearing a power of exp(−|m| / M), as scatterers at a range of
distances do. Each width M, and each ratio of noise to signal, is weighed by its evidence. All the
elements share both, so that even a dozen pilots can tell them.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.response import MOST_HARMONICS

_WIDTHS = 0.5 * 2 ** (np.arange(11) / 2)  # in harmonics
_FREQUENCY_SCALES = 0.0125 * 2.0 ** np.arange(6)  # of the log frequency
_FIRST_SHAPE = (3, 3)
_NOISE_RATIOS = 10 ** np.arange(-8, 2.1, 0.2)  # at the last, the pattern is as good as none
_CONSTANT_POWER = 1e3  # of an element's own gain and phase, which may be anything
# The rms of real antennas' patterns, and the sigma of its log.
_USUAL_SIZE = 0.2
_SIZE_SPREAD = 1.5
_EVEN_RAD = math.radians(1)  # rows that are better than this weigh alike
_NEGLIGIBLE = 1e-3
_WORTHWHILE_SHARE = 0.8


class Rows(NamedTuple):
    """Values that were measured. Each row's mean over the elements says nothing."""

    bearings_rad: Floats
    log_frequencies: Floats
    values: Array
    """[row, element]."""
    variances: Floats
    """Of each row's complex values, as far as they are known."""

    def picked(self, chosen: Array) -> "Rows":
        return Rows(*(column[chosen] for column in self))


class _Shape:
    """One width and one frequency scale, at every ratio of noise to signal."""

    def __init__(self, rows: Rows, place: tuple[int, int]) -> None:
        self._rows = rows
        self._decay = math.exp(-1 / _WIDTHS[place[0]])
        self._scale = _FREQUENCY_SCALES[place[1]]
        self._roots = np.sqrt(rows.variances + _EVEN_RAD**2)
        self._roots /= math.exp(np.log(self._roots).mean())
        prior = self.covariance(rows.bearings_rad, rows.log_frequencies)
        powers, vectors = np.linalg.eigh(prior / np.outer(self._roots, self._roots))
        self._vectors = vectors / self._roots[:, None]
        self._along = self._vectors.T @ rows.values
        self._inverses = 1 / (powers.clip(0) + _NOISE_RATIOS[:, None])
        # The last direction is the constant, which is no evidence.
        count = (len(powers) - 1) * (rows.values.shape[1] - 1)
        inverses = self._inverses[:, :-1]
        seen = inverses @ np.sum(np.abs(self._along[:-1]) ** 2, axis=1) / count + 1e-20
        # The noise is no less than the rows are known to have.
        known = float(np.median(rows.variances / self._roots**2))
        self._powers = np.maximum(seen, known / _NOISE_RATIOS)
        self._unexplained = self._powers * _NOISE_RATIOS - known
        likelihoods = np.log(inverses).mean(axis=1) - np.log(self._powers) - seen / self._powers
        sizes = np.log(self._powers) / 2 - math.log(_USUAL_SIZE)
        priors = -((sizes / _SIZE_SPREAD) ** 2 + (place[1] - _FIRST_SHAPE[1]) ** 2) / 2
        self.evidences = count * likelihoods + priors

    def covariance(self, bearings_rad: Floats, log_frequencies: Floats | float) -> Floats:
        """Returns the prior's, as [place, row], for a pattern whose power is 1."""
        decay = self._decay
        rows = self._rows
        cosines = np.cos(np.subtract.outer(bearings_rad, rows.bearings_rad))
        pattern = (1 - decay) ** 2 / (1 - 2 * decay * cosines + decay**2)
        return np.asarray(pattern * self._nearness(log_frequencies) + _CONSTANT_POWER)

    def series(self, weights: Floats, log_frequency: float) -> Array:
        pulls = self._vectors @ ((weights @ self._inverses)[:, None] * self._along)
        orders = np.arange(-MOST_HARMONICS, MOST_HARMONICS + 1)
        decay = self._decay
        waves = np.exp(-1j * np.outer(orders, self._rows.bearings_rad))
        spectrum = decay ** np.abs(orders) * (1 - decay) / (1 + decay)
        series = spectrum[:, None] * (waves * self._nearness(log_frequency)) @ pulls
        series[MOST_HARMONICS] += _CONSTANT_POWER * pulls.sum(axis=0)
        return np.asarray(series)

    def variances(self, weights: Floats, bearings_rad: Floats, log_frequency: float) -> Floats:
        """What the rows leave as noise, beyond their own, may be a finer pattern or the site's
        echoes. Either will be there again."""
        seen = (self.covariance(bearings_rad, log_frequency) @ self._vectors) ** 2
        left = (1 + _CONSTANT_POWER - seen @ self._inverses.T).clip(0)
        return np.asarray((left * self._powers + self._unexplained) @ weights)

    def left_out(self, weights: Floats) -> tuple[Array, Floats]:
        chosen = np.flatnonzero(weights > _NEGLIGIBLE**2)
        inverses = self._inverses[chosen]
        shares = weights[chosen, None] / (inverses @ self._vectors.T**2)
        misses = (self._vectors * (shares.T @ inverses)) @ self._along
        return misses, self._powers[chosen] @ shares

    def _nearness(self, log_frequencies: Floats | float) -> Floats:
        apart = np.subtract.outer(log_frequencies, self._rows.log_frequencies) / self._scale
        return np.asarray(1 / (1 + apart**2 / 2))


class Regression:
    def __init__(self, rows: Rows) -> None:
        """It climbs from a usual shape until no neighbour has more evidence."""
        shapes = {_FIRST_SHAPE: _Shape(rows, _FIRST_SHAPE)}
        tried = set()
        steps = [(1, 0), (-1, 0), *[(0, 1), (0, -1)] * bool(np.ptp(rows.log_frequencies) > 1e-3)]
        while (best := max(shapes, key=lambda at: shapes[at].evidences.max())) not in tried:
            tried.add(best)
            for wider, slower in steps:
                place = best[0] + wider, best[1] + slower
                is_within = 0 <= place[0] < len(_WIDTHS) and 0 <= place[1] < len(_FREQUENCY_SCALES)
                if is_within and place not in shapes:
                    shapes[place] = _Shape(rows, place)
        evidences = np.array([shape.evidences for shape in shapes.values()])
        weights = np.exp(evidences - evidences.max())
        self.evidence = float(evidences.max() + np.log(weights.sum()))
        """The log probability of the rows, but for a constant."""
        weights[weights.sum(axis=1) < _NEGLIGIBLE] = 0
        weighed = zip(shapes.values(), weights / weights.sum(), strict=True)
        self._shapes = [(shape, own) for shape, own in weighed if own.any()]
        # A pattern that hardly helps to predict a row is each row's own echoes, or an alias.
        flat = shapes[_FIRST_SHAPE], np.eye(len(_NOISE_RATIOS))[-1]
        noise = rows.variances.sum() * (rows.values.shape[1] - 1)
        misses = self.left_out()[0], flat[0].left_out(flat[1])[0]
        with_pattern, without = (np.vdot(each, each).real - noise for each in misses)
        self.is_flat = bool(with_pattern > _WORTHWHILE_SHARE * max(0.0, without))
        if self.is_flat:
            self._shapes = [flat]

    def series(self, log_frequency: float) -> Array:
        """Returns the mean's Fourier coefficients, as [harmonic, element]."""
        return np.asarray(sum(shape.series(own, log_frequency) for shape, own in self._shapes))

    def variances(self, bearings_rad: Floats, log_frequency: float) -> Floats:
        return np.asarray(
            sum(shape.variances(own, bearings_rad, log_frequency) for shape, own in self._shapes)
        )

    def left_out(self) -> tuple[Array, Floats]:
        """Returns how far each row is from what the others predict, and that miss's variance."""
        misses, variances = zip(*(shape.left_out(own) for shape, own in self._shapes), strict=True)
        return np.sum(misses, axis=0), np.sum(variances, axis=0)
