"""The one rule for whether two things are the same source: by band, direction, signature and time.

A survey's channels, tracks and emitters all ask `mismatch`. They differ only in their `Tolerance`,
which grows with how long ago the source was last heard. Two appearances match if

    |difference in direction| ≤ leeway + half_widths × √(w₁² + w₂²),

where w is each one's 95% half-width, and if their bands overlap or lie near enough. Where
a bearing means little, as on an uncalibrated array, the spatial signatures stand in for it.
"""

import math
from typing import NamedTuple

import msgspec
import numpy as np

from blocks.core.arrays import Array
from blocks.core.budget import WIDEST_DEG
from blocks.core.detection import Detection
from blocks.core.geometry import wrap_180
from blocks.places.azimuths import ONE_SPOT_M
from blocks.places.corrections import LARGEST_CORRECTION_DEG
from blocks.places.geodesy import Position, between

UNCUT_WIDTH_HZ = 1e3
"""Stands in for the width of a source in a stream that was not cut into channels."""

_LEAST_OVERLAP = 0.1  # of the narrower band, since neighbouring channels touch and are not one
_SNR_SCALE_DB = 20.0  # so a change of 4 dB weighs as much as about a degree
_DRIFT_ERROR_DEG = 2.0  # so that, after a pause, a source that stood still is the likelier
_NEAREST_RANGE_M = 300.0  # no emitter is taken to be nearer to a station that moves
_VAGUE_DEG = 45.0  # with so wide an interval, the signature says more than the bearing
_STEADY_RAD = 0.05  # a half-width of noise, as a phase across the array, that fading exceeds
_RAMP_RMS = 1 / 3  # the rms of phases that rise evenly by one radian across a few elements


class Signature(NamedTuple):
    """A spatial signature, with what says whether another can be compared with it."""

    values: Array
    """[element], as in `Detection`."""
    noise_deg: float
    """The 95% half-width that noise alone gives to the bearing that follows from it."""
    deg_per_phase_rad: float
    is_steady: bool
    """Whether it is known to have stood still within its window."""
    is_fading: bool
    tuning: object
    """The same for as long as the radio's own phases stay as they are."""
    calibration: int
    """The same for as long as the array's model does."""

    @classmethod
    def of(cls, detection: Detection, tuning: object = None, calibration: int = 0) -> "Signature":
        budget = detection.budget
        noise_deg, deg_per_rad = budget.sampling_deg, detection.deg_per_phase_rad
        is_steady = noise_deg < _STEADY_RAD * deg_per_rad
        is_fading = "fading" in budget.flags
        return cls(
            detection.signature, noise_deg, deg_per_rad, is_steady, is_fading, tuning, calibration
        )


class Appearance(msgspec.Struct, frozen=True, gc=False):
    """How a source looked at one time."""

    centre_hz: float
    """Its frequency, or its offset where that is not known."""
    bandwidth_hz: float
    bearing_deg: float
    ci95_deg: float
    """It is 180° where the array was not calibrated."""
    elevation_deg: float = 0.0
    elevation_ci95_deg: float = WIDEST_DEG
    snr_db: float | None = None
    azimuth_deg: float | None = None
    station: str | None = None
    position: Position | None = None
    """The station's."""
    signature: Signature | None = None

    @classmethod
    def of(
        cls,
        detection: Detection,
        ci95_deg: float,
        turn_deg: float = 0.0,
        signature: Signature | None = None,
    ) -> "Appearance":
        """Returns a detection's, with that half-width, and with a turn added to its bearing."""
        passband = detection.passband
        return cls(
            centre_hz=passband.centre_hz if passband else 0.0,
            bandwidth_hz=passband.bandwidth_hz if passband else UNCUT_WIDTH_HZ,
            bearing_deg=detection.bearing_deg + turn_deg,
            ci95_deg=ci95_deg,
            elevation_deg=detection.elevation_deg or 0.0,
            elevation_ci95_deg=detection.budget.elevation_ci95_deg or WIDEST_DEG,
            snr_db=detection.snr_db,
            signature=signature,
        )


class Tolerance(NamedTuple):
    """How far apart two appearances of one source may be."""

    leeway_deg: float
    half_widths: float
    gap_hz: float = 0.0
    """The room that may lie between their bands. With 0 they must overlap."""
    width_ratio: float = math.inf
    """Of the wider band to the narrower."""
    trusts_drift: bool = False
    """Whether a source is likelier to have gone on as it was moving than to have stood still."""


def mismatch(
    new: Appearance,
    known: Appearance,
    tolerance: Tolerance,
    drift_deg: float = 0.0,
    slack_deg: float = 0.0,
) -> float | None:
    """Returns None if they cannot be one source, and otherwise a cost: the lower, the likelier.

    `drift_deg` is how far the known one has turned since, if it has kept its rate. `slack_deg`
    admits a further difference in direction, and leaves the cost as it is.
    """
    band_cost = _band_cost(new, known, tolerance)
    if band_cost is None:
        return None
    cost = _direction_cost(new, known, tolerance, drift_deg, slack_deg)
    if new.signature and known.signature and new.signature.tuning == known.signature.tuning:
        can_tell = new.signature.is_steady or known.signature.is_steady
        can_tell = can_tell and not (new.signature.is_fading or known.signature.is_fading)
        if max(new.ci95_deg, known.ci95_deg) >= (_VAGUE_DEG if can_tell else WIDEST_DEG):
            cost = _signature_cost(new.signature, known.signature, tolerance, slack_deg)
        elif new.signature.calibration != known.signature.calibration:  # they may have jumped
            costs = [cost, _signature_cost(new.signature, known.signature, tolerance, slack_deg)]
            cost = min((each for each in costs if each is not None), default=None)
    if cost is None:
        return None
    if new.snr_db is not None and known.snr_db is not None:
        cost += ((new.snr_db - known.snr_db) / _SNR_SCALE_DB) ** 2
    return band_cost + cost


def is_same_source(one: Appearance, other: Appearance, tolerance: Tolerance) -> bool:
    return mismatch(one, other, tolerance) is not None


def separation_deg(new: Appearance, known: Appearance) -> float:
    """Returns the difference in direction, as `mismatch` takes it for a source at rest."""
    return min(abs(turn) for turn in _turns_deg(new, known, _moved_m(new, known)))


def _band_cost(new: Appearance, known: Appearance, tolerance: Tolerance) -> float | None:
    narrow_hz = min(new.bandwidth_hz, known.bandwidth_hz)
    wide_hz = max(new.bandwidth_hz, known.bandwidth_hz)
    apart_hz = abs(new.centre_hz - known.centre_hz)
    gap_hz = apart_hz - (narrow_hz + wide_hz) / 2
    if gap_hz + _LEAST_OVERLAP * narrow_hz >= tolerance.gap_hz:
        return None
    if wide_hz > tolerance.width_ratio * narrow_hz:
        return None
    return (2 * apart_hz / wide_hz) ** 2


def _direction_cost(
    new: Appearance, known: Appearance, tolerance: Tolerance, drift_deg: float, slack_deg: float
) -> float | None:
    moved_m = _moved_m(new, known)
    if moved_m and new.station != known.station:
        return None
    at_rest_deg = drifted_deg = math.inf
    for turn_deg in _turns_deg(new, known, moved_m):
        at_rest_deg = min(at_rest_deg, abs(turn_deg))
        drifted_deg = min(drifted_deg, abs(wrap_180(turn_deg - drift_deg)))
    if not tolerance.trusts_drift:
        drifted_deg += _DRIFT_ERROR_DEG
    nearest_deg = min(at_rest_deg, drifted_deg)
    reach_deg = _reach_deg(tolerance, new.ci95_deg, known.ci95_deg)
    if nearest_deg > reach_deg + slack_deg + math.degrees(moved_m / _NEAREST_RANGE_M):
        return None
    rise_deg = abs(new.elevation_deg - known.elevation_deg)
    upward_reach_deg = _reach_deg(tolerance, new.elevation_ci95_deg, known.elevation_ci95_deg)
    if rise_deg > upward_reach_deg:
        return None
    miss_deg = min(drifted_deg, reach_deg) if tolerance.trusts_drift else nearest_deg
    return _cost_of(miss_deg, reach_deg) + (2 * rise_deg / upward_reach_deg) ** 2


def _signature_cost(
    new: Signature, known: Signature, tolerance: Tolerance, slack_deg: float
) -> float | None:
    """Returns the cost by signature.

    The rms difference of their phases counts as the turn of bearing that would give as much.
    """
    if len(new.values) != len(known.values):
        return None
    products = new.values * known.values.conj()
    weights = np.abs(products)
    if not weights.any():
        return None
    differences_rad = np.angle(products * products.sum().conj())
    rms_rad = math.sqrt(weights @ differences_rad**2 / weights.sum())
    apart_deg = rms_rad / _RAMP_RMS * new.deg_per_phase_rad
    # Noise moves K − 1 phases, of which a bearing shows only one.
    spread = math.sqrt(len(weights) - 1)
    reach_deg = _reach_deg(tolerance, spread * new.noise_deg, spread * known.noise_deg)
    return _cost_of(apart_deg, reach_deg) if apart_deg <= reach_deg + slack_deg else None


def _reach_deg(tolerance: Tolerance, one_ci95_deg: float, other_ci95_deg: float) -> float:
    widths_deg = math.hypot(one_ci95_deg, other_ci95_deg)
    return tolerance.leeway_deg + tolerance.half_widths * widths_deg + 1e-12


def _cost_of(miss_deg: float, reach_deg: float) -> float:
    """Returns a negative log-likelihood, so that of two that fit, the finer one wins."""
    return (2 * miss_deg / reach_deg) ** 2 + math.log(reach_deg)


def _moved_m(new: Appearance, known: Appearance) -> float:
    """Returns how far apart the two were heard from, or 0 if that is one spot."""
    if new.position is None or known.position is None or new.position == known.position:
        return 0.0
    _, distance_m = between(new.position, known.position)
    return distance_m if distance_m > ONE_SPOT_M else 0.0


def _turns_deg(new: Appearance, known: Appearance, moved_m: float) -> list[float]:
    """Returns each way to take the difference in direction.

    At one spot, an array that is turned keeps its azimuths, and one whose heading is corrected
    keeps its bearings.
    """
    by_bearing = wrap_180(new.bearing_deg - known.bearing_deg)
    if new.azimuth_deg is None or known.azimuth_deg is None:
        return [by_bearing]
    by_azimuth = wrap_180(new.azimuth_deg - known.azimuth_deg)
    if not moved_m and abs(wrap_180(by_azimuth - by_bearing)) < LARGEST_CORRECTION_DEG:
        return [by_azimuth, by_bearing]
    return [by_azimuth]
