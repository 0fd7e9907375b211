"""Fits any hypothesis to one observation, with the weights that suit that hypothesis."""

import math
from functools import cached_property
from typing import NamedTuple

from blocks.core.analysis import Signal
from blocks.core.arrays import Floats, Vector
from blocks.estimation.fit import starts
from blocks.estimation.fit.scoring import MOST_STEPS, Fit, solve, solve_lone
from blocks.estimation.model.manifold import MEASURED_UNCERTAINTY, Manifold, antennas_row
from blocks.estimation.model.unknowns import (
    LOG_AMPLITUDE,
    PAPERS_MODEL,
    Hypothesis,
    LoneUnknowns,
    unpacked,
)
from blocks.estimation.selection.diagnosis import Diagnosis, diagnose
from blocks.estimation.selection.envelope import ANY_SIGNAL, SHAPED_SYMBOLS, Kurtosis
from blocks.estimation.selection.observation import Assumptions, Observation
from blocks.estimation.statistics.pairs import Pairs
from blocks.estimation.weights.weights import TabledBeta, Weights
from blocks.kernels.borrowing import borrowed
from blocks.kernels.jit import helper, kernel


class Fitter:
    """Serves one window.

    Several sources take the full weights, and so does one with an elevation. One source on the
    horizon takes the table's under the paper's model, and otherwise equal weights.
    """

    def __init__(self, observation: Observation, assumptions: Assumptions) -> None:
        self.observation = observation
        self.assumptions = assumptions
        self.phase_error_rad = phase_error_towards(
            observation.space.manifold, observation.peaks.item(0), assumptions.phase_error_rad
        )
        self.named_kurtosis = named_kurtosis(assumptions.signal)

    def lone_start(self, kurtosis: float) -> Floats:
        """Returns the parameters of one source, at the beam's best peak."""
        observation = self.observation
        manifold = observation.space.manifold
        return starts.from_principal(
            manifold, observation.principal, observation.peaks[0], kurtosis
        )

    def solve(self, hypothesis: Hypothesis, start: Floats, most_steps: int = MOST_STEPS) -> Fit:
        """Returns the fit from the parameters `start`."""
        weights = self._weights_for(hypothesis)
        return solve(self.observation.space, hypothesis, start, weights, most_steps)

    def diagnose(self, fit: Fit) -> Diagnosis:
        """Returns the fit with its tests."""
        observation = self.observation
        prior = SHAPED_SYMBOLS if observation.waveform.is_shaped else ANY_SIGNAL
        is_named = self.assumptions.signal != "auto"
        return diagnose(fit, prior, observation.kurtosis, is_named, self.phase_error_rad)

    def fit(self, hypothesis: Hypothesis, start: Floats, most_steps: int) -> Diagnosis:
        return self.diagnose(self.solve(hypothesis, start, most_steps))

    def _weights_for(self, hypothesis: Hypothesis) -> Weights:
        observation = self.observation
        if hypothesis.sources > 1 or observation.space.is_sky:
            assert observation.full_weights
            return observation.full_weights
        return self._papers_weights if hypothesis == PAPERS_MODEL else Weights(observation.pairs)

    @cached_property
    def _papers_weights(self) -> Weights:
        observation = self.observation
        table = self.assumptions.table
        if table is None:
            return Weights(observation.pairs)
        start = self.lone_start(self.named_kurtosis)
        coordinate = start.item(LOG_AMPLITUDE - 1)
        snr = math.exp(2 * start.item(LOG_AMPLITUDE))
        return Weights(observation.pairs, table.weights(observation.space, coordinate, snr))


class LoneFitter(NamedTuple):
    """What a `Fitter` knows of one steady source on the horizon, in the form that kernels take."""

    manifold: Manifold
    layouts: LoneUnknowns
    pairs: Pairs
    beta: TabledBeta
    """The table's weights. It is empty if they do not hold."""
    prior: Vector
    kurtosis: Kurtosis
    is_signal_named: bool
    phase_error_rad: float


@kernel
def fit_lone(
    fitter: LoneFitter, hypothesis: Hypothesis, start: Vector, most_steps: int
) -> Diagnosis:
    """Does what `Fitter.fit` does, for a caller that is compiled too."""
    fitter = borrowed(fitter)
    unknowns = unpacked(fitter.layouts, hypothesis, len(fitter.pairs.offsets) // 2)
    beta = fitter.beta if hypothesis == PAPERS_MODEL else fitter.beta[:0]
    fit = solve_lone(fitter.manifold, hypothesis, unknowns, start, fitter.pairs, beta, most_steps)
    return diagnose(
        fit, fitter.prior, fitter.kurtosis, fitter.is_signal_named, fitter.phase_error_rad
    )


def named_kurtosis(signal: Signal) -> float:
    """Returns the kurtosis that each source has until it is freed."""
    return -1.0 if signal == "constant-envelope" else 0.0


@helper
def phase_error_towards(manifold: Manifold, coordinate: float, calibration_rad: float) -> float:
    """Returns the standard error of each element's phase, from its calibration and its antenna."""
    of_antenna_rad = manifold.antennas[antennas_row(manifold, coordinate), MEASURED_UNCERTAINTY]
    return math.hypot(calibration_rad, of_antenna_rad)
