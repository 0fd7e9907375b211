"""What a fit leaves, and what would explain it: another source, or a freer model."""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation.pairs import hermitian, pair_elements
from blocks.joint.fit import Fit, Fitter
from blocks.joint.steps import standing_out, unmixing
from blocks.theory.geometry import Array, Floats

_MOST_CANDIDATES = 48
_LEAST_NOISE = 0.02  # with no noise at all, the parts have no scatter
_SWING_OVER_NOISE, _DIP = 5, 0.2
_VAGUE_STRIDES = 30  # a prior that only keeps a useless unknown finite


class Evidence(NamedTuple):
    gain: float
    """The cost that it would save."""
    sigmas: float


class Candidate(NamedTuple):
    place: Floats
    power: float
    gain: float
    noise: float
    """Along it: that of all the values, or its own if that is more."""


class Leftover:
    """Linear about the fit. Shapes count as free, so that a carrier's distortion is no source."""

    def __init__(self, fitter: Fitter, fit: Fit) -> None:
        self._fitter, self._fit, unknowns = fitter, fit, fit.unknowns
        self._fitted = len(unknowns.free)
        chosen = unknowns.free if fit.form.shaped else np.append(unknowns.free, unknowns.shapes)
        rows = fit.rows[chosen]
        self.unmix = unmixing(rows, self._priors(chosen))
        self._basis = self.unmix @ rows
        seen = np.concatenate([fit.residual[None], fitter.deviations])
        self.along = seen @ self._basis.T
        """[residual and parts, chosen unknown], before `unmix` is undone."""
        self.rest = seen - self.along @ self._basis
        self.freedom = max(1, round(len(fit.residual) - float(np.vdot(self._basis, self._basis))))
        scatter = float(np.vdot(self.rest[1:], self.rest[1:])) / self.freedom
        self.noise = max(_LEAST_NOISE, scatter)

    def outside(self, rows: Floats) -> Floats:
        """What the fit's unknowns cannot take up of them."""
        return rows - rows @ self._basis.T @ self._basis

    def misfit(self) -> Evidence:
        return Evidence(*standing_out(self.rest, self.freedom, self.noise))

    def shapes(self) -> Evidence:
        """Only of a fit whose shapes are not free."""
        seen = np.ascontiguousarray(self.along[:, self._fitted :])
        return Evidence(*standing_out(seen, self._fit.form.sources, self.noise))

    def shape_doubt(self) -> float:
        """The most that shapes which are not free add to a coordinate's variance, as a share."""
        squares = self.unmix[:, self.columns[:, :-1].ravel()] ** 2
        return float((squares[self._fitted :].sum(0) / squares[: self._fitted].sum(0)).max())

    def least_sure(self) -> tuple[int, float]:
        """A source, and the cost of losing it if all were linear."""
        variances = np.sum(self.unmix[:, self.columns[:, -1]] ** 2, axis=0)
        return int(variances.argmax()), 1 / (4 * float(variances.max()))

    def duty_sigma(self, source: int) -> float:
        """Of its logarithm. The shapes come after `columns`: a flatness and a duty for each."""
        column = self.unmix[:, self.columns.size + 2 * source + 1]
        return math.sqrt(self.noise * (column @ column))

    @property
    def columns(self) -> Array:
        """Of `unmix`, for each source: its coordinates, and then its amplitude."""
        sources, axes = self._fit.unknowns.places.shape
        return np.arange(sources * (axes + 1)).reshape(sources, -1)

    def freeing(self, indices: Array, dimensions: int) -> Evidence:
        rows = self.outside(self._fit.rows[indices])
        seen = self.rest @ rows.T @ unmixing(rows, self._priors(indices)).T
        return Evidence(*standing_out(seen, min(dimensions, self.freedom), self.noise))

    def regress(self, rows: Floats, prior: float) -> Floats:
        """The multiples of these rows that best explain the residual."""
        rows = self.outside(rows)
        unmix = unmixing(rows, np.full(len(rows), prior * self.noise))
        return np.asarray(rows @ self.rest[0] @ unmix.T @ unmix)

    def by_element(self) -> tuple[Floats, Floats]:
        """Of one source: what whitens changes to the elements' log gains and then phases, and the
        whitened change that the residual calls for. Its shape and its level count as free."""
        fit, unknowns = self._fit, self._fit.unknowns
        own = np.append(unknowns.gains, unknowns.phases)
        others = np.append(unknowns.shapes, unknowns.free[self.columns[0, -1]])
        rows = fit.rows[np.append(others, own)]
        priors = np.append(self._priors(others), np.full(len(own), _VAGUE_STRIDES**-2.0))
        basis = (unmixing(rows, priors) @ rows)[len(others) :].T / math.sqrt(self.noise)
        return fit.rows[own] @ basis, fit.residual @ basis

    def candidates(self) -> tuple[Candidate, list[Candidate]]:
        """The best place for another source; and for each source, the best just beside it."""
        fitter, fit = self._fitter, self._fit
        space, slopes = fitter.space, fit.model.sensitivity
        gains = np.exp(fit.values[fit.unknowns.gains])
        ring = space.ring(fit.places) + fit.places[:, None]
        beside = ring.reshape(-1, space.axes)
        places, steering = space.grid, space.steering
        if len(places) > _MOST_CANDIDATES:
            pull = hermitian(slopes * (fitter.whiten @ self.rest[0])) * gains * gains[:, None]
            best = np.argpartition(space.beam(pull), -_MOST_CANDIDATES)[-_MOST_CANDIDATES:]
            places, steering = places[best], steering[best]
        places = np.concatenate([beside, places])
        heard = np.concatenate([np.exp(1j * space.phases(beside)), steering]) * gains
        later, earlier = pair_elements(fitter.elements)
        rows = (heard.take(later, 1) * heard.conj().take(earlier, 1)).view(float) * slopes
        rows = rows @ fitter.whiten
        along = rows @ self._basis.T
        sizes = np.einsum("pv,pv->p", rows, rows)
        sizes = np.maximum(sizes - np.einsum("pu,pu->p", along, along), 1e-9 * sizes)
        seen = rows @ self.rest.T / np.sqrt(sizes)[:, None]
        scores = seen[:, 0]

        count = len(fitter.deviations)

        def at(point: int) -> Candidate:
            score, noise = float(scores[point]), float(seen[point, 1:] @ seen[point, 1:])
            parts = score + seen[point, 1:] * math.sqrt(count * (count - 1))
            if noise > _SWING_OVER_NOISE * self.noise and parts.min() > -_DIP * parts.max():
                noise = 0.0  # it comes and goes, and noise would go below 0 too
            power = score / float(sizes[point]) ** 0.5
            return Candidate(places[point], power, score * abs(score), max(noise, self.noise))

        ways = ring.shape[1]
        nearest = scores[: len(beside)].reshape(-1, ways).argmax(axis=1).tolist()
        return at(int(scores.argmax())), [at(d * ways + way) for d, way in enumerate(nearest)]

    def _priors(self, indices: Array) -> Floats:
        limits = self._fit.unknowns.limits
        vague = limits.precision + (_VAGUE_STRIDES * limits.stride) ** -2
        return np.asarray(self._fitter.noise * vague[indices])
