"""What a fit can solve for, as one vector, and what is known of each entry beforehand.

The vector holds each element's log gain, then each element's phase error, and then a block for
each source. A block holds the source's coordinates, then those of any echo with the real and
imaginary parts of its ratio, and last the three entries that are named below.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats

LOG_AMPLITUDE, KURTOSIS, LOG_DUTY = -3, -2, -1
"""The amplitude is the root of the SNR while the source is on, which is for its duty. The excess
kurtosis runs from 0, for a Gaussian source, to −1, for a constant envelope."""

LOW, HIGH, STRIDE, USUAL, PRECISION = range(5)
"""The rows of `Unknowns.limits`. The model is about linear over a stride. The usual value and its
precision are a weak prior, which settles only what the data leave open."""

HIGHEST_SNR = 1e4  # above it, too few signs differ to tell
_GAIN = (-3, 3, 0.5, 0, 4)
_PHASE = (-np.inf, np.inf, 0.5, 0, 1)
_ECHO_RATIO = (-3, 3, 0.3, 0, 0)
_AMPLITUDE = (math.log(1e-3), math.log(HIGHEST_SNR) / 2, 0.7, 0, 0)
# Keying and a lower SNR lower the covariances alike, so the data may hardly part them.
_KEYED_AMPLITUDE = (*_AMPLITUDE[:3], math.log(2), 1)
_KURTOSIS = (-1, 0, 0.7, -0.5, 2)
_DUTY = (math.log(0.005), 0, 0.7, 0, 0)


class Hypothesis(NamedTuple):
    """Says how many sources there are, and which unknowns are free. The default is the paper's."""

    sources: int = 1
    amplitude: bool = True
    envelope: bool = False
    duty: bool = False
    gains: bool = False
    phases: bool = False
    in_turns: bool = False
    """Whether keyed sources are never on together. Otherwise they overlap by chance."""
    echo: bool = False
    """Whether the one source also comes by a second path."""

    @property
    def has_errors(self) -> bool:
        """Tells whether the elements' gains or phases are free."""
        return self.gains or self.phases


class Unknowns(NamedTuple):
    """Says where each unknown lies in the vector."""

    elements: int
    axes: int
    limits: Floats
    free: Array
    starts: list[int]
    """Where each source's block begins."""
    kurtoses: list[int]
    but_kurtoses: Array
    """The free unknowns, less the kurtoses unless the duties are free too."""
    with_kurtoses: Array
    """The free unknowns, with the kurtoses and amplitudes even if those are not."""
    every: Array
    """The same with the gains and phases too. The kurtoses come first, and those two last."""

    def weighted(self, gains: list[float]) -> "Unknowns":
        """The same error in an antenna's response turns its phase further, the lower its gain."""
        limits = self.limits.copy()
        limits[PRECISION, self.elements : 2 * self.elements] *= np.square(gains)
        return self._replace(limits=limits)

    def sources_in(self, values: Floats) -> Floats:
        """Gives a view of the blocks, as [source, unknown]."""
        return values[2 * self.elements :].reshape(len(self.starts), -1)


@lru_cache(maxsize=1024)
def unknowns_of(hypothesis: Hypothesis, elements: int, axes: int, stride: float) -> Unknowns:
    direction: list[tuple[float, ...]] = [(-np.inf, np.inf, stride, 0, 0)] * axes
    block = [*direction, *[*direction, _ECHO_RATIO, _ECHO_RATIO] * hypothesis.echo]
    block += [_KEYED_AMPLITUDE if hypothesis.duty else _AMPLITUDE, _KURTOSIS, _DUTY]
    rows = [*[_GAIN] * elements, *[_PHASE] * elements, *block * hypothesis.sources]
    own = np.arange(2 * elements, len(rows)).reshape(hypothesis.sources, -1)
    amplitudes, kurtoses, duties = own[:, LOG_AMPLITUDE:].T.copy()
    paths = np.concatenate([own[:, :LOG_AMPLITUDE].ravel(), *[duties] * hypothesis.duty])
    gains, phases = np.arange(2 * elements).reshape(2, -1)
    errors = [*[gains] * hypothesis.gains, *[phases] * hypothesis.phases]
    but_kurtoses = np.concatenate([paths, *[amplitudes] * hypothesis.amplitude, *errors])
    free = np.concatenate([but_kurtoses, *[kurtoses] * hypothesis.envelope])
    return Unknowns(
        elements=elements,
        axes=axes,
        limits=np.array(rows, float).T.copy(),
        free=free,
        starts=own[:, 0].tolist(),
        kurtoses=kurtoses.tolist(),
        but_kurtoses=free if hypothesis.duty else but_kurtoses,
        with_kurtoses=np.concatenate([kurtoses, amplitudes, paths, *errors]),
        every=np.concatenate([kurtoses, amplitudes, paths, gains, phases]),
    )
