"""Pools the phases and delays that pilots at several bearings gave."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from blocks.calibration.delays import Delays
from blocks.core.arrays import Array, Floats

_SAME_DELAY_SAMPLES = 0.5  # by which pilots may differ, since their echoes move a delay a little
_LONG_DELAY_SAMPLES = 32  # the harmonics of a keyed carrier can pass for less
_LEAST_FREEDOM = 3  # with two pilots, Student's t would make every later interval useless
_ALIGNMENT_PASSES = 4  # of the pilots to their mean; empirical


class PooledPhases(NamedTuple):
    """One phase for each element, from several pilots."""

    phases_rad: Floats
    ci95_rad: Floats
    """Of each phase against element 0's."""
    disagreement_rad: float
    """The standard deviation of the pilots' phases about these."""
    site_error_rad: float
    """The 95% error of each phase that would tilt a wavefront as the pilots' were tilted."""


def pool(phases_rad: Floats, ci95_rad: Floats, slopes: Floats) -> PooledPhases:
    """Returns the mean of two or more pilots' phases, and how well they agree.

    Each argument is [pilot, element]. `slopes` are those of the pilot's own plane wave.
    """
    pilots, elements = phases_rad.shape
    mean, residuals_rad = _mean_and_residuals(phases_rad)
    freedom = (pilots - 1) * (elements - 1)
    disagreement_rad = math.sqrt(np.sum(residuals_rad**2) / freedom)

    # Echoes are smooth, so they tilt a wavefront more than independent errors of their size would.
    slope_norms = np.maximum(np.linalg.norm(slopes, axis=1), 1e-9)
    tilts_rad = (residuals_rad * slopes).sum(axis=1) / slope_norms
    tilt_ci95_rad = _student_95(pilots - 1) * math.sqrt(np.sum(tilts_rad**2) / (pilots - 1))

    scatter_rad = (residuals_rad - residuals_rad[:, :1]).std(axis=0, ddof=1)
    scatter_ci95_rad = _student_95(pilots - 1) * scatter_rad / math.sqrt(pilots)
    noise_ci95_rad = np.linalg.norm(ci95_rad, axis=0) / pilots
    return PooledPhases(
        phases_rad=np.angle(mean / mean[0]),
        ci95_rad=np.maximum(scatter_ci95_rad, noise_ci95_rad),
        disagreement_rad=disagreement_rad,
        site_error_rad=max(tilt_ci95_rad, _student_95(freedom) * disagreement_rad),
    )


def _mean_and_residuals(phases_rad: Floats) -> tuple[Array, Floats]:
    """Returns the mean phasors [element], and the phases about them [pilot, element].

    Each pilot's common phase is fitted. No one element is the reference, since its own echoes would
    enter all the others.
    """
    phasors = np.exp(1j * phases_rad)
    mean = phasors[0]
    for _ in range(_ALIGNMENT_PASSES):
        common_rad = np.angle((phasors * mean.conj()).sum(axis=1, keepdims=True))
        phasors = phasors * np.exp(-1j * common_rad)
        mean = np.exp(1j * np.angle(phasors.sum(axis=0)))
    residuals_rad = np.angle(phasors * mean.conj())
    return mean, residuals_rad - residuals_rad.mean(axis=1, keepdims=True)


def pooled_delays(measured: Sequence[Delays]) -> Delays | None:
    """Returns the inverse-variance mean of the pilots' delays. Fractions that may all be 0 are 0.

    Returns None if they disagree, lack an element, or are too vague to show any delay.
    """
    if not measured:
        return None
    samples = np.nan_to_num([each.samples for each in measured])  # [pilot, element]
    ci95 = np.array([each.ci95 for each in measured])
    weights = 1 / np.maximum(ci95, 1e-6) ** 2
    if not weights.any(axis=0).all():
        return None
    weights /= weights.sum(axis=0)
    mean = (weights * samples).sum(axis=0)
    if (np.abs(samples - mean) > _SAME_DELAY_SAMPLES + 2 * ci95).any():
        return None
    noise_ci95 = np.linalg.norm(weights * np.nan_to_num(ci95, posinf=0), axis=0)
    scatter_ci95 = 2 * np.linalg.norm(weights * (samples - mean), axis=0)
    pooled = Delays(mean, np.maximum(noise_ci95, scatter_ci95))

    if pooled.sure.all():
        has_fractions = (np.abs(mean - mean.round()) > 2 * pooled.ci95 + 1e-9).any()
        return pooled if has_fractions else pooled._replace(samples=mean.round())
    # A long delay must be taken out, even if its last sample is not known.
    is_long = np.abs(mean) > pooled.ci95 + _LONG_DELAY_SAMPLES
    if not is_long.any():
        return None
    return pooled._replace(samples=np.where(is_long | pooled.sure, mean.round(), 0))


def _student_95(freedom: int) -> float:
    """Returns the two-sided 95% point of Student's t."""
    return float(stdtrit(max(_LEAST_FREEDOM, freedom), 0.975))
