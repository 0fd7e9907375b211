"""Groups observations by time and frequency, and gives each group its fixes.  Records → Fixes."""

import math
from collections.abc import Iterator

import msgspec
import numpy as np
from msgspec import UNSET, UnsetType

from blocks.core.arrays import Array, Floats
from blocks.core.site import DEFAULT_NAME
from blocks.core.times import iso_time
from blocks.core.warn import WarnOnce
from blocks.places.azimuths import Azimuths
from blocks.places.corrections import with_corrected_headings
from blocks.places.crossing import ELLIPSE_95
from blocks.places.fixes import PositionEstimate, find_fixes
from blocks.places.geodesy import position_of
from blocks.places.observations import (
    OBSERVATION,
    SAME_CHANNEL,
    Stations,
    bandwidths_hz_of,
    channels_of,
    groups_of,
    split,
    thinned,
)

MOST_OBSERVATIONS = 400_000
"""Bounds a locator's memory. Once it holds more, it thins them to half as many."""
_MOST_OF_A_STATION = 400  # in one span and channel: more add nothing to a fix
_FEWEST_OF_A_STATION = 25  # thinning to make room stops at this; empirical

REASONS = {
    "one_spot": "the bearings come from one spot: add a station, or move this one",
    "parallel": "the bearings are about parallel: add one from the side",
    "diverging": "the bearings do not meet: check each station's position and heading",
}


class Fix(msgspec.Struct, omit_defaults=True):
    """Where one emitter is. With no fix, the position is None and the flag is one of
    `REASONS`."""

    time: str | None
    frequency_hz: float | None
    latitude: float | None
    longitude: float | None
    major95_m: float | None
    minor95_m: float | None
    major_azimuth_deg: float | None
    stations: int
    bearings: int
    flags: list[str]
    true_latitude: float | None = None
    """This and the next two only from the synthetic hunt."""
    true_longitude: float | None = None
    miss_m: float | None = None
    last_time: str | UnsetType | None = UNSET
    """That of its newest bearing."""
    suspects: dict[str, float] | None = None
    """By station, the likeliest first: by how many degrees its heading would be too large."""

    @property
    def trouble(self) -> str | None:
        """Returns a message that says why it has no position, or whose heading to check."""
        where = f" at {self.frequency_hz / 1e6:.9g} MHz" if self.frequency_hz else ""
        if self.latitude is None:
            return f"no fix{where}, since {REASONS[self.flags[0]]}"
        if not self.suspects:
            return None
        whose = ", or else of ".join(
            f"{name!r}, which seems {abs(by_deg):.0f}° too {'small' if by_deg < 0 else 'large'}"
            for name, by_deg in self.suspects.items()
        )
        return f"the bearings{where} miss each other: check the heading of {whose}"


class Locator:
    """Holds observations in bounded memory, and turns them into fixes."""

    def __init__(self, span_s: float | None = None, is_live: bool = False) -> None:
        """Each span of time gets its own fixes, and with no `span_s` all time is one span. Live,
        the oldest observations go when thinning no longer makes room."""
        self.stations = Stations()
        self._span_s = span_s
        self._is_live = is_live
        self._batches: list[Array] = [np.zeros(0, OBSERVATION)]
        self._count = 0
        self._capacity = MOST_OBSERVATIONS
        self._warn = WarnOnce()

    @property
    def observations(self) -> Array:
        """All that it holds."""
        if len(self._batches) > 1:
            self._batches = [np.concatenate(self._batches)]
        return self._batches[0]

    def spans_of(self, observations: Array) -> Floats:
        """Returns the number of each one's span, counted from 1970, or NaN if it has no time."""
        if not self._span_s:
            return np.zeros(len(observations))
        return np.asarray(np.floor(observations["unix_s"] / self._span_s))

    def add(self, observations: Array) -> None:
        self._batches.append(observations)
        self._count += len(observations)
        if self._count > self._capacity:
            self._make_room()

    def take(self, spans: list[float] | None = None) -> Array:
        """Removes and returns those spans' observations, or all."""
        observations = self.observations
        if spans is None:
            is_taken = np.ones(len(observations), bool)
        else:
            is_taken = np.isin(self.spans_of(observations), spans)
        self._hold_only(observations[~is_taken])
        return np.asarray(observations[is_taken])

    def fixes(self, observations: Array) -> Iterator[Fix]:
        """Yields these observations' fixes in order of time, and then of frequency."""
        is_unnamed = np.array([name == DEFAULT_NAME for name in self.stations.names])
        observations = with_corrected_headings(observations)
        for span in split(observations, self.spans_of(observations)):
            for channel in split(span, channels_of(span)):
                yield from self._fixes_of_channel(channel, is_unnamed)

    @staticmethod
    def may_affect(observations: Array, fix: Fix) -> bool:
        """Returns whether any of them may be on the fix's channel, as one of no known frequency
        may."""
        apart_hz = np.abs(observations["frequency_hz"] - (fix.frequency_hz or math.nan))
        is_elsewhere = apart_hz > SAME_CHANNEL * bandwidths_hz_of(observations)
        return not is_elsewhere.all()

    def thin(self) -> None:
        """Leaves each station as many observations of each emitter as a fix can use."""
        self._thin_to(_MOST_OF_A_STATION)

    def _fixes_of_channel(self, observations: Array, is_unnamed: Array) -> Iterator[Fix]:
        """Yields the fixes of one span and channel, or else one `Fix` that says why it has none."""
        kept = thinned(observations, groups_of(observations["station"]), _MOST_OF_A_STATION)
        kept = kept[np.argsort(kept["unix_s"], kind="stable")]
        azimuths = Azimuths(kept, is_unnamed)
        estimates_or_reason = find_fixes(azimuths)
        self._warn_of_shared_spots(azimuths)
        if isinstance(estimates_or_reason, str):
            yield _fix_without_position(azimuths, np.ones(len(kept), bool), [estimates_or_reason])
            return
        for estimate in estimates_or_reason:
            yield _fix_at(estimate, azimuths, self.stations.names)

    def _warn_of_shared_spots(self, azimuths: Azimuths) -> None:
        """Warns where two names were merged into one station."""
        numbers, first_rows = np.unique(azimuths.observations["station"], return_index=True)
        names = self.stations.names
        first_number_of: dict[int, int] = {}
        for number, station in zip(numbers.astype(int), azimuths.station[first_rows], strict=True):
            first = first_number_of.setdefault(station, number)
            if names[first] != names[number]:
                both = f"{names[first]!r} and {names[number]!r}"
                self._warn(f"{both} stand at one spot, so they count as one station", kind=number)

    def _hold_only(self, observations: Array) -> None:
        self._batches = [observations]
        self._count = len(observations)

    def _thin_to(self, most: int) -> None:
        """Leaves at most so many observations of each span, channel and station."""
        observations = self.observations
        if len(observations):
            # Here a channel is just a frequency, rounded to half of its bandwidth.
            widths_hz = bandwidths_hz_of(observations)
            channels = np.round(observations["frequency_hz"] / widths_hz * 2) * widths_hz
            groups = groups_of(self.spans_of(observations), channels, observations["station"])
            observations = thinned(observations, groups, most)
        self._hold_only(observations)

    def _make_room(self) -> None:
        target = MOST_OBSERVATIONS // 2
        most = _MOST_OF_A_STATION
        while self._count > target and most >= _FEWEST_OF_A_STATION:
            self._thin_to(most)
            most //= 4
        if self._is_live and self._count > target:
            oldest_first = np.argsort(np.nan_to_num(self.observations["unix_s"]), kind="stable")
            self._hold_only(self.observations[oldest_first[-target:]])
        # If they could not be thinned enough, trying again soon would only cost time.
        self._capacity = max(MOST_OBSERVATIONS, 2 * self._count)


def _fix_without_position(azimuths: Azimuths, is_used: Array, flags: list[str]) -> Fix:
    """Returns a fix with the times, the median frequency and the counts of those observations."""
    observations = azimuths.observations[is_used]
    times_s = observations["unix_s"][np.isfinite(observations["unix_s"])]
    known_hz = np.sort(observations["frequency_hz"][np.isfinite(observations["frequency_hz"])])
    return Fix(
        time=_iso_time_of((times_s.min() + times_s.max()) / 2) if len(times_s) else None,
        frequency_hz=float(known_hz[len(known_hz) // 2]) if len(known_hz) else None,
        latitude=None,
        longitude=None,
        major95_m=None,
        minor95_m=None,
        major_azimuth_deg=None,
        stations=len(np.unique(azimuths.station[is_used])),
        bearings=round(observations["count"].sum()),
        flags=flags,
        last_time=_iso_time_of(times_s.max()) if len(times_s) else None,
        suspects={},
    )


def _fix_at(estimate: PositionEstimate, azimuths: Azimuths, names: list[str]) -> Fix:
    """Returns the estimate as a fix, with its 95% ellipse and the names of its suspects."""
    fix = _fix_without_position(azimuths, estimate.is_inlier, estimate.flags)
    fix.latitude, fix.longitude = position_of(estimate.point)
    variances, axes = np.linalg.eigh(estimate.covariance)
    fix.minor95_m, fix.major95_m = np.sqrt(ELLIPSE_95 * np.abs(variances)).tolist()
    major_east, major_north = axes[:, 1]
    fix.major_azimuth_deg = math.degrees(math.atan2(major_east, major_north)) % 180
    name_numbers = azimuths.observations["station"].astype(int)
    number_of = dict(zip(azimuths.station, name_numbers, strict=True))
    fix.suspects = {names[number_of[each.station]]: each.error_deg for each in estimate.suspects}
    return fix


def _iso_time_of(unix_s: float) -> str | None:
    """Returns the time as text, to the microsecond."""
    return iso_time(1000 * round(1e6 * unix_s))
