"""Minimises the paper's conservative misfit, (φ̃ − μ)ᵀ R_φ⁻¹ (φ̃ − μ), over every source at once.

R_φ is taken at the correlation that was measured, so that models of every order share one scale.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from blocks.estimation.pairs import Pairs, correlation_of, folded_product
from blocks.joint import mixture
from blocks.joint.covariance import root_of
from blocks.joint.mixture import BY_DUTY, BY_EARLIER, BY_FLATNESS, BY_LATER, BY_PHASE, Mixture
from blocks.joint.spaces import Space
from blocks.joint.steps import scoring_step
from blocks.joint.unknowns import FLATNESS, LOG_AMPLITUDE, LOG_DUTY, Form, Unknowns, unknowns_of
from blocks.kernels.jit import kernel
from blocks.theory.geometry import Array, Floats

# Weights for a higher SNR gain little, and lean on details in which real signals differ.
_LEAST_EIGENVALUE = 0.04
_MOST_STEPS, _MOST_RETREATS = 40, 4
# The last step is still taken, and what remains after it is of second order.
_SETTLED_CHI_SQUARE, _SETTLED_SHARE = 0.3, 0.005
_PLAIN_OFFSET = 0.04  # below it, offsets change no covariance by 0.1%


class Fit(NamedTuple):
    form: Form
    unknowns: Unknowns
    values: Floats
    rows: Floats
    """[unknown, value]: the model's derivatives, whitened."""
    residual: Floats
    """Whitened too."""
    cost: float
    """A χ², times the noise."""
    model: Mixture
    heard: Array
    """[source, element]: the complex amplitudes."""

    @property
    def sources(self) -> Floats:
        """[source, unknown]."""
        return self.values[: self.unknowns.gains[0]].reshape(self.form.sources, -1)

    @property
    def of_array(self) -> Floats:
        """The values that follow the sources'."""
        return self.values[self.unknowns.gains[0] :]

    @property
    def places(self) -> Floats:
        return self.sources[:, :LOG_AMPLITUDE]

    @property
    def powers(self) -> Floats:
        """Each source's mean SNR."""
        return np.asarray(np.exp(2 * self.sources[:, LOG_AMPLITUDE] + self.sources[:, LOG_DUTY]))

    def is_clean(self, noise: float) -> bool:
        return self.cost < noise * (self.freedom + 3 * math.sqrt(2 * self.freedom))

    def likeness(self, phases: Floats) -> Floats:
        """Of each source's steering vector to that of these phases."""
        return np.asarray(np.abs(self.heard @ np.exp(-1j * phases)) / np.abs(self.heard).sum(1))

    @property
    def freedom(self) -> int:
        return max(1, len(self.residual) - len(self.unknowns.free))


class Fitter:
    """Of one window."""

    def __init__(self, space: Space, pairs: Pairs) -> None:
        self.space, self.pairs, self.elements = space, pairs, space.geometry.elements
        self.correlation = correlation_of(pairs.covariances)
        self.eigenvalues = lapack.zheev(self.correlation, compute_v=0)[0]
        """Rising."""
        added = max(0.0, _LEAST_EIGENVALUE - float(self.eigenvalues[0]))
        root = root_of((self.correlation + added * np.eye(self.elements)) / (1 + added))
        self.whiten = math.sqrt(pairs.snapshots) * lapack.dtrtri(root, lower=1, overwrite_c=1)[0].T
        """Multiplies rows of values, and gives white input unit variance."""
        self.deviations = pairs.deviations.T @ self.whiten
        self.noise = 1.0
        """The variance of a whitened value: about the samples to each independent one."""
        self._swing = folded_product(pairs.biases)
        self._has_offsets = float(np.abs(pairs.offsets).max()) > _PLAIN_OFFSET

    def settle(self, form: Form, sources: Floats, of_array: Floats) -> Fit:
        """By Fisher scoring from that start, with shorter steps wherever one fails."""
        unknowns = unknowns_of(form, self.space.axes, self.elements, self.space.step)
        fit = self._at(form, unknowns, np.concatenate([sources.ravel(), of_array]))
        reach, retreats = 1.0, 0
        for _ in range(_MOST_STEPS):
            step, gain = scoring_step(
                fit.rows,
                fit.residual,
                fit.values,
                unknowns.free,
                unknowns.limits,
                self.noise,
                reach,
            )
            if gain < max(_SETTLED_CHI_SQUARE * self.noise, _SETTLED_SHARE * fit.cost):
                values, residual = fit.values + step, fit.residual - step @ fit.rows
                return fit._replace(values=values, residual=residual, cost=fit.cost - gain)
            moved = self._at(form, unknowns, fit.values + step)
            if moved.cost < fit.cost:
                fit, reach, retreats = moved, min(1.0, 2 * reach), 0
            elif (retreats := retreats + 1) > _MOST_RETREATS:
                break
            else:
                reach = float(np.abs(step / unknowns.limits.stride).max()) / 3
        return fit

    def _at(self, form: Form, unknowns: Unknowns, values: Floats) -> Fit:
        first_gain, limits = unknowns.gains[0], unknowns.limits
        sources = values[:first_gain].reshape(form.sources, -1)
        places, gains = sources[:, :LOG_AMPLITUDE], values[first_gain : first_gain + self.elements]
        heard = np.exp(sources[:, LOG_AMPLITUDE, None] + gains + 1j * self.space.phases(places))
        if form.shaped:
            model = self._shaped(heard, sources, form.in_turns)
        else:
            model = mixture.gaussian_mixture(heard, self.pairs.offsets)
        residual = self.pairs.covariances - model.mean - values[-1] * self._swing
        rows = _rows(model.derivatives, self.space.slopes(places), self._swing, residual)
        rows = rows @ self.whiten
        cost = rows[-1] @ rows[-1]
        if form.shaped or form.uneven:
            cost += (
                self.noise * (limits.precision * (values - limits.usual) ** 2)[unknowns.free].sum()
            )
        return Fit(form, unknowns, values, rows[:-1], rows[-1], float(cost), model, heard)

    def _shaped(self, heard: Array, sources: Floats, in_turns: bool) -> Mixture:
        """Turns `heard` and `sources` down, if they are louder than the series can follow."""
        flatness, duties = sources[:, FLATNESS].copy(), np.exp(sources[:, LOG_DUTY])
        level = mixture.highest_level(np.abs(heard).max(axis=1), flatness)
        if level > mixture.HIGHEST_LEVEL:
            share = (mixture.HIGHEST_LEVEL - mixture.TAIL_SIGMAS) / level
            heard *= share
            sources[:, LOG_AMPLITUDE] += math.log(share)
        series = mixture.mixture_in_turns if in_turns else mixture.shaped_mixture
        model = series(heard, flatness, duties, min(level, mixture.HIGHEST_LEVEL))
        if not self._has_offsets:
            return model
        # Offsets are taken to change it as they would change Gaussian sources of its power.
        steady, offsets = heard * np.sqrt(duties)[:, None], self.pairs.offsets
        biased, plain = (mixture.gaussian_mixture(steady, each) for each in (offsets, 0 * offsets))
        change = biased.derivatives - plain.derivatives
        change[BY_FLATNESS], change[BY_DUTY] = 0, (change[BY_LATER] + change[BY_EARLIER]) / 2
        return Mixture(
            model.mean + biased.mean - plain.mean,
            model.derivatives + change,
            model.sensitivity + biased.sensitivity - plain.sensitivity,
        )


@kernel
def _rows(by: Floats, slopes: Floats, swing: Floats, residual: Floats) -> Floats:
    """The derivative by each unknown, and last the residual."""
    sources, axes, elements = slopes.shape
    gains = sources * (axes + 3)
    rows = np.zeros((gains + 2 * elements + 2, len(residual)))
    for k in range(elements):
        for place in range(2 * k):
            v, l = k * (k - 1) + place, place // 2
            for d in range(sources):
                end, by_phase = (d + 1) * (axes + 3), by[BY_PHASE, d, v]
                for axis in range(axes):
                    slope = slopes[d, axis, k] - slopes[d, axis, l]
                    rows[d * (axes + 3) + axis, v] = by_phase * slope
                rows[end + LOG_AMPLITUDE, v] = by[BY_LATER, d, v] + by[BY_EARLIER, d, v]
                rows[end + FLATNESS, v] = by[BY_FLATNESS, d, v]
                rows[end + LOG_DUTY, v] = by[BY_DUTY, d, v]
                rows[gains + k, v] += by[BY_LATER, d, v]
                rows[gains + l, v] += by[BY_EARLIER, d, v]
                rows[gains + elements + k, v] += by_phase
                rows[gains + elements + l, v] -= by_phase
            rows[-2, v], rows[-1, v] = swing[v], residual[v]
    return rows
