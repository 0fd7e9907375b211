"""Are the elements still in step? From neighbouring elements' correlation at three lags."""

import math
from typing import NamedTuple

import numpy as np

from blocks.calibration.delays import centred
from blocks.core.arrays import Array, Floats

_PARTS = 16
_HEARD_SIGMAS = 4.0
_SLIP_SIGMAS = 6.0
_FALLEN = 0.5
_OFF_PEAK = 0.2  # of the peak's other slope: on a parabola, three quarters of a sample


class Agreement(NamedTuple):
    """Says how well each element agrees with the next, and the last with the first."""

    sizes: Floats
    sigmas: Floats
    off_peak: Array
    """Whether they clearly agree better a sample apart."""

    @property
    def heard(self) -> Array:
        return np.asarray(self.sizes > _HEARD_SIGMAS * self.sigmas)


def agreement_of(signs: Array) -> Agreement:
    """`signs` are truth values as [element, time, I/Q]."""
    ours = centred(signs)
    theirs = np.roll(ours, -1, axis=0)
    length = (signs.shape[1] - 2) // _PARTS
    parts = ours[:, 1:][:, : _PARTS * length].reshape(len(ours), _PARTS, -1)
    lagged = (
        np.array(
            [
                np.vecdot(parts, theirs[:, lag:][:, : _PARTS * length].reshape(parts.shape))
                for lag in range(3)
            ]
        )
        / length
    )
    means = lagged.mean(axis=2, keepdims=True)
    early, on_time, late = (lagged * np.exp(-1j * np.angle(means))).real
    rises = np.where(np.abs(means[0]) > np.abs(means[2]), early, late) - on_time
    falls = on_time - np.where(np.abs(means[0]) > np.abs(means[2]), late, early)
    excess = rises - _OFF_PEAK * np.abs(falls.mean(axis=1, keepdims=True))
    root = math.sqrt(_PARTS - 1)
    across = (
        lagged[1] * np.exp(-1j * np.angle(means[1]))
    ).imag  # which a keyed source leaves alone
    return Agreement(
        sizes=np.abs(means[1, :, 0]),
        sigmas=np.maximum(across.std(axis=1) / root, 0.1 / math.sqrt(signs.shape[1])),
        off_peak=excess.mean(axis=1) > _SLIP_SIGMAS * excess.std(axis=1) / root + 1e-3,
    )


def has_fallen(before: Agreement | None, now: Agreement) -> bool:
    """A source that stops lowers every pair, and an element that slips only its own two."""
    if before is None:
        return False
    fell = (now.sizes < _FALLEN * before.sizes) & (before.sizes > 2 * _SLIP_SIGMAS * now.sigmas)
    return bool(fell.any() and ((now.heard & ~fell).any() or len(fell) == 2))
