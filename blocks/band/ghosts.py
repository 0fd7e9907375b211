"""Which of a one-bit band's emitters are the limiter's own mixing products.

On an evenly spaced line each is a perfect plane wave, so only predicting it can tell.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.band import products
from blocks.band.leaks import Leak, leak_into
from blocks.band.signatures import unexplained
from blocks.core.band import Band
from blocks.theory.geometry import Array, Floats

_WEAKEST_PARENT = 0.04  # as output amplitude: −30 dB, whose products no window shows
_STRONGEST_NEEDED = 0.2  # −15 dB: with none above it, there is no product at all
_SPOILING_SNR = 3.2  # 5 dB, of all the emitters together
# A raster's channels together pass all the power at a centre, and half of it on an edge.
_GAIN_BY_CHANNELS, _MEAN_GAIN = {1: 0.95, 2: 0.6}, 0.8
_MARGIN = 4.0  # on a product's power, for parents that are no carriers or lie between channels
_FAINTEST, _MOST_MIXED = 0.02, 6
_MOST_UNEXPLAINED, _OVER_NOISE = 0.08, 3
_BLUR_WIDTHS = 0.3  # of a parent's channels: its own spread, and the doubt in its centre
_TWIN = 0.5  # of a parent's power, which only its image in a saturated limiter reaches


class Candidate(NamedTuple):
    cycles: float
    """Its centre, in cycles an input sample."""
    channels: int
    power: float
    """In all its channels."""
    anchor_power: float
    signature: Array
    noise: float


class Verdict(NamedTuple):
    is_ghost: bool
    leaks: list[Leak]
    """Of the products that fall on a real emitter."""


class Mixer:
    """Is told of one window's emitters, strongest first."""

    def __init__(self, band: Band) -> None:
        self._real, self._width = (
            band.real_at_hz is not None,
            band.bandwidth_hz / band.input_rate_hz,
        )
        self._power_scale = 1 / 4 if self._real else 1.0
        self._parents: list[Candidate] = []
        self._model: tuple[Floats, Floats] | None = None
        self.twins: list[Candidate] = []
        """Parents that may as well be the image of what was taken for theirs."""

    @property
    def spoilt(self) -> bool:
        """Whether products are so many that some will be missed."""
        return bool(self._parents) and float(np.sum(self._limiter()[0] ** 2)) / 2 > _SPOILING_SNR

    def admit(self, emitter: Candidate) -> None:
        least = _WEAKEST_PARENT if self._parents else _STRONGEST_NEEDED
        if self._amplitude(emitter) > least and len(self._parents) < products.MOST_PARENTS:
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
            self._note_twin(emitter, multiples[best[0]])
            return Verdict(True, [])
        worst = np.argsort(-shares)[:_MOST_MIXED]
        leaks = (leak_into(emitter.signature, signatures[n], shares[n]) for n in worst)
        return Verdict(
            self.spoilt and float(shares.sum()) > _MARGIN,
            [leak._replace(is_product=True) for leak in leaks],
        )

    def _amplitude(self, emitter: Candidate) -> float:
        gain = _GAIN_BY_CHANNELS.get(emitter.channels, _MEAN_GAIN)
        return math.sqrt(emitter.power / gain / self._power_scale)

    def _limiter(self) -> tuple[Floats, Floats]:
        if self._model is None:
            amplitudes = products.input_amplitudes(np.array([*map(self._amplitude, self._parents)]))
            self._model = amplitudes, products.bessel_table(amplitudes)
        return self._model

    def _falling_on(self, emitter: Candidate) -> tuple[Array, Floats]:
        """The products that may, and the most that each may be of its anchor's power."""
        multiples = products.multiples(len(self._parents), self._real)
        cycles, widths = np.array([parent[:2] for parent in self._parents]).T
        apart = np.abs((np.inner(multiples, cycles) - emitter.cycles + 0.5) % 1 - 0.5)
        beyond = np.maximum(0, apart / self._width - emitter.channels / 2)
        closeness = np.exp(-(beyond**2) / (2 * _BLUR_WIDTHS**2 * np.inner(multiples**2, widths**2)))
        multiples, closeness = multiples[closeness > _FAINTEST], closeness[closeness > _FAINTEST]
        powers = products.output_amplitudes(self._limiter()[1], multiples) ** 2 * self._power_scale
        spreads = np.maximum(1, np.sqrt(np.inner(multiples**2, (widths - 1) ** 2)) / 2)
        shares = _MARGIN * closeness * powers / spreads / emitter.anchor_power
        return multiples[shares > _FAINTEST], shares[shares > _FAINTEST]

    def _note_twin(self, ghost: Candidate, multiples: Array) -> None:
        if sorted(multiples[multiples != 0].tolist()) == [-1, 2]:
            parent = self._parents[multiples.argmin()]
            if multiples.argmin() > multiples.argmax() and ghost.power > _TWIN * parent.power:
                self.twins.append(parent)
