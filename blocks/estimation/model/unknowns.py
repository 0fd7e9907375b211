"""The vector of parameters that a fit can solve for, and what is known of each beforehand.

    K log gains | K phase errors | a block for each source

A source's block is

    coordinates | log amplitude, kurtosis, log duty

The paper's unknown θ is the one coordinate, and its γ is the amplitude.
"""

import itertools
import math
from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats, Indices, Matrix
from blocks.kernels.jit import array_helper, helper

# These index a source's block from its end. They also index the whole vector, for its last source.
LOG_AMPLITUDE = -3
"""ln γ, where γ² is the SNR while the source is on."""
KURTOSIS = -2
"""The excess kurtosis, from 0 for a Gaussian source to −1 for a constant envelope."""
LOG_DUTY = -1
"""The logarithm of the share of the time for which it is on."""
SIGNAL_PARAMETERS = 3
"""The number of those, which do not depend on the source's direction."""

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


PAPERS_MODEL = Hypothesis()
"""One Gaussian source on ideal elements, whose direction and SNR are unknown."""


class Unknowns(NamedTuple):
    """The layout of the vector under one hypothesis, with sets of indices into it."""

    elements: int
    axes: int
    sources: int
    limits: Matrix
    """[LOW to PRIOR_PRECISION, parameter]."""
    free: Indices
    """The parameters that the fit solves for."""
    free_but_kurtoses: Indices
    """Those, less the kurtoses unless the duties are free too."""
    free_and_kurtoses: Indices
    """Those, with the kurtoses and the amplitudes whether or not they are free."""
    testable: Indices
    """The same, with the gains and phases too. The kurtoses come first, then the amplitudes, and
    the gains and phases last."""

    @property
    def block_starts(self) -> range:
        """The index of each source's first coordinate."""
        count = self.limits.shape[1]
        return range(2 * self.elements, count, (count - 2 * self.elements) // self.sources)

    @property
    def amplitudes(self) -> list[int]:
        """The index of each source's log amplitude."""
        return list(self.testable[self.sources : 2 * self.sources].tolist())

    def sources_in(self, parameters: Floats) -> Floats:
        """Returns a view of the sources' blocks, as [source, parameter]."""
        return parameters[2 * self.elements :].reshape(self.sources, -1)


@helper
def index_of(unknowns: Unknowns, source: int, place: int) -> int:
    """Returns the index of a place in a source's block. A negative one counts from its end."""
    block_size: int = (unknowns.limits.shape[1] - 2 * unknowns.elements) // unknowns.sources
    return 2 * unknowns.elements + source * block_size + place % block_size


@lru_cache(maxsize=1024)
def unknowns_of(hypothesis: Hypothesis, elements: int, axes: int, resolution: float) -> Unknowns:
    """Returns the layout for a `Space` of that many axes and that resolution."""
    block = [_Limits(low=-math.inf, high=math.inf, scale=resolution)] * axes
    block += [_KEYED_LOG_AMPLITUDE if hypothesis.duty else _LOG_AMPLITUDE, _KURTOSIS, _LOG_DUTY]
    limits = [_LOG_GAIN] * elements + [_PHASE_ERROR] * elements + block * hypothesis.sources

    gains = list(range(elements))
    phases = list(range(elements, 2 * elements))
    blocks = np.arange(2 * elements, len(limits)).reshape(hypothesis.sources, -1)
    amplitudes = blocks[:, LOG_AMPLITUDE].tolist()
    kurtoses = blocks[:, KURTOSIS].tolist()
    directions_and_duties = blocks[:, :LOG_AMPLITUDE].ravel().tolist()
    if hypothesis.duty:
        directions_and_duties += blocks[:, LOG_DUTY].tolist()
    errors = []
    if hypothesis.gains:
        errors += gains
    if hypothesis.phases:
        errors += phases

    but_kurtoses = directions_and_duties + (amplitudes if hypothesis.amplitude else []) + errors
    free = but_kurtoses + (kurtoses if hypothesis.envelope else [])
    of_sources = kurtoses + amplitudes + directions_and_duties
    return Unknowns(
        elements=elements,
        axes=axes,
        sources=hypothesis.sources,
        limits=np.array(limits, float).T.copy(),
        free=np.array(free, np.int64),
        free_but_kurtoses=np.array(free if hypothesis.duty else but_kurtoses, np.int64),
        free_and_kurtoses=np.array(of_sources + errors, np.int64),
        testable=np.array(of_sources + gains + phases, np.int64),
    )


class LoneUnknowns(NamedTuple):
    """The layouts of one steady source on the horizon, packed for compiled code to choose from."""

    limits: Matrix
    indices: Annotated[Array, "int64[:, :, ::1]"]
    """[hypothesis, set, 1 + parameter]: each of an `Unknowns`'s four sets, after its length."""


@lru_cache(maxsize=256)
def lone_unknowns_of(elements: int, resolution: float) -> LoneUnknowns:
    """Returns them with the kurtosis, the gains and the phases each free or not."""
    layouts = [
        unknowns_of(
            Hypothesis(envelope=envelope, gains=gains, phases=phases), elements, 1, resolution
        )
        for envelope, gains, phases in itertools.product((False, True), repeat=3)
    ]
    indices = np.zeros((len(layouts), 4, 1 + len(layouts[0].testable)), np.int64)
    for packed, layout in zip(indices, layouts, strict=True):
        for row, its_set in zip(packed, layout[-4:], strict=True):
            row[: 1 + len(its_set)] = len(its_set), *its_set
    return LoneUnknowns(layouts[0].limits, indices)


@array_helper
def unpacked(packed: LoneUnknowns, hypothesis: Hypothesis, elements: int) -> Unknowns:
    """Returns what `unknowns_of` does, for one of those hypotheses."""
    sets = packed.indices[4 * hypothesis.envelope + 2 * hypothesis.gains + hypothesis.phases]
    return Unknowns(
        elements=elements,
        axes=1,
        sources=1,
        limits=packed.limits,
        free=sets[0, 1 : 1 + sets[0, 0]],
        free_but_kurtoses=sets[1, 1 : 1 + sets[1, 0]],
        free_and_kurtoses=sets[2, 1 : 1 + sets[2, 0]],
        testable=sets[3, 1 : 1 + sets[3, 0]],
    )
