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
from blocks.places.corrections import with_corrected_headings
from blocks.places.crossing import ELLIPSE_95, Azimuths
from blocks.places.fixes import Found, find_fixes
from blocks.places.geodesy import position_of
from blocks.places.observations import (
    OBSERVATION,
    SAME_CHANNEL,
    Stations,
    channels_of,
    groups_of,
    split,
    thinned,
    widths_of,
)

MOST_OBSERVATIONS = 400_000
# In one group; more add nothing to a fix.
_MOST_OF_A_STATION = 400
_FEWEST_OF_A_STATION = 25

REASONS = {
    "one_spot": "the bearings come from one spot: add a station, or move this one",
    "parallel": "the bearings are about parallel: add one from the side",
    "diverging": "the bearings do not meet: check each station's position and heading",
}


class Fix(msgspec.Struct, omit_defaults=True):
    """Says where one emitter is. With no fix, the place is None and the flag is one of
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
        """Says why it has no place, or whose heading to check."""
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
    def __init__(self, span_s: float | None = None, is_live: bool = False) -> None:
        """Live, the oldest observations go when thinning no longer makes room."""
        self.stations = Stations()
        self._span_s = span_s
        self._is_live = is_live
        self._pieces: list[Array] = [np.zeros(0, OBSERVATION)]
        self._held = 0
        self._room = MOST_OBSERVATIONS
        self._warn = WarnOnce()

    @property
    def observations(self) -> Array:
        self._pieces = [np.concatenate(self._pieces)] if self._pieces[1:] else self._pieces
        return self._pieces[0]

    def spans_of(self, observations: Array) -> Floats:
        """They lie on a grid from 1970. NaN for an observation with no time."""
        return (
            np.floor(observations["unix_s"] / self._span_s)
            if self._span_s
            else np.zeros(len(observations))
        )

    def add(self, observations: Array) -> None:
        self._pieces.append(observations)
        self._held += len(observations)
        if self._held > self._room:
            self._make_room()

    def take(self, spans: list[float] | None = None) -> Array:
        """Removes those spans' observations, or all."""
        observations = self.observations
        wanted = np.isin(self.spans_of(observations), spans or []) | (spans is None)
        self._pieces = [observations[~wanted]]
        self._held = int(np.count_nonzero(~wanted))
        return np.asarray(observations[wanted])

    def fixes(self, observations: Array) -> Iterator[Fix]:
        """In order of time, and then of frequency."""
        unnamed = np.array([name == DEFAULT_NAME for name in self.stations.names])
        observations = with_corrected_headings(observations)
        for span in split(observations, self.spans_of(observations)):
            for group in split(span, channels_of(span)):
                own = thinned(group, groups_of(group["station"]), _MOST_OF_A_STATION)
                own = own[np.argsort(own["unix_s"], kind="stable")]
                found = find_fixes(azimuths := Azimuths(own, unnamed))
                self._name_those_at_one_spot(azimuths)
                if isinstance(found, str):
                    yield _fix_of(azimuths, np.ones(len(own), bool), [found])
                else:
                    yield from (_placed(azimuths, each, self.stations.names) for each in found)

    def _name_those_at_one_spot(self, azimuths: Azimuths) -> None:
        numbers, firsts = np.unique(azimuths.observations["station"], return_index=True)
        names = self.stations.names
        known: dict[int, int] = {}
        for number, station in zip(numbers.astype(int), azimuths.station[firsts], strict=True):
            first = known.setdefault(station, number)
            if names[first] != names[number]:
                both = f"{names[first]!r} and {names[number]!r}"
                self._warn(f"{both} stand at one spot, so they count as one station", kind=number)

    @staticmethod
    def bears_on(observations: Array, fix: Fix) -> bool:
        apart_hz = np.abs(observations["frequency_hz"] - (fix.frequency_hz or math.nan))
        return not (apart_hz > SAME_CHANNEL * widths_of(observations)).all()

    def thin(self) -> None:
        """Leaves each station as many observations of each emitter as a fix can use."""
        self._thin(_MOST_OF_A_STATION)

    def _thin(self, most: int) -> None:
        observations = self.observations
        if len(observations):
            channels = np.round(
                observations["frequency_hz"] / widths_of(observations) * 2
            ) * widths_of(observations)
            observations = thinned(
                observations,
                groups_of(self.spans_of(observations), channels, observations["station"]),
                most,
            )
        self._pieces = [observations]
        self._held = len(observations)

    def _make_room(self) -> None:
        most = _MOST_OF_A_STATION
        while self._held > MOST_OBSERVATIONS // 2 and most >= _FEWEST_OF_A_STATION:
            self._thin(most)
            most //= 4
        if self._is_live and self._held > MOST_OBSERVATIONS // 2:
            newest = np.argsort(np.nan_to_num(self.observations["unix_s"]), kind="stable")
            self._pieces = [self.observations[newest[-MOST_OBSERVATIONS // 2 :]]]
            self._held = len(self._pieces[0])
        self._room = max(MOST_OBSERVATIONS, 2 * self._held)


def _fix_of(azimuths: Azimuths, used: Array, flags: list[str]) -> Fix:
    observations = azimuths.observations[used]
    times, frequencies = (
        observations[f][np.isfinite(observations[f])] for f in ("unix_s", "frequency_hz")
    )
    return Fix(
        iso_time(1000 * round(1e6 * (times.min() + times.max()) / 2)) if len(times) else None,
        float(np.sort(frequencies)[len(frequencies) // 2]) if len(frequencies) else None,
        *(None, None, None, None, None),
        stations=len(np.unique(azimuths.station[used])),
        bearings=round(observations["count"].sum()),
        flags=flags,
        last_time=iso_time(1000 * round(1e6 * times.max())) if len(times) else None,
        suspects={},
    )


def _placed(azimuths: Azimuths, found: Found, names: list[str]) -> Fix:
    fix = _fix_of(azimuths, found.chances > 0.5, found.flags)
    variances, axes = np.linalg.eigh(found.covariance)
    fix.latitude, fix.longitude = position_of(found.point)
    fix.minor95_m, fix.major95_m = np.sqrt(ELLIPSE_95 * np.abs(variances)).tolist()
    fix.major_azimuth_deg = math.degrees(math.atan2(*axes[:, 1])) % 180
    numbers = dict(zip(azimuths.station, azimuths.observations["station"].astype(int), strict=True))
    fix.suspects = {names[numbers[each.station]]: each.error_deg for each in found.suspects}
    return fix
