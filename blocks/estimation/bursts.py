"""A source that is on in only some parts of the window is measured in those parts."""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation.detection import detector_for, examine
from blocks.estimation.pairs import Pairs, folded_product
from blocks.theory.geometry import Array

# A part is on if it stands out of the noise, and holds enough of the source to be worth its noise.
_ON_SIGMAS, _ON_SHARE = 2.5, 0.3
_OWN_SCATTER_PARTS = 5  # with fewer, their own scatter has too little freedom to stand alone
_SILENCE_FALSE_ALARM = 1e-3


class Burst(NamedTuple):
    pairs: Pairs
    span: range
    """From the first snapshot of the first part that is on, to the last of the last."""


def focus(counts: Array, edges: Array, whole: Pairs) -> Burst:
    """The parts that are on; or all, if the rest hold a source too."""
    sizes = np.diff(edges)
    on = _parts_on(whole, sizes)
    everywhere = Burst(whole.without_swing(), range(int(edges[-1])))
    if on.all():
        return everywhere
    silence, silence_detected = _of(counts, sizes, ~on)
    if silence_detected:
        return everywhere
    heard = _of(counts, sizes, on)[0].without_swing()
    if heard.parts < _OWN_SCATTER_PARTS:
        noise = silence.deviations * math.sqrt(silence.snapshots / heard.snapshots)
        # A short burst near 0 Hz has a mean of its own, which mixes with the offsets.
        offsets, own = silence.biases, heard.biases - (1 - heard.strength) * silence.biases
        mixed = folded_product(offsets + own) - folded_product(offsets) - folded_product(own)
        heard = heard._replace(deviations=np.c_[heard.deviations, noise, mixed])
    first, last = np.flatnonzero(on)[[0, -1]]
    return Burst(heard, range(int(edges[first]), int(edges[last + 1])))


def _parts_on(whole: Pairs, sizes: Array) -> Array:
    roots = np.sqrt(sizes / whole.snapshots)
    # Each part's covariances, scaled so that their noise is that of the window's
    scaled = whole.deviations * math.sqrt(whole.parts - 1) + np.outer(whole.covariances, roots)
    powers, shapes = np.linalg.eigh(scaled.T @ scaled)
    along = shapes[:, -1] * math.sqrt(powers[-1])
    along *= np.sign(along[np.abs(along).argmax()])
    noise = math.sqrt(max(0.0, powers[:-1].sum()) / ((whole.parts - 1) * (len(scaled) - 1)))
    strengths = along / roots
    on = (strengths > _ON_SHARE * strengths.max()) & (along > _ON_SIGMAS * noise)
    on[along.argmax()] = True
    return np.asarray(on)


def _of(counts: Array, sizes: Array, chosen: Array) -> tuple[Pairs, bool]:
    """The covariances of these parts alone, and whether they hold a source."""
    detector = detector_for(math.isqrt(counts.shape[1]), int(chosen.sum()), _SILENCE_FALSE_ALARM)
    seen = examine(counts[chosen], np.append(0, sizes[chosen].cumsum()), detector)
    return seen.pairs, seen.detected
