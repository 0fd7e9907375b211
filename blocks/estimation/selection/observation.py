"""What selection is given for one window, and what it gives back."""

from typing import NamedTuple

import msgspec
import numpy as np

from blocks.core.analysis import Signal
from blocks.core.arrays import Array, Floats, Vector
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import PAPERS_MODEL, Hypothesis
from blocks.estimation.selection.detection import USUAL_FALSE_ALARM
from blocks.estimation.selection.diagnosis import Diagnosis
from blocks.estimation.selection.envelope import Kurtosis
from blocks.estimation.selection.rivals import Rival
from blocks.estimation.selection.waveform.monitor import Waveform
from blocks.estimation.statistics.pairs import Pairs
from blocks.estimation.weights.full import FullWeights
from blocks.estimation.weights.table import Table


class Observation(msgspec.Struct, frozen=True, gc=False):
    """What one window shows before any fit."""

    space: Space
    pairs: Pairs
    principal: Array
    """The `principal_vector` of those statistics."""
    peaks: Floats
    """The plane waves that are near it, as `peaks_of` returns them."""
    is_steady: bool
    """Whether it is about as strong in every sub-window."""
    waveform: Waveform
    kurtosis: Kurtosis
    """What the signs say of it, if there are only two elements."""
    full_weights: FullWeights | None = None
    """They are made only where there may be several sources, or an elevation."""
    plain_sources: int = 1
    """The number of sources that the eigenvalues show beyond any question."""

    def is_keyed(self, sources: int) -> bool:
        """Returns whether so many sources must be keyed. The signs' test holds only for one."""
        return self.waveform.is_keyed if sources == 1 else not self.is_steady


class WarmStart(NamedTuple):
    """The fit of a steady carrier, which the next window may well share."""

    hypothesis: Hypothesis
    elements: int
    parameters: Vector
    """Empty if there is no such fit."""


COLD_START = WarmStart(PAPERS_MODEL, 0, np.zeros(0))


class Assumptions(msgspec.Struct, frozen=True, gc=False):
    """What is known from outside the window. The defaults are for one source."""

    signal: Signal
    phase_error_rad: float = 0.0
    """The standard error of each element's calibrated phase."""
    table: Table | None = None
    """The optimal weights of the paper's model, if they hold for these elements and this signal."""
    warm_start: WarmStart = COLD_START
    """That of the window before."""
    most_sources: int = 1
    is_count_known: bool = False
    """Whether the user has said that there are that many."""
    false_alarm: float = USUAL_FALSE_ALARM
    """The rate at which noise may add a source."""


class Selection(msgspec.Struct, frozen=True, gc=False):
    """The model that was chosen for an observation."""

    observation: Observation
    assumptions: Assumptions
    diagnosis: Diagnosis
    """Its fit, and the tests of that."""
    rivals: list[Rival]
    is_duty_measured: bool
    """Whether the statistics' shape shows the duties, and with them the SNRs while on."""

    @property
    def sources(self) -> int:
        return self.diagnosis.fit.hypothesis.sources
