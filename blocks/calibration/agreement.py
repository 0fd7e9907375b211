"""Checks that the elements are still in step, from neighbours' correlation at three lags."""

import math
from typing import NamedTuple

import numpy as np

from blocks.calibration.delays import centred
from blocks.core.arrays import Array, Floats

_SEGMENTS = 16  # whose scatter gives the standard errors
_OFF_PEAK = 0.2  # of the peak's other slope: on a parabola, three quarters of a sample

# These are empirical.
_DETECTION_SIGMAS = 4.0  # a smaller correlation may be noise
_SLIP_SIGMAS = 6.0  # by which a sign of a slip must stand out
_LEAST_RISE = 1e-3  # and by so much correlation besides, for when there is no scatter
_FALLEN_SHARE = 0.5  # of its earlier size: below it, a correlation has fallen
_LEAST_SIGMA_SHARE = 0.1  # of 1 / √snapshots, which is about what noise alone would give


class Agreement(NamedTuple):
    """How well each element agrees with the next, and the last with the first. Each is [pair]."""

    magnitudes: Floats
    """Of the correlation at lag 0."""
    sigmas: Floats
    """Their standard errors."""
    off_peak: Array
    """Whether they clearly agree better a sample apart."""

    @property
    def heard(self) -> Array:
        """Whether each pair's correlation stands out of the noise."""
        return np.asarray(self.magnitudes > _DETECTION_SIGMAS * self.sigmas)


def agreement_of(signs: Array) -> Agreement:
    """Returns the agreement of signs, which are truth values as [element, time, I/Q]."""
    correlations = _neighbour_correlations(signs)
    means = correlations.mean(axis=2, keepdims=True)
    aligned = correlations * np.exp(-1j * np.angle(means))  # so that each mean is real
    early, on_time, late = aligned.real

    # In step, lag 0 is the peak. After a slip the correlation still rises to one side of it.
    is_early_higher = np.abs(means[0]) > np.abs(means[2])
    rises = np.where(is_early_higher, early, late) - on_time
    falls = on_time - np.where(is_early_higher, late, early)
    excess = rises - _OFF_PEAK * np.abs(falls.mean(axis=1, keepdims=True))

    # The noise is read in quadrature to the mean, which a keyed source leaves alone.
    noise = _standard_error(aligned[1].imag)
    return Agreement(
        magnitudes=np.abs(means[1, :, 0]),
        sigmas=np.maximum(noise, _LEAST_SIGMA_SHARE / math.sqrt(signs.shape[1])),
        off_peak=excess.mean(axis=1) > _SLIP_SIGMAS * _standard_error(excess) + _LEAST_RISE,
    )


def has_fallen(before: Agreement | None, now: Agreement) -> bool:
    """Returns whether some pairs' correlation has fallen as if an element had slipped.

    A source that stops lowers every pair, and an element that slips only its own two. With two
    elements, those are all the pairs.
    """
    if before is None:
        return False
    was_strong = before.magnitudes > 2 * _SLIP_SIGMAS * now.sigmas
    fell = was_strong & (now.magnitudes < _FALLEN_SHARE * before.magnitudes)
    others_remain = (now.heard & ~fell).any()
    return bool(fell.any() and (others_remain or len(fell) == 2))


def _neighbour_correlations(signs: Array) -> Array:
    """Returns each element's correlation with the next, as [lag −1/0/+1, pair, segment]."""
    values = centred(signs)
    neighbours = np.roll(values, -1, axis=0)
    length = (signs.shape[1] - 2) // _SEGMENTS

    def segments(series: Array, start: int) -> Array:
        return series[:, start : start + _SEGMENTS * length].reshape(len(series), _SEGMENTS, -1)

    reference = segments(values, 1)
    sums = [np.vecdot(reference, segments(neighbours, 1 + lag)) for lag in (-1, 0, 1)]
    return np.asarray(np.array(sums) / length)


def _standard_error(values: Floats) -> Floats:
    """Returns that of each pair's mean, from [pair, segment]."""
    return np.asarray(values.std(axis=1) / math.sqrt(_SEGMENTS - 1))
