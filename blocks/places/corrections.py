"""Applies a correction of a station's heading to the azimuths that it measured earlier.

A station whose heading changes at one spot was either turned, or had its heading corrected. An
emitter that it received before and after tells which. A turn leaves that emitter's azimuth as it
was, and a correction moves it by as much as the heading.
"""

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import wrap_180
from blocks.places.observations import channels_of, groups_of, split

LARGEST_CORRECTION_DEG = 30.0
"""With nothing else to go by, a larger change of heading is taken for a turn."""
_MOST_HEADINGS = 8  # of one station: more come from a compass or a turntable
_LEEWAY_DEG = 1.0  # an azimuth may move by this beyond its intervals, and still vote; empirical


def with_corrected_headings(observations: Array) -> Array:
    """Returns the observations, with each station's azimuths as under its newest heading."""
    dated = np.flatnonzero(np.isfinite(observations["heading_deg"] + observations["unix_s"]))
    stations = observations["station"][dated]
    station_headings = groups_of(stations, observations["heading_deg"][dated]).max(initial=-1) + 1
    if station_headings <= len(set(stations)):  # no station has a second heading
        return observations
    observations = observations.copy()
    channels_hz = channels_of(observations)
    for rows in split(dated, stations):
        _correct_station(observations, channels_hz, rows)
    return observations


def _correct_station(observations: Array, channels_hz: Floats, rows: Array) -> None:
    """Corrects, in place, the `rows` of one station."""
    station = observations[rows]
    headings_deg = np.unique(station["heading_deg"])
    has_moved = np.ptp(station["latitude"]) or np.ptp(station["longitude"])
    if has_moved or len(headings_deg) > _MOST_HEADINGS:
        return
    newest_deg = station["heading_deg"][station["unix_s"].argmax()]
    new_rows = rows[station["heading_deg"] == newest_deg]
    for heading_deg in headings_deg[headings_deg != newest_deg]:
        old_rows = rows[station["heading_deg"] == heading_deg]
        change_deg = float(wrap_180(newest_deg - heading_deg))
        votes = _votes_for_a_correction(observations, channels_hz, old_rows, new_rows, change_deg)
        if votes > 0:
            observations["azimuth_deg"][old_rows] += change_deg
            observations["mirror_deg"][old_rows] += change_deg
        elif votes == 0 and abs(change_deg) < LARGEST_CORRECTION_DEG:
            # It may be either, so the intervals must cover both.
            ci95_deg = observations["azimuth_ci95_deg"]
            ci95_deg[old_rows] = np.hypot(ci95_deg[old_rows], change_deg)


def _votes_for_a_correction(
    observations: Array, channels_hz: Floats, old_rows: Array, new_rows: Array, change_deg: float
) -> int:
    """Returns how many channels show a correction, less how many show a turn.

    A channel may vote if it is in both sets of rows.
    """
    votes = 0
    channels_hz = np.nan_to_num(channels_hz)
    for channel_hz in np.intersect1d(channels_hz[old_rows], channels_hz[new_rows]):
        before = observations[old_rows[channels_hz[old_rows] == channel_hz]]
        after = observations[new_rows[channels_hz[new_rows] == channel_hz]]
        moved_deg = _median_deg(after["azimuth_deg"]) - _median_deg(before["azimuth_deg"])
        error_if_turned_deg = abs(wrap_180(moved_deg))
        error_if_corrected_deg = abs(wrap_180(moved_deg - change_deg))
        tolerance_deg = _LEEWAY_DEG + np.hypot(
            np.median(before["bearing_ci95_deg"]), np.median(after["bearing_ci95_deg"])
        )
        if min(error_if_turned_deg, error_if_corrected_deg) < tolerance_deg:
            votes += 1 if error_if_corrected_deg < error_if_turned_deg else -1
    return votes


def _median_deg(azimuths_deg: Floats) -> float:
    """Returns the median of the azimuths, unwrapped about their circular mean."""
    mean_deg = np.angle(np.exp(1j * np.radians(azimuths_deg)).sum(), deg=True)
    return float(mean_deg + np.median(wrap_180(azimuths_deg - mean_deg)))
