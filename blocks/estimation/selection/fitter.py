"""Fits any hypothesis to one observation, with the weights that suit that hypothesis."""

import math

from blocks.core.arrays import Floats
from blocks.estimation.fit import starts
from blocks.estimation.fit.scoring import MOST_STEPS, Fit, solve
from blocks.estimation.model.unknowns import LOG_AMPLITUDE, Hypothesis
from blocks.estimation.selection.diagnosis import Diagnosis, diagnose
from blocks.estimation.selection.envelope import ANY_SIGNAL, SHAPED_SYMBOLS
from blocks.estimation.selection.observation import Assumptions, Observation
from blocks.estimation.weights.weights import Weights

PAPERS_MODEL = Hypothesis()
"""One Gaussian source on ideal elements, whose direction and SNR are unknown."""


class Fitter:
    """Serves one window.

    Several sources take the full weights, and so does one with an elevation. One source on the
    horizon takes the table's under the paper's model, and otherwise equal weights.
    """

    def __init__(self, observation: Observation, assumptions: Assumptions) -> None:
        self.observation = observation
        self.assumptions = assumptions
        self._antennas = observation.space.response_towards(observation.peaks)
        self.phase_error_rad = math.hypot(
            assumptions.phase_error_rad, self._antennas.measured_uncertainty_rad
        )
        """The standard error of each element's phase, from its calibration and its antenna."""
        self.named_kurtosis = -1.0 if assumptions.signal == "constant-envelope" else 0.0
        """The kurtosis that each source has until it is freed."""

    def lone_start(self, kurtosis: float) -> Floats:
        """Returns the parameters of one source, at the beam's best peak."""
        direction = self.observation.peaks[0, :-1]
        principal = self.observation.principal
        return starts.from_principal(principal, direction, kurtosis, self._antennas.gains)

    def solve(self, hypothesis: Hypothesis, start: Floats, most_steps: int = MOST_STEPS) -> Fit:
        """Returns the fit from the parameters `start`."""
        weights = self._weights_for(hypothesis, start)
        return solve(self.observation.space, hypothesis, start, weights, most_steps)

    def diagnose(self, fit: Fit) -> Diagnosis:
        """Returns the fit with its tests."""
        observation = self.observation
        prior = SHAPED_SYMBOLS if observation.waveform.is_shaped else ANY_SIGNAL
        is_envelope_known = self.assumptions.signal != "auto" and not fit.hypothesis.envelope
        return diagnose(fit, prior, observation.kurtosis, is_envelope_known, self.phase_error_rad)

    def _weights_for(self, hypothesis: Hypothesis, start: Floats) -> Weights:
        observation = self.observation
        if hypothesis.sources > 1 or observation.space.is_sky:
            assert observation.full_weights
            return observation.full_weights
        table = self.assumptions.table
        if table and hypothesis == PAPERS_MODEL:
            coordinate = start.item(LOG_AMPLITUDE - 1)
            snr = math.exp(2 * start.item(LOG_AMPLITUDE))
            return Weights(observation.pairs, table.weights(observation.space, coordinate, snr))
        return Weights(observation.pairs)
