"""Tells which of a band's emitters are the receiver's own products of stronger ones.

A limiter or a clipping ADC makes intermodulation products, and a mixer makes a mirror image. Each
may be a perfect plane wave, so only predicting it can tell.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array, Floats
from blocks.core.band import Band
from blocks.estimation.budget.terms import Interferer
from blocks.survey import intermodulation
from blocks.survey.grouping import EDGE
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
_MOST_MIRRORED = 10**-2.5  # as from an imbalance of 0.5 dB and 5°
_UNLIKE_MIXERS = 0.6  # each has an imbalance of its own, which distorts the image's wavefront
_BESIDE_SKIRT = 0.2  # the least that products must be able to give, where a skirt gives the rest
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
    may_be_image: bool = False
    """Whether it is one unless it turns out to be a plane wave."""


class Products:
    """Predicts the receiver's products. It is told of one window's emitters, strongest first."""

    def __init__(self, band: Band, clip_level: float | None, noise_power: float) -> None:
        """`noise_power` is that of a quiet channel."""
        self._real = band.real_at_hz is not None
        self._width = band.bandwidth_hz / band.input_rate_hz
        self._power_scale = 1 / 4 if self._real else 1.0
        """Of an output of the limiter's unit amplitude."""
        self._is_limited, self._level = band.from_bits or clip_level is not None, 0.0
        if clip_level and not band.from_bits:
            variance = noise_power / (_MEAN_GAIN * self._width) / (1 if self._real else 2)
            self._level = min(intermodulation.HIGHEST_LEVEL, clip_level / (variance**0.5 + 1e-30))
            self._power_scale *= clip_level**2
        self._emitters: list[Candidate] = []
        self._parents: list[Candidate] = []
        self._model: intermodulation.Limiter | None = None
        self.possible_images: list[Candidate] = []
        """Parents that may as well be the image of what was taken for theirs."""

    @property
    def is_saturated(self) -> bool:
        """Tells whether products are so many that some will be missed."""
        if not self._parents:
            return False
        return float(np.sum(self._limiter().amplitudes ** 2)) / 2 > _SATURATING_SNR

    def admit(self, emitter: Candidate) -> None:
        self._emitters.append(emitter)
        least = _WEAKEST_PARENT / max(1.0, self._level) if self._parents else _STRONGEST_NEEDED
        has_room = self._is_limited and len(self._parents) < intermodulation.MOST_PARENTS
        if has_room and self._amplitude(emitter) > least:
            self._parents.append(emitter)
            self._model = None

    def judge(self, emitter: Candidate) -> Verdict:
        signatures, shares = self._mirrored_on(emitter)
        mirrored, multiples = len(shares), np.zeros(0)
        if self._parents:
            multiples, own = self._falling_on(emitter)
            turns = np.inner(multiples, np.angle([parent.signature for parent in self._parents]).T)
            signatures = np.vstack([signatures, np.exp(1j * turns) / math.sqrt(turns.shape[1])])
            shares = np.append(shares, own)
        if not len(shares):
            return Verdict(False, [])
        likeness = np.inner(signatures.view(float), emitter.signature.view(float))
        best = np.argsort(-likeness * np.minimum(1, shares))[:_MOST_MIXED]
        mixed, most_shares = signatures[best], shares[best]
        if shares[mirrored:].sum() > _BESIDE_SKIRT and (skirts := self._parents_beside(emitter)):
            mixed, most_shares = (
                np.vstack([mixed, skirts]),
                np.append(most_shares, [1.0] * len(skirts)),
            )
        left = unexplained(emitter.signature, mixed, most_shares)
        is_mirrored = best[0] < mirrored
        if left < min(0.9, _MOST_UNEXPLAINED + _OVER_NOISE * emitter.noise):
            if not is_mirrored:
                self._note_possible_image(emitter, multiples[best[0] - mirrored])
            return Verdict(True, [])
        worst = np.argsort(-shares)[:_MOST_MIXED]
        falling = (interferer_in(emitter.signature, signatures[n], shares[n]) for n in worst)
        return Verdict(
            self.is_saturated and float(shares[mirrored:].sum()) > _MARGIN,
            [replace(each, is_product=True) for each in falling],
            bool(is_mirrored and shares[best[0]] > 1 and left < _UNLIKE_MIXERS),
        )

    def _parents_beside(self, emitter: Candidate) -> list[Array]:
        """Gives the signatures of those whose skirts may reach into it."""
        return [
            parent.signature
            for parent in self._parents
            if abs(parent.cycles - emitter.cycles) / self._width
            < (parent.channels + emitter.channels) / 2 + 0.25
            and emitter.power < EDGE * parent.power
        ]

    def _mirrored_on(self, emitter: Candidate) -> tuple[Array, Floats]:
        """Gives the signatures of the images that may be in it, and the most of it that each is."""
        signatures, shares = [], []
        for parent in () if self._real else self._emitters:
            share = _MOST_MIRRORED * parent.power / emitter.anchor_power
            apart = abs(parent.cycles + emitter.cycles) / self._width
            if share > _FAINTEST and apart < (parent.channels + emitter.channels) / 2 - 0.1:
                signatures.append(parent.signature.conj())
                shares.append(share)
        return np.array(signatures, complex).reshape(-1, len(emitter.signature)), np.array(shares)

    def _amplitude(self, emitter: Candidate) -> float:
        gain = _GAIN_BY_CHANNELS.get(emitter.channels, _MEAN_GAIN)
        return math.sqrt(emitter.power / gain / self._power_scale)

    def _limiter(self) -> intermodulation.Limiter:
        if self._model is None:
            outputs = np.array([*map(self._amplitude, self._parents)])
            self._model = intermodulation.Limiter(outputs, self._level)
        return self._model

    def _falling_on(self, emitter: Candidate) -> tuple[Array, Floats]:
        """Gives the products that may, and the most that each may be of its anchor's power."""
        multiples = intermodulation.multiples(len(self._parents), self._real)
        cycles, widths = np.array([parent[:2] for parent in self._parents]).T
        apart = np.abs((np.inner(multiples, cycles) - emitter.cycles + 0.5) % 1 - 0.5)
        beyond = np.maximum(0, apart / self._width - emitter.channels / 2)
        closeness = np.exp(-(beyond**2) / (2 * _BLUR_WIDTHS**2 * np.inner(multiples**2, widths**2)))
        multiples, closeness = multiples[closeness > _FAINTEST], closeness[closeness > _FAINTEST]
        powers = self._limiter().output_amplitudes(multiples) ** 2 * self._power_scale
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
