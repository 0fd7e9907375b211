"""Tells which of a one-bit band's emitters are the limiter's own intermodulation products.

On an evenly spaced line each is a perfect plane wave, so only predicting it can tell.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array, Floats
from blocks.core.band import Band
from blocks.estimation.budget.terms import Interferer
from blocks.survey import intermodulation
from blocks.survey.interference import interferer_in
from blocks.survey.signatures import unexplained

_WEAKEST_PARENT = 0.04  # as output amplitude: −30 dB, whose products no window shows
_STRONGEST_NEEDED = 0.2  # −15 dB: with none above it, there is no product at all
_SATURATING_SNR = 3.2  # 5 dB, of all the emitters together
# A raster's channels together pass all the power at a centre, and half of it on an edge.
_GAIN_BY_CHANNELS, _MEAN_GAIN = {1: 0.95, 2: 0.6}, 0.8
_MARGIN = 4.0  # on a product's power, for parents that are no carriers or lie between channels
_FAINTEST, _MOST_MIXED = 0.02, 6
_MOST_UNEXPLAINED, _OVER_NOISE = 0.08, 3
_BLUR_WIDTHS = 0.3  # of a parent's channels: its own spread, and the error in its centre
_IMAGE_SHARE = 0.5  # of a parent's power, which only its image in a saturated limiter reaches


class Candidate(NamedTuple):
    """An emitter that may be a product, or a parent of some."""

    cycles: float
    """Its centre, in cycles an input sample."""
    channels: int
    power: float
    """In all its channels."""
    anchor_power: float
    signature: Array
    noise: float


class Verdict(NamedTuple):
    """Says whether a candidate is a ghost."""

    is_ghost: bool
    interferers: list[Interferer]
    """The products that fall on it, if it is real."""


class Intermodulation:
    """Predicts the limiter's products. It is told of one window's emitters, strongest first."""

    def __init__(self, band: Band) -> None:
        self._real, self._width = (
            band.real_at_hz is not None,
            band.bandwidth_hz / band.input_rate_hz,
        )
        self._power_scale = 1 / 4 if self._real else 1.0
        self._parents: list[Candidate] = []
        self._model: tuple[Floats, Floats] | None = None
        self.possible_images: list[Candidate] = []
        """Parents that may as well be the image of what was taken for theirs."""

    @property
    def is_saturated(self) -> bool:
        """Tells whether products are so many that some will be missed."""
        return bool(self._parents) and float(np.sum(self._limiter()[0] ** 2)) / 2 > _SATURATING_SNR

    def admit(self, emitter: Candidate) -> None:
        least = _WEAKEST_PARENT if self._parents else _STRONGEST_NEEDED
        if self._amplitude(emitter) > least and len(self._parents) < intermodulation.MOST_PARENTS:
            self._parents.append(emitter)
            self._model = None

    def judge(self, emitter: Candidate) -> Verdict:
        if not self._parents:
            return Verdict(False, [])
        multiples, shares = self._falling_on(emitter)
        turns = np.angle([parent.signature for parent in self._parents])
        signatures = np.exp(1j * np.inner(multiples, turns.T)) / math.sqrt(turns.shape[1])
        likeness = np.inner(signatures.view(float), emitter.signature.view(float))
        best = np.argsort(-likeness * np.minimum(1, shares))[:_MOST_MIXED]
        left = unexplained(emitter.signature, signatures[best], shares[best])
        if len(best) and left < min(0.9, _MOST_UNEXPLAINED + _OVER_NOISE * emitter.noise):
            self._note_possible_image(emitter, multiples[best[0]])
            return Verdict(True, [])
        worst = np.argsort(-shares)[:_MOST_MIXED]
        falling = (interferer_in(emitter.signature, signatures[n], shares[n]) for n in worst)
        return Verdict(
            self.is_saturated and float(shares.sum()) > _MARGIN,
            [replace(each, is_intermodulation=True) for each in falling],
        )

    def _amplitude(self, emitter: Candidate) -> float:
        gain = _GAIN_BY_CHANNELS.get(emitter.channels, _MEAN_GAIN)
        return math.sqrt(emitter.power / gain / self._power_scale)

    def _limiter(self) -> tuple[Floats, Floats]:
        if self._model is None:
            amplitudes = intermodulation.input_amplitudes(
                np.array([*map(self._amplitude, self._parents)])
            )
            self._model = amplitudes, intermodulation.bessel_table(amplitudes)
        return self._model

    def _falling_on(self, emitter: Candidate) -> tuple[Array, Floats]:
        """Gives the products that may, and the most that each may be of its anchor's power."""
        multiples = intermodulation.multiples(len(self._parents), self._real)
        cycles, widths = np.array([parent[:2] for parent in self._parents]).T
        apart = np.abs((np.inner(multiples, cycles) - emitter.cycles + 0.5) % 1 - 0.5)
        beyond = np.maximum(0, apart / self._width - emitter.channels / 2)
        closeness = np.exp(-(beyond**2) / (2 * _BLUR_WIDTHS**2 * np.inner(multiples**2, widths**2)))
        multiples, closeness = multiples[closeness > _FAINTEST], closeness[closeness > _FAINTEST]
        powers = (
            intermodulation.output_amplitudes(self._limiter()[1], multiples) ** 2
            * self._power_scale
        )
        spreads = np.maximum(1, np.sqrt(np.inner(multiples**2, (widths - 1) ** 2)) / 2)
        shares = _MARGIN * closeness * powers / spreads / emitter.anchor_power
        return multiples[shares > _FAINTEST], shares[shares > _FAINTEST]

    def _note_possible_image(self, ghost: Candidate, multiples: Array) -> None:
        if sorted(multiples[multiples != 0].tolist()) == [-1, 2]:
            parent = self._parents[multiples.argmin()]
            if (
                multiples.argmin() > multiples.argmax()
                and ghost.power > _IMAGE_SHARE * parent.power
            ):
                self.possible_images.append(parent)
