"""The vector of parameters that a fit can solve for, and what is known of each beforehand.

    K log gains | K phase errors | a block for each source

A source's block is

    coordinates | [an echo's coordinates, Re ratio, Im ratio] | log amplitude, kurtosis, log duty

The paper's unknown θ is the one coordinate, and its γ is the amplitude.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats

# These index a source's block from its end. They also index the whole vector, for its last source.
LOG_AMPLITUDE = -3
"""ln γ, where γ² is the SNR while the source is on."""
KURTOSIS = -2
"""The excess kurtosis, from 0 for a Gaussian source to −1 for a constant envelope."""
LOG_DUTY = -1
"""The logarithm of the share of the time for which it is on."""
SIGNAL_PARAMETERS = 3
"""The number of those, which do not depend on the source's path."""

HIGHEST_SNR = 1e4
"""The highest that is fitted. Above it, too few signs differ between elements to tell."""


class _Limits(NamedTuple):
    """What is known of one parameter before any data."""

    low: float
    high: float
    scale: float
    """The change over which the model is about linear, and so the longest step of a fit."""
    prior_mean: float = 0.0
    prior_precision: float = 0.0
    """One over the variance of a weak prior, which settles only what the data leave open."""


LOW, HIGH, SCALE, PRIOR_MEAN, PRIOR_PRECISION = range(5)
"""The rows of `Unknowns.limits`, which are the fields of `_Limits`."""

_LOG_GAIN = _Limits(low=-3, high=3, scale=0.5, prior_precision=4)
_PHASE_ERROR = _Limits(low=-math.inf, high=math.inf, scale=0.5, prior_precision=1)
_ECHO_RATIO = _Limits(low=-3, high=3, scale=0.3)
_LOG_AMPLITUDE = _Limits(low=math.log(1e-3), high=math.log(HIGHEST_SNR) / 2, scale=0.7)
# Keying and a lower SNR lower the statistics alike, so a keyed source's amplitude needs a prior.
_KEYED_LOG_AMPLITUDE = _LOG_AMPLITUDE._replace(prior_mean=math.log(2), prior_precision=1)
_KURTOSIS = _Limits(low=-1, high=0, scale=0.7, prior_mean=-0.5, prior_precision=2)
_LOG_DUTY = _Limits(low=math.log(0.005), high=0, scale=0.7)


class Hypothesis(NamedTuple):
    """How many sources there are, and which parameters are free. The coordinates always are.

    The default is the paper's model, with the SNR unknown.
    """

    sources: int = 1
    amplitude: bool = True
    envelope: bool = False
    """Whether the kurtoses are free."""
    duty: bool = False
    gains: bool = False
    phases: bool = False
    in_turns: bool = False
    """Whether keyed sources are never on together. Otherwise they overlap by chance."""
    echo: bool = False
    """Whether the one source also comes by a second path."""

    @property
    def has_errors(self) -> bool:
        """Whether the elements' gains or phases are free."""
        return self.gains or self.phases


class Unknowns(NamedTuple):
    """The layout of the vector under one hypothesis, with sets of indices into it."""

    elements: int
    axes: int
    limits: Floats
    """[LOW to PRIOR_PRECISION, parameter]."""
    block_starts: list[int]
    """The index of each source's first coordinate."""
    amplitudes: list[int]
    """The index of each source's log amplitude."""
    kurtoses: list[int]
    """The index of each source's kurtosis."""
    free: Array
    """The parameters that the fit solves for."""
    free_but_kurtoses: Array
    """Those, less the kurtoses unless the duties are free too."""
    free_and_kurtoses: Array
    """Those, with the kurtoses and the amplitudes whether or not they are free."""
    testable: Array
    """The same, with the gains and phases too. The kurtoses come first, and those two last."""

    def with_antenna_gains(self, gains: list[float]) -> "Unknowns":
        """Returns the layout with a looser prior on the phase of an antenna of low gain, which the
        same error in its response turns further."""
        limits = self.limits.copy()
        limits[PRIOR_PRECISION, self.elements : 2 * self.elements] *= np.square(gains)
        return self._replace(limits=limits)

    def sources_in(self, parameters: Floats) -> Floats:
        """Returns a view of the sources' blocks, as [source, parameter]."""
        return parameters[2 * self.elements :].reshape(len(self.block_starts), -1)


@lru_cache(maxsize=1024)
def unknowns_of(hypothesis: Hypothesis, elements: int, axes: int, resolution: float) -> Unknowns:
    """Returns the layout for a `Space` of that many axes and that resolution."""
    direction = [_Limits(low=-math.inf, high=math.inf, scale=resolution)] * axes
    block = list(direction)
    if hypothesis.echo:
        block += [*direction, _ECHO_RATIO, _ECHO_RATIO]
    block += [_KEYED_LOG_AMPLITUDE if hypothesis.duty else _LOG_AMPLITUDE, _KURTOSIS, _LOG_DUTY]
    limits = [_LOG_GAIN] * elements + [_PHASE_ERROR] * elements + block * hypothesis.sources

    gains = list(range(elements))
    phases = list(range(elements, 2 * elements))
    blocks = np.arange(2 * elements, len(limits)).reshape(hypothesis.sources, -1)
    amplitudes = blocks[:, LOG_AMPLITUDE].tolist()
    kurtoses = blocks[:, KURTOSIS].tolist()
    paths_and_duties = blocks[:, :LOG_AMPLITUDE].ravel().tolist()
    if hypothesis.duty:
        paths_and_duties += blocks[:, LOG_DUTY].tolist()
    errors = []
    if hypothesis.gains:
        errors += gains
    if hypothesis.phases:
        errors += phases

    but_kurtoses = paths_and_duties + (amplitudes if hypothesis.amplitude else []) + errors
    free = but_kurtoses + (kurtoses if hypothesis.envelope else [])
    of_sources = kurtoses + amplitudes + paths_and_duties
    return Unknowns(
        elements=elements,
        axes=axes,
        limits=np.array(limits, float).T.copy(),
        block_starts=blocks[:, 0].tolist(),
        amplitudes=amplitudes,
        kurtoses=kurtoses,
        free=np.array(free, np.int64),
        free_but_kurtoses=np.array(free if hypothesis.duty else but_kurtoses, np.int64),
        free_and_kurtoses=np.array(of_sources + errors, np.int64),
        testable=np.array(of_sources + gains + phases, np.int64),
    )
