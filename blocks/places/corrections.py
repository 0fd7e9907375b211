"""A station whose heading changes at one spot was either turned, or had its heading corrected.

An emitter that it heard before and after tells which. A turn leaves the azimuth as it was, and a
correction moves it by as much as the heading.
"""

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.places.observations import channels_of, groups_of, split

LARGEST_CORRECTION_DEG = 30.0
"""With nothing else to go by, more is taken for a turn."""
# More headings come from a compass or a turntable.
_MOST_HEADINGS = 8
_LEEWAY_DEG = 1.0


def with_corrected_headings(observations: Array) -> Array:
    """Returns each station's azimuths as they would be under its newest heading."""
    dated = np.flatnonzero(np.isfinite(observations["heading_deg"] + observations["unix_s"]))
    stations = observations["station"][dated]
    if groups_of(stations, observations["heading_deg"][dated]).max(initial=-1) < len({*stations}):
        return observations
    observations = observations.copy()
    channels_hz = channels_of(observations)
    for rows in split(dated, stations):
        own = observations[rows]
        headings_deg = np.unique(own["heading_deg"])
        if (
            np.ptp(own["latitude"])
            or np.ptp(own["longitude"])
            or headings_deg[_MOST_HEADINGS:].size
        ):
            continue
        newest_deg = own["heading_deg"][own["unix_s"].argmax()]
        now = rows[own["heading_deg"] == newest_deg]
        for heading_deg in headings_deg[headings_deg != newest_deg]:
            then = rows[own["heading_deg"] == heading_deg]
            change_deg = float(_wrapped(newest_deg - heading_deg))
            votes = _votes_for_a_correction(observations, channels_hz, then, now, change_deg)
            if votes > 0:
                observations["azimuth_deg"][then] += change_deg
                observations["mirror_deg"][then] += change_deg
            elif votes == 0 and abs(change_deg) < LARGEST_CORRECTION_DEG:  # it may be either
                widths_deg = observations["whole_deg"]
                widths_deg[then] = np.hypot(widths_deg[then], change_deg)
    return observations


def _votes_for_a_correction(
    observations: Array, channels_hz: Floats, then: Array, now: Array, change_deg: float
) -> int:
    """Each channel that both sets of rows heard may vote, and those for a turn count against."""
    votes = 0
    channels_hz = np.nan_to_num(channels_hz)
    for channel_hz in np.intersect1d(channels_hz[then], channels_hz[now]):
        before, after = (
            observations[rows[channels_hz[rows] == channel_hz]] for rows in (then, now)
        )
        moved_deg = _usual_deg(after["azimuth_deg"]) - _usual_deg(before["azimuth_deg"])
        if_turned, if_corrected = np.abs(_wrapped(moved_deg - np.array([0, change_deg])))
        reach_deg = _LEEWAY_DEG + np.hypot(*(np.median(e["own_deg"]) for e in (before, after)))
        if min(if_turned, if_corrected) < reach_deg:
            votes += 1 if if_corrected < if_turned else -1
    return votes


def _usual_deg(azimuths_deg: Floats) -> float:
    mean_deg = np.angle(np.exp(1j * np.radians(azimuths_deg)).sum(), deg=True)
    return float(mean_deg + np.median(_wrapped(azimuths_deg - mean_deg)))


def _wrapped(angles_deg: Floats) -> Floats:
    return (angles_deg + 180) % 360 - 180
