"""Pools the phases and delays that pilots at several bearings gave."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from blocks.calibration.delays import Delays
from blocks.core.arrays import Floats

_SAME_DELAY = 0.5  # samples, between pilots, whose echoes move it a little
_LONG_DELAY = 32  # samples: the harmonics of a keyed carrier can pass for less
_LEAST_FREEDOM = 3  # with two pilots, Student's t would make every later interval useless


class Pooled(NamedTuple):
    phases_rad: Floats
    ci95_rad: Floats
    """Of each phase against element 0's."""
    disagreement_rad: float
    site_error_rad: float
    """The 95% error of each phase that would tilt a wavefront as the pilots' were tilted."""


def pool(phases_rad: Floats, ci95_rad: Floats, slopes: Floats) -> Pooled:
    """Each is [pilot, element]. `slopes` are those of the pilot's own plane wave."""
    pilots, elements = phases_rad.shape
    turns = np.exp(1j * phases_rad)
    mean = turns[0]
    for _ in range(4):  # no one element is the reference, since its own echoes would enter all
        turns = turns * np.exp(-1j * np.angle((turns * mean.conj()).sum(axis=1, keepdims=True)))
        mean = np.exp(1j * np.angle(turns.sum(axis=0)))
    misses = np.angle(turns * mean.conj())
    misses -= misses.mean(axis=1, keepdims=True)
    freedom = (pilots - 1) * (elements - 1)
    disagreement = math.sqrt(np.sum(misses**2) / freedom)
    # Echoes are smooth, so they tilt a wavefront more than independent errors of their size would.
    tilts = (misses * slopes).sum(axis=1) / np.maximum(np.linalg.norm(slopes, axis=1), 1e-9)
    by_tilt = _student(pilots - 1) * math.sqrt(np.sum(tilts**2) / (pilots - 1))
    scatter = (
        _student(pilots - 1) * (misses - misses[:, :1]).std(axis=0, ddof=1) / math.sqrt(pilots)
    )
    noise = np.linalg.norm(ci95_rad, axis=0) / pilots
    return Pooled(
        np.angle(mean / mean[0]),
        np.maximum(scatter, noise),
        disagreement,
        max(by_tilt, _student(freedom) * disagreement),
    )


def pooled_delays(measured: Sequence[Delays]) -> Delays | None:
    """Returns None if they disagree, lack an element, or are too vague to show any delay.

    Fractions that may all be 0 become 0.
    """
    if not measured:
        return None
    samples = np.nan_to_num([each.samples for each in measured])
    ci95 = np.array([each.ci95 for each in measured])
    weights = 1 / np.maximum(ci95, 1e-6) ** 2
    if not weights.any(axis=0).all():
        return None
    weights /= weights.sum(axis=0)
    mean = (weights * samples).sum(axis=0)
    if (np.abs(samples - mean) > _SAME_DELAY + 2 * ci95).any():
        return None
    noise = np.linalg.norm(weights * np.nan_to_num(ci95, posinf=0), axis=0)
    pooled = Delays(mean, np.maximum(noise, 2 * np.linalg.norm(weights * (samples - mean), axis=0)))
    if not pooled.sure.all():  # a long delay must go, even if its last sample is not known
        is_late = np.abs(mean) > pooled.ci95 + _LONG_DELAY
        kept = np.where(is_late | pooled.sure, mean.round(), 0)
        return pooled._replace(samples=kept) if is_late.any() else None
    has_fractions = (np.abs(mean - mean.round()) > 2 * pooled.ci95 + 1e-9).any()
    return pooled if has_fractions else pooled._replace(samples=mean.round())


def _student(freedom: int) -> float:
    return float(stdtrit(max(_LEAST_FREEDOM, freedom), 0.975))
