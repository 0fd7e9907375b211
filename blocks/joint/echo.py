"""Whether one source's uneven gains are those that a coherent echo would give.

On a few elements an echo can tilt the wavefront and leave it plane. Its only trace is then in the
gains, which are otherwise forgiven. So two paths are fitted, on elements whose gains are even.
"""

from functools import reduce

import numpy as np
from scipy.special import chdtri

from blocks.estimation.interval import NORMAL_95
from blocks.joint.counting import Answer
from blocks.joint.spaces import Sky, Space
from blocks.theory.geometry import Array, Floats

_USUAL_GAIN = 0.08  # in nepers, rms: elements differ by 0.7 dB with no echo
_PLAIN_CHI_SQUARE = 60  # of the gains: below it, noise lets an echo fit almost any
_REJECTED_ECHOES = 0.01
_FEWEST_CHECKS = 2  # with fewer values to spare, an echo would explain any gains at all
_UNSETTLED_COST = 4  # once one echo fits, others count that more steps might have fitted
_STARTS, _MOST_TRIED, _STEPS = 24, 256, 10
_STRONGEST_START, _RATIO_STRIDE = 0.7, 0.3
_WIDEST_STEPS, _LOBE_STEPS = 1.5, 6


def echo_region(space: Space, answer: Answer) -> Floats | None:
    """What to add to the source's region, to hold the stronger path. None if no echo fits."""
    fit, checks = answer.fit, 2 * (space.geometry.elements - 2 - space.axes)
    gains, place = fit.values[fit.unknowns.gains], fit.places[0]
    if checks < _FEWEST_CHECKS or gains.std() < _USUAL_GAIN:
        return None
    whiten, seen = answer.leftover.by_element()
    if np.sum((gains @ whiten[: len(gains)]) ** 2) < _PLAIN_CHI_SQUARE:
        return None
    paths = _TwoPaths(space, place, gains, whiten, seen)
    values, misses, slopes = paths.settled()
    costs = np.sum(misses**2, axis=1) / chdtri(checks, _REJECTED_ECHOES)
    if costs.min() > 1:
        return None
    near = np.flatnonzero(costs < _UNSETTLED_COST)
    return reduce(_enclosing, (paths.region(values[n], slopes[n]) for n in near))


def _enclosing(region: Floats, other: Floats) -> Floats:
    excesses, ways = np.linalg.eigh(other - region)
    return np.asarray(region + ways * np.maximum(0, excesses) @ ways.T)


class _TwoPaths:
    """The values are [start, unknown]: each path's place, and their ratio's two parts."""

    def __init__(
        self, space: Space, place: Floats, gains: Floats, whiten: Floats, seen: Floats
    ) -> None:
        self._space, self._place, self._whiten, self._seen = space, place, whiten, seen
        self._gains, self._phases = gains, space.phases(place[None])[0]
        self._strides = np.array([space.step] * 2 * space.axes + [_RATIO_STRIDE] * 2)

    def settled(self) -> tuple[Floats, Floats, Floats]:
        """The values from each start, and what `_at` gives for them."""
        values = self._starts()
        damping, (misses, slopes) = np.ones(len(values)), self._at(values)
        for _ in range(_STEPS):
            moved = self._stepped(values, misses, slopes, damping)
            new_misses, new_slopes = self._at(moved)
            won = np.sum(new_misses**2, axis=1) < np.sum(misses**2, axis=1)
            values[won], misses[won], slopes[won] = moved[won], new_misses[won], new_slopes[won]
            damping *= np.where(won, 0.3, 10)
        return values, misses, slopes

    def region(self, values: Floats, slopes: Floats) -> Floats:
        """About the one source's place, for one start."""
        space, ratio = self._space, complex(*values[-2:])
        first, second = slice(space.axes), slice(space.axes, -2)
        own = first if abs(ratio) < 1 else second
        vague = np.diag((_WIDEST_STEPS * self._strides) ** -2)
        doubt = np.linalg.inv(slopes @ slopes.T + vague)[own, own]
        pull = space.apart(values[own], self._place)
        region = 2 * (np.outer(pull, pull) + NORMAL_95**2 * doubt)  # at least their sum, squared
        apart = space.apart(values[second], values[first])
        if np.linalg.norm(apart) < _LOBE_STEPS * space.step:
            # Within a lobe only this product is measured, and equal paths would pull furthest.
            region += np.outer(apart, apart) * abs(ratio) / max(abs(ratio), abs(1 + ratio) ** 2)
        return np.asarray(region)

    def _starts(self) -> Floats:
        """Mostly where a weak echo, which is linear in its ratio, would explain most."""
        space, heard = self._space, np.exp(1j * self._phases)
        likeness = np.abs(space.steering @ (heard * (self._gains - self._gains.mean())).conj())
        places = space.grid[np.argsort(-likeness)[:_MOST_TRIED]]
        echoes = np.exp(1j * space.phases(places)) / heard
        tilts = self._whitened(1j * space.slopes(self._place[None])[0])
        flat = np.eye(len(self._seen)) - np.linalg.pinv(tilts) @ tilts
        rows = self._whitened(np.stack([echoes, 1j * echoes], axis=1)) @ flat
        pulls = rows @ (self._seen + self._whitened(self._gains))
        parts = np.linalg.solve(rows @ rows.mT + np.eye(2), pulls[..., None])[..., 0]
        ranks = np.linspace(0, 1, _STARTS) ** 2 * (len(places) - 1)  # the best crowd on one peak
        best = np.argsort(-np.sum(parts * pulls, axis=1))[ranks.astype(int)]
        parts /= np.maximum(1, np.linalg.norm(parts, axis=1, keepdims=True) / _STRONGEST_START)
        return np.hstack([[self._place] * len(best), places[best], parts[best]])

    def _at(self, values: Floats) -> tuple[Floats, Floats]:
        """What is left of the elements' response, whitened, and the model's derivatives."""
        space = self._space
        first, second = values[:, : space.axes], values[:, space.axes : -2]
        direct, echo = (np.exp(1j * (space.phases(p) - self._phases)) for p in (first, second))
        weighted = (values[:, -2] + 1j * values[:, -1])[:, None] * echo
        both = direct + weighted
        by = [1j * direct[:, None] * space.slopes(first)]
        by += [1j * weighted[:, None] * space.slopes(second), echo[:, None], 1j * echo[:, None]]
        response = np.log(both / both.mean(axis=1, keepdims=True)) - self._gains
        slopes = self._whitened(np.concatenate(by, axis=1) / both[:, None])
        return self._seen - self._whitened(response), slopes

    def _stepped(self, values: Floats, misses: Floats, slopes: Floats, damping: Floats) -> Floats:
        """By Levenberg's method."""
        normal = slopes @ slopes.mT + damping[:, None, None] * np.diag(self._strides**-2)
        steps = np.linalg.solve(normal, slopes @ misses[..., None])[..., 0]
        moved = values + steps / np.maximum(1, np.abs(steps / self._strides).max(1, keepdims=True))
        if isinstance(self._space, Sky):  # no wave comes from off the sphere
            echo = moved[:, self._space.axes : -2]
            echo /= np.maximum(1, np.linalg.norm(echo, axis=1, keepdims=True))
        return np.asarray(moved)

    def _whitened(self, response: Array) -> Floats:
        """From each element's complex logarithm."""
        return np.asarray(np.concatenate([response.real, response.imag], axis=-1) @ self._whiten)
