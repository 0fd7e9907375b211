"""Predicts which of a band's emitters are the receiver's own products of stronger ones.

A limiter or a clipping ADC makes intermodulation products of its strongest inputs, the *parents*,
and a mixer makes a mirror image. Each may be a perfect plane wave, so only predicting its
frequency, its power and its wavefront can tell it from an emitter.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array, Floats
from blocks.core.band import Band
from blocks.core.channel_plan import Interferer
from blocks.survey.grouping import EDGE_SHARE
from blocks.survey.interference import interferer_in
from blocks.survey.intermodulation import HIGHEST_LEVEL, MOST_PARENTS, LimiterModel, multiples_of
from blocks.survey.mixtures import unexplained_share

# As amplitudes at the limiter's output:
_WEAKEST_FIRST_PARENT = 0.2  # −15 dB: with no emitter above it, there is no product at all
_WEAKEST_PARENT = 0.04  # −30 dB, whose products no window shows
_SATURATING_SNR = 3.2  # 5 dB, of all the parents together

# A raster's channels together pass all the power at a centre, and half of it on an edge.
_GAIN_BY_WIDTH = {1: 0.95, 2: 0.6}
_MEAN_GAIN = 0.8

_POWER_MARGIN = 4.0  # on a product's power, for parents that are no carriers or lie off the raster
_BLUR_SHARE = 0.3  # of a parent's width: its own spread, and the error in its centre
_FAINTEST_SHARE = 0.02  # of a candidate's power: a product under it is not worth a look
_MOST_MIXED = 6  # products that are fitted to one candidate, since more would fit anything

# A candidate is a ghost if unexplained share < 0.08 + 3 × its noise share, and under 0.9.
_MOST_UNEXPLAINED = 0.08
_NOISE_MARGIN = 3
_NOTHING_EXPLAINED = 0.9
_LEAST_BESIDE_A_SKIRT = 0.2  # the share that products must be able to give, if a skirt is the rest

_MOST_IMAGE_POWER = 10**-2.5  # of its parent's, as from an imbalance of 0.5 dB and 5°
_MOST_UNEXPLAINED_IMAGE = 0.6  # each mixer has its own imbalance, which distorts the image
# If ghost power > 0.5 × parent power, for the product 2 f₁ − f₂ of a saturated limiter, then the
# parent at f₂ may as well be the product of the other two.
_SYMMETRIC_SHARE = 0.5


class Candidate(NamedTuple):
    """An emitter that may be a product, or a parent of some."""

    channel: int
    cycles: float
    """Its centre, in cycles an input sample."""
    width: int
    """In channels."""
    power: float
    """In all its channels."""
    anchor_power: float
    pairs: Array
    """This and the noise are its anchor's, as in `ChannelSignatures`."""
    noise: float


class Verdict(NamedTuple):
    """Whether a candidate is a ghost."""

    is_ghost: bool
    interferers: list[Interferer]
    """The products that fall on it, if it is real."""
    may_be_image: bool = False
    """Whether it is a ghost unless it turns out to be a plane wave."""


def is_explained(candidate: Candidate, unexplained: float) -> bool:
    """Returns whether that share of its wavefront is so little that it is a ghost."""
    return unexplained < min(
        _NOTHING_EXPLAINED, _MOST_UNEXPLAINED + _NOISE_MARGIN * candidate.noise
    )


class GhostPredictor:
    """Judges one window's candidates, strongest first, and is told of each that is real."""

    def __init__(self, band: Band, clip_level: float | None, noise_power: float) -> None:
        """`noise_power` is that of a quiet channel."""
        self._is_real = band.real_at_hz is not None
        self._channel_cycles = band.bandwidth_hz / band.input_rate_hz
        self._is_limited = band.from_bits or clip_level is not None
        self._unit_power = 1 / 4 if self._is_real else 1.0
        """The power of an output that has the limiter's unit amplitude."""
        self._clip_sigmas = 0.0
        """The clipping level over the noise's rms, which is 0 for a hard limiter."""
        if clip_level and not band.from_bits:
            arms = 1 if self._is_real else 2
            noise_rms = math.sqrt(noise_power / (_MEAN_GAIN * self._channel_cycles) / arms)
            self._clip_sigmas = min(HIGHEST_LEVEL, clip_level / (noise_rms + 1e-30))
            self._unit_power *= clip_level**2
        self._emitters: list[Candidate] = []
        self._parents: list[Candidate] = []
        self._model: LimiterModel | None = None
        self.possible_images: list[Candidate] = []
        """Parents that may as well be the product of what was taken for theirs."""

    @property
    def is_saturated(self) -> bool:
        """Whether the products are so many that some will be missed."""
        if not self._parents:
            return False
        return float(np.sum(self._limiter().amplitudes ** 2)) / 2 > _SATURATING_SNR

    def admit(self, emitter: Candidate) -> None:
        """Takes a real emitter, which has an image, and products if it is strong enough."""
        self._emitters.append(emitter)
        least = _WEAKEST_FIRST_PARENT
        if self._parents:
            least = _WEAKEST_PARENT / max(1.0, self._clip_sigmas)
        has_room = self._is_limited and len(self._parents) < MOST_PARENTS
        if has_room and self._amplitude(emitter) > least:
            self._parents.append(emitter)
            self._model = None

    def judge(self, candidate: Candidate) -> Verdict:
        """Fits its wavefront as a mixture of the images and products that fall on it."""
        wavefronts, shares = self._images_on(candidate)
        images = len(shares)
        multiples = np.zeros(0)
        if self._parents:
            multiples, product_shares = self._products_on(candidate)
            wavefronts = np.vstack([wavefronts, self._wavefronts_of(multiples)])
            shares = np.append(shares, product_shares)
        if not len(shares):
            return Verdict(False, [])
        of_products = float(shares[images:].sum())

        cosines = np.inner(wavefronts.view(float), candidate.pairs.view(float))
        likeliest = np.argsort(-cosines * np.minimum(1, shares))[:_MOST_MIXED]
        skirts = self._skirts_on(candidate) if of_products > _LEAST_BESIDE_A_SKIRT else []
        unexplained = unexplained_share(
            candidate.pairs,
            np.vstack([wavefronts[likeliest], *skirts]),
            np.append(shares[likeliest], np.ones(len(skirts))),
        )
        best = likeliest[0]
        is_image = best < images
        if is_explained(candidate, unexplained):
            if not is_image:
                self._note_possible_image(candidate, multiples[best - images])
            return Verdict(True, [])

        interferers = [
            replace(interferer_in(candidate.pairs, wavefronts[n], shares[n]), is_product=True)
            for n in np.argsort(-shares)[:_MOST_MIXED]
        ]
        may_be_image = is_image and shares[best] > 1 and unexplained < _MOST_UNEXPLAINED_IMAGE
        is_swamped = self.is_saturated and of_products > _POWER_MARGIN
        return Verdict(is_swamped, interferers, bool(may_be_image))

    def _images_on(self, candidate: Candidate) -> tuple[Array, Floats]:
        """Returns the wavefronts of the images that may be in it, and the most of its power that
        each may be. An image lies at −f, with its parent's conjugate phases."""
        wavefronts = []
        shares = []
        for parent in [] if self._is_real else self._emitters:
            share = _MOST_IMAGE_POWER * parent.power / candidate.anchor_power
            apart = abs(parent.cycles + candidate.cycles) / self._channel_cycles
            if share > _FAINTEST_SHARE and apart < (parent.width + candidate.width) / 2 - 0.1:
                wavefronts.append(parent.pairs.conj())
                shares.append(share)
        return np.array(wavefronts, complex).reshape(-1, len(candidate.pairs)), np.array(shares)

    def _products_on(self, candidate: Candidate) -> tuple[Array, Floats]:
        """Returns the multiples n of the products at Σ nᵢ fᵢ that may be in it, as [product,
        parent], and the most of its anchor's power that each may be."""
        multiples = multiples_of(len(self._parents), self._is_real)
        cycles = np.array([parent.cycles for parent in self._parents])
        widths = np.array([parent.width for parent in self._parents], float)
        apart = np.abs((np.inner(multiples, cycles) - candidate.cycles + 0.5) % 1 - 0.5)
        outside = np.maximum(0, apart / self._channel_cycles - candidate.width / 2)
        blur_variances = _BLUR_SHARE**2 * np.inner(multiples**2, widths**2)
        closeness = np.exp(-(outside**2) / (2 * blur_variances))
        multiples = multiples[closeness > _FAINTEST_SHARE]
        closeness = closeness[closeness > _FAINTEST_SHARE]
        powers = self._limiter().output_amplitudes(multiples) ** 2 * self._unit_power
        channels_filled = np.maximum(1, np.sqrt(np.inner(multiples**2, (widths - 1) ** 2)) / 2)
        shares = _POWER_MARGIN * closeness * powers / channels_filled / candidate.anchor_power
        return multiples[shares > _FAINTEST_SHARE], shares[shares > _FAINTEST_SHARE]

    def _wavefronts_of(self, multiples: Array) -> Array:
        """Returns each product's pairs, whose phases are Σ nᵢ φᵢ, as [product, pair]."""
        phases = np.inner(multiples, np.angle([parent.pairs for parent in self._parents]).T)
        return np.asarray(np.exp(1j * phases) / math.sqrt(phases.shape[1]))

    def _skirts_on(self, candidate: Candidate) -> list[Array]:
        """Returns the wavefronts of the parents whose skirts may reach into it."""
        wavefronts = []
        for parent in self._parents:
            apart = abs(parent.cycles - candidate.cycles) / self._channel_cycles
            is_beside = apart < (parent.width + candidate.width) / 2 + 0.25
            if is_beside and candidate.power < EDGE_SHARE * parent.power:
                wavefronts.append(parent.pairs)
        return wavefronts

    def _amplitude(self, emitter: Candidate) -> float:
        gain = _GAIN_BY_WIDTH.get(emitter.width, _MEAN_GAIN)
        return math.sqrt(emitter.power / gain / self._unit_power)

    def _limiter(self) -> LimiterModel:
        if self._model is None:
            outputs = np.array([self._amplitude(parent) for parent in self._parents])
            self._model = LimiterModel(outputs, self._clip_sigmas)
        return self._model

    def _note_possible_image(self, ghost: Candidate, multiples: Array) -> None:
        if sorted(multiples[multiples != 0].tolist()) != [-1, 2]:
            return
        weaker = self._parents[multiples.argmin()]
        is_weaker = multiples.argmin() > multiples.argmax()
        if is_weaker and ghost.power > _SYMMETRIC_SHARE * weaker.power:
            self.possible_images.append(weaker)
