"""Says what would explain a lone source's poor fit."""

import math

import numpy as np

from blocks.estimation.budget.wavefront import element_errors
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.fit.search import peaks_of
from blocks.estimation.model.space import objection_to_elevation, space_of
from blocks.estimation.selection.diagnosis import MISFIT_SIGMAS, Diagnosis
from blocks.estimation.statistics.pairs import correlation_of

# The second eigenvalue's excess over the noise, as a share of the first's, that suggests a second
# source. A carrier's own distortion makes less.
_SECOND_SOURCE_SHARE = 0.02
# An elevation is suggested if it leaves under this share of the horizon's misfit. It is small,
# since on a few elements the sky fits any phases in part.
_UNEXPLAINED_SHARE = 0.03
# How far from 1 the length of a fitted direction may be, for it to be a real one.
_LENGTH_TOLERANCE = 0.02
# The rms of the phases' errors that suggests cables. An echo disturbs the gains about as much, so
# theirs must be under this share of it, or be lost in the noise.
_UNCALIBRATED_RAD = math.radians(10)
_EVEN_GAINS_SHARE = 0.3
_SOURCES = "the poor fit may be two emitters in one channel: drop --sources 1"
_ELEVATION = (
    "unless the array needs calibrating or there is an echo, the poor fit is a source off the "
    "horizon: try --elevation {}"
)
_CALIBRATION = (
    "the array seems to need calibrating, since its gains are even and its phases fit no "
    "direction: run `onebit-doa calibrate`, and check --array and the order of the cables"
)


def hint_for(diagnosis: Diagnosis, are_sources_counted: bool) -> str | None:
    """Returns a line of advice, or None if nothing that the user can do would explain it."""
    if diagnosis.residual.sigmas > MISFIT_SIGMAS and _has_second_eigenvalue(diagnosis.fit):
        return None if are_sources_counted else _SOURCES
    if diagnosis.phases.sigmas < MISFIT_SIGMAS:
        return None
    return _hint_of_elevation(diagnosis.fit) or _hint_of_calibration(diagnosis)


def _hint_of_calibration(diagnosis: Diagnosis) -> str | None:
    gains_rms, phases_rms_rad = element_errors(diagnosis.fit).reshape(2, -1).std(axis=1)
    are_gains_even = (
        diagnosis.gains.sigmas < MISFIT_SIGMAS or gains_rms < _EVEN_GAINS_SHARE * phases_rms_rad
    )
    return _CALIBRATION if are_gains_even and phases_rms_rad > _UNCALIBRATED_RAD else None


def _has_second_eigenvalue(fit: Fit) -> bool:
    eigenvalues = np.linalg.eigvalsh(correlation_of(fit.weights.pairs.covariances))
    second, first = eigenvalues[-2:] - eigenvalues[:-2].mean()
    return bool(second > _SECOND_SOURCE_SHARE * first)


def _hint_of_elevation(fit: Fit) -> str | None:
    geometry = fit.space.geometry
    if objection_to_elevation(geometry):
        return None
    sky = space_of(geometry, with_elevation=True)
    (wavefront,) = fit.prediction.incident
    peak = peaks_of(sky, wavefront)[0]
    length = float(np.linalg.norm(peak[:-1]))
    is_flat = sky.axes == 2  # it sees only the direction's shadow, which may be short
    is_real = length < 1 + _LENGTH_TOLERANCE and (is_flat or length > 1 - _LENGTH_TOLERANCE)
    misfit_on_the_horizon = peaks_of(fit.space, wavefront)[0, -1]
    if is_real and peak[-1] < _UNEXPLAINED_SHARE * misfit_on_the_horizon:
        return _ELEVATION.format("0:90" if is_flat else "-90:90")
    return None
