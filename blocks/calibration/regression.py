"""Gaussian-process regression over bearing and frequency, with its smoothness chosen by the data.

The prior gives harmonic m of the bearing a power of exp(−|m| / M), as scatterers at a range of
distances do. For two rows that are Δb apart in bearing and Δl in log frequency, that is

    k = (1 − ρ)² / (1 − 2ρ cos Δb + ρ²)  ×  1 / (1 + (Δl / L)² / 2)  +  a constant

with ρ = exp(−1 / M). The rows' covariance is p (K + λ D²), where p is the pattern's power, λ is the
ratio of noise to signal, and the diagonal D holds the rows' relative noise.

Each width M, scale L and ratio λ is weighed by its evidence. All the elements share them, so that
even a dozen pilots can tell them.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.response import MOST_HARMONICS

# The grids that are searched.
_WIDTHS = 0.5 * 2 ** (np.arange(11) / 2)  # M, in harmonics
_FREQUENCY_SCALES = 0.0125 * 2.0 ** np.arange(6)  # L
_NOISE_RATIOS = 10 ** np.arange(-8, 2.1, 0.2)  # λ: at the last, the pattern is as good as none

_CONSTANT_POWER = 1e3  # of an element's own gain and phase, which may be anything
_USUAL_RMS = 0.2  # of real antennas' patterns
_LOG_RMS_SIGMA = 1.5  # how far the logarithm of that varies between them
_EVEN_RAD = math.radians(1)  # rows that are better than this weigh alike
_ONE_FREQUENCY = 1e-3  # rows that span less log frequency cannot tell L
_NEGLIGIBLE_WEIGHT = 1e-3  # a process with less is dropped, and so is a ratio with its square
_WORTHWHILE_SHARE = 0.8  # a pattern must cut the leave-one-out error to this share; empirical


class Rows(NamedTuple):
    """Values that were measured. Each row's mean over the elements says nothing."""

    bearings_rad: Floats
    log_frequencies: Floats
    values: Array
    """[row, element]."""
    variances: Floats
    """Of each row's complex values, as far as they are known."""


class _Smoothness(NamedTuple):
    """Indices into `_WIDTHS` and `_FREQUENCY_SCALES`."""

    width: int
    scale: int

    @property
    def is_on_grid(self) -> bool:
        return 0 <= self.width < len(_WIDTHS) and 0 <= self.scale < len(_FREQUENCY_SCALES)


_USUAL_SMOOTHNESS = _Smoothness(width=3, scale=3)


class _Process:
    """The Gaussian process of one width and one frequency scale, at every noise ratio.

    One eigendecomposition, D⁻¹ K D⁻¹ = U diag(e) Uᵀ, serves all the ratios. With V = D⁻¹ U,

        (K + λ D²)⁻¹ = V diag(1 / (e + λ)) Vᵀ

    A column of V is a *mode*. The methods average over the ratios, by their `weights`.
    """

    def __init__(self, rows: Rows, smoothness: _Smoothness) -> None:
        self._rows = rows
        self._decay = math.exp(-1 / _WIDTHS[smoothness.width])
        self._frequency_scale = _FREQUENCY_SCALES[smoothness.scale]
        relative_noise = np.sqrt(rows.variances + _EVEN_RAD**2)
        relative_noise /= math.exp(np.log(relative_noise).mean())
        prior = self._covariance(rows.bearings_rad, rows.log_frequencies)
        eigenvalues, eigenvectors = np.linalg.eigh(prior / np.outer(relative_noise, relative_noise))
        self._modes = eigenvectors / relative_noise[:, None]
        """V, as [row, mode]."""
        self._projections = self._modes.T @ rows.values
        """[mode, element]."""
        self._precisions = 1 / (eigenvalues.clip(0) + _NOISE_RATIOS[:, None])
        """1 / (e + λ), as [ratio, mode]."""

        # The last mode is the constant, which is no evidence.
        freedom = (len(eigenvalues) - 1) * (rows.values.shape[1] - 1)
        precisions = self._precisions[:, :-1]
        mode_powers = np.sum(np.abs(self._projections[:-1]) ** 2, axis=1)
        likeliest_powers = precisions @ mode_powers / freedom + 1e-20
        # The noise is no less than the rows are known to have.
        known_noise = float(np.median(rows.variances / relative_noise**2))
        self._powers = np.maximum(likeliest_powers, known_noise / _NOISE_RATIOS)
        """p, as [ratio]."""
        self._excess_noise = self._powers * _NOISE_RATIOS - known_noise

        log_powers = np.log(self._powers)
        likelihoods = np.log(precisions).mean(axis=1) - log_powers - likeliest_powers / self._powers
        rms_sigmas = (log_powers / 2 - math.log(_USUAL_RMS)) / _LOG_RMS_SIGMA
        priors = -(rms_sigmas**2 + (smoothness.scale - _USUAL_SMOOTHNESS.scale) ** 2) / 2
        self.log_evidences = freedom * likelihoods + priors
        """[ratio]."""

    def series(self, weights: Floats, log_frequency: float) -> Array:
        """Returns the Fourier coefficients of the mean kᵀα, as [harmonic, element].

        For the values y, α = (K + λ D²)⁻¹ y.
        """
        alphas = self._modes @ ((weights @ self._precisions)[:, None] * self._projections)
        orders = np.arange(-MOST_HARMONICS, MOST_HARMONICS + 1)
        decay = self._decay
        spectrum = decay ** np.abs(orders) * (1 - decay) / (1 + decay)
        basis = np.exp(-1j * np.outer(orders, self._rows.bearings_rad))
        series = spectrum[:, None] * (basis * self._frequency_correlation(log_frequency)) @ alphas
        series[MOST_HARMONICS] += _CONSTANT_POWER * alphas.sum(axis=0)
        return np.asarray(series)

    def variances(self, weights: Floats, bearings_rad: Floats, log_frequency: float) -> Floats:
        """Returns p (k₀ − kᵀ (K + λ D²)⁻¹ k) at each bearing, plus the excess noise.

        What the rows leave as noise, beyond their own, may be a finer pattern or the site's echoes.
        Either will be there again.
        """
        overlaps = (self._covariance(bearings_rad, log_frequency) @ self._modes) ** 2
        unexplained = (1 + _CONSTANT_POWER - overlaps @ self._precisions.T).clip(0)
        return np.asarray((unexplained * self._powers + self._excess_noise) @ weights)

    def left_out(self, weights: Floats) -> tuple[Array, Floats]:
        """Returns the leave-one-out residuals [row, element], and their variances [row].

        With A = (K + λ D²)⁻¹, row i has the residual (A y)ᵢ / Aᵢᵢ and the variance p / Aᵢᵢ.
        """
        ratios = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT**2)
        precisions = self._precisions[ratios]
        diagonals = precisions @ self._modes.T**2  # [ratio, row]
        shares = weights[ratios, None] / diagonals
        residuals = (self._modes * (shares.T @ precisions)) @ self._projections
        return residuals, self._powers[ratios] @ shares

    def _covariance(self, bearings_rad: Floats, log_frequencies: Floats | float) -> Floats:
        """Returns k between these points and the rows, as [point, row]."""
        decay = self._decay
        cosines = np.cos(np.subtract.outer(bearings_rad, self._rows.bearings_rad))
        by_bearing = (1 - decay) ** 2 / (1 - 2 * decay * cosines + decay**2)
        by_frequency = self._frequency_correlation(log_frequencies)
        return np.asarray(by_bearing * by_frequency + _CONSTANT_POWER)

    def _frequency_correlation(self, log_frequencies: Floats | float) -> Floats:
        apart = np.subtract.outer(log_frequencies, self._rows.log_frequencies)
        return np.asarray(1 / (1 + (apart / self._frequency_scale) ** 2 / 2))


class Regression:
    """The mean of Gaussian processes of several smoothnesses, each weighed by its evidence."""

    def __init__(self, rows: Rows) -> None:
        processes = _climb(rows)
        log_evidences = np.array([process.log_evidences for process in processes.values()])
        weights = np.exp(log_evidences - log_evidences.max())  # [process, ratio]
        self.log_evidence = float(log_evidences.max() + np.log(weights.sum()))
        """The log probability of the rows, but for a constant."""
        weights[weights.sum(axis=1) < _NEGLIGIBLE_WEIGHT] = 0
        weights /= weights.sum()
        self._mixture = [
            (process, ratio_weights)
            for process, ratio_weights in zip(processes.values(), weights, strict=True)
            if ratio_weights.any()
        ]

        flat_process = processes[_USUAL_SMOOTHNESS]
        only_noise = np.zeros(len(_NOISE_RATIOS))
        only_noise[-1] = 1
        residuals, _ = self.left_out()
        flat_residuals, _ = flat_process.left_out(only_noise)
        error = _power_beyond_noise(residuals, rows)
        flat_error = max(0.0, _power_beyond_noise(flat_residuals, rows))
        self.is_flat = error > _WORTHWHILE_SHARE * flat_error
        """Whether no pattern is fitted. One that hardly helps to predict a row is each row's own
        echoes, or an alias."""
        if self.is_flat:
            self._mixture = [(flat_process, only_noise)]

    def series(self, log_frequency: float) -> Array:
        """Returns the mean's Fourier coefficients, as [harmonic, element]."""
        terms = (process.series(weights, log_frequency) for process, weights in self._mixture)
        return np.asarray(sum(terms))

    def variances(self, bearings_rad: Floats, log_frequency: float) -> Floats:
        """Returns the variance of an element's complex value at each bearing."""
        terms = (
            process.variances(weights, bearings_rad, log_frequency)
            for process, weights in self._mixture
        )
        return np.asarray(sum(terms))

    def left_out(self) -> tuple[Array, Floats]:
        """Returns each row less what the others predict [row, element], and its variance [row]."""
        terms = [process.left_out(weights) for process, weights in self._mixture]
        residuals, variances = zip(*terms, strict=True)
        return np.sum(residuals, axis=0), np.sum(variances, axis=0)


def _climb(rows: Rows) -> dict[_Smoothness, _Process]:
    """Returns every process that is tried on the way from the usual smoothness to one whose
    neighbours have no more evidence."""
    steps = [(1, 0), (-1, 0)]
    if np.ptp(rows.log_frequencies) > _ONE_FREQUENCY:
        steps += [(0, 1), (0, -1)]
    best = _USUAL_SMOOTHNESS
    processes = {best: _Process(rows, best)}
    visited = set()
    while best not in visited:
        visited.add(best)
        for width_step, scale_step in steps:
            neighbour = _Smoothness(best.width + width_step, best.scale + scale_step)
            if neighbour.is_on_grid and neighbour not in processes:
                processes[neighbour] = _Process(rows, neighbour)
        best = max(processes, key=lambda smoothness: processes[smoothness].log_evidences.max())
    return processes


def _power_beyond_noise(residuals: Array, rows: Rows) -> float:
    """Returns the residuals' sum of squares, less what the rows' known noise would give."""
    noise = rows.variances.sum() * (rows.values.shape[1] - 1)
    return float(np.vdot(residuals, residuals).real - noise)
