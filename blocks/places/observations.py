"""Azimuths from known places, as rows of a table that stays bounded."""

import logging
import math
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Protocol

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.site import DEFAULT_NAME

log = logging.getLogger("onebit_doa")

OBSERVATION = np.dtype(
    [
        *((name, float) for name in ("unix_s", "frequency_hz", "bandwidth_hz")),
        *((name, float) for name in ("latitude", "longitude", "azimuth_deg", "mirror_deg")),
        ("heading_deg", float),
        ("own_deg", float),  # the bearing's own 95% half-width
        ("whole_deg", float),  # with the heading's
        ("is_doubtful", float),  # then its error is no noise, and does not average out
        ("track_ci95_deg", float),  # it holds whatever else does not
        ("is_fading", float),
        ("station", float),  # a number from `Stations`
        ("count", float),  # of the records that it stands for
    ]
)
USUAL_WIDTH_HZ = 12_500.0
SAME_CHANNEL = 0.8  # of a width: the next channel is a whole one away
_USELESS_FLAGS = {"ghost", "uncalibrated"}
_PLAIN_FLAGS = {"gap", "short_window"}
_LIMITS_DEG = {"latitude": 90, "longitude": 360, "azimuth_deg": 720, "azimuth_ci95_deg": 720}
_WIDEST_DEG = 60.0
_MOST_STATIONS = 10_000


class Heard(Protocol):
    """The fields of a record that matter here."""

    flags: list[str]
    frequency_hz: float | None
    bandwidth_hz: float | None
    ci95_deg: float | None
    track_ci95_deg: float | None
    azimuth_deg: float | None
    azimuth_ci95_deg: float | None
    mirror_azimuth_deg: float | None
    heading_deg: float | None
    station: str | None
    latitude: float | None
    longitude: float | None


class Stations:
    """A name is one array, with one heading error, however its case and accents are written. Those
    with no name of their own are told apart by the input that they came from."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._numbers: dict[tuple[str, Hashable], int] = {}
        self._by_folded_name: dict[tuple[str, Hashable], int] = {}

    def number_of(self, name: str | None, origin: Hashable) -> int | None:
        name = name or DEFAULT_NAME
        key = name, origin if name == DEFAULT_NAME else None
        if key not in self._numbers and len(self._numbers) < _MOST_STATIONS:
            folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split()), key[1]
            number = self._numbers[key] = self._by_folded_name.setdefault(folded, len(self.names))
            if number == len(self.names):
                self.names.append(name[:200])
            else:
                log.warning("the station %r is taken to be %r", name[:200], self.names[number])
        return self._numbers.get(key)


def lacking_in(record: Heard) -> str | None:
    """Names the first field that an observation needs, and that is missing or out of range."""
    for field, most in _LIMITS_DEG.items():
        if (value := getattr(record, field)) is None or not -most <= value <= most:
            return field
    return None


def observations_of(
    records: Iterable[tuple[float | None, Heard]], stations: Stations, origin: Hashable
) -> Array:
    """From each record's time and fields. Those that cannot serve are left out."""
    rows = [
        (
            *(unix_s, r.frequency_hz, r.bandwidth_hz),
            *(r.latitude, r.longitude, r.azimuth_deg, r.mirror_azimuth_deg, r.heading_deg),
            *(r.ci95_deg, r.azimuth_ci95_deg),
            bool(r.flags) and _is_doubtful(r.flags),
            *(r.track_ci95_deg, "fading" in r.flags),
            stations.number_of(r.station, origin),
            1,
        )
        for unix_s, r in records
        if r.azimuth_deg is not None and _USELESS_FLAGS.isdisjoint(r.flags) and not lacking_in(r)
    ]
    observations = (
        np.array(rows, float).reshape(-1, OBSERVATION.itemsize // 8).view(OBSERVATION)[:, 0]
    )
    usable = observations["station"] >= 0
    observations = observations[
        usable & (observations["whole_deg"] >= 0) & (observations["whole_deg"] < _WIDEST_DEG)
    ]
    # With no interval of its own, all of a bearing's error may be shared.
    observations["is_doubtful"] += ~(observations["own_deg"] >= 0)
    observations["own_deg"] = np.fmin(np.abs(observations["own_deg"]), observations["whole_deg"])
    for field in ("frequency_hz", "bandwidth_hz", "mirror_deg", "heading_deg", "track_ci95_deg"):
        observations[field][~(np.abs(observations[field]) < 1e15)] = math.nan
    return np.asarray(observations)


def _is_doubtful(flags: list[str]) -> bool:
    """Amid fading, a poor fit passes too."""
    return bool({*flags} - _PLAIN_FLAGS - ({"fading", "poor_fit"} if "fading" in flags else set()))


def groups_of(*keys: Array) -> Array:
    """Numbers the rows that agree in every key, in order. NaN is a value."""
    groups = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        values, ranks = np.unique(key, return_inverse=True)
        groups = np.unique(groups * len(values) + ranks, return_inverse=True)[1]
    return groups


def thinned(observations: Array, groups: Array, most: int) -> Array:
    """At most so many of each group, spread evenly over the records that they stand for."""
    if not len(observations) or np.bincount(groups).max() <= most:
        return observations
    order = np.argsort(groups, kind="stable")
    groups = groups[order]
    counts = observations["count"][order]
    totals = np.bincount(groups, counts)
    before = np.cumsum(counts) - counts - (np.cumsum(totals) - totals)[groups]
    slots = groups * most + (before * most / totals[groups]).astype(np.int64)
    slots = np.where(np.bincount(groups)[groups] > most, slots, -1 - np.arange(len(slots)))
    firsts = np.flatnonzero(np.diff(slots, prepend=slots[0] - 1))
    # Any one of a slot, lest a pattern in the records, such as two emitters by turns, pick it.
    sizes = np.diff(firsts, append=len(slots))
    kept = observations[order[firsts + np.random.default_rng(len(slots)).integers(sizes)]]
    kept["count"] = np.add.reduceat(counts, firsts)
    return np.asarray(kept)


def split(rows: Array, keys: Array) -> list[Array]:
    if not len(rows):
        return []
    groups = groups_of(keys)
    return np.split(rows[np.argsort(groups, kind="stable")], np.bincount(groups).cumsum()[:-1])


def widths_of(observations: Array) -> Floats:
    return np.where(observations["bandwidth_hz"] > 0, observations["bandwidth_hz"], USUAL_WIDTH_HZ)


def channels_of(observations: Array) -> Floats:
    """The frequency that each goes under. The commonest takes those near it, and so on."""
    frequencies, places = np.unique(observations["frequency_hz"], return_inverse=True)
    counts = np.bincount(places, observations["count"])
    widths = np.bincount(places, observations["count"] * widths_of(observations)) / counts
    centres = np.full(len(frequencies), math.nan)
    for place in np.argsort(-counts, kind="stable").tolist():
        if math.isnan(centres[place]) and not math.isnan(own := frequencies[place]):
            near = slice(*frequencies.searchsorted([own - widths[place], own + widths[place]]))
            reach = SAME_CHANNEL * np.minimum(widths[near], widths[place])
            centres[near][np.isnan(centres[near]) & (np.abs(frequencies[near] - own) <= reach)] = (
                own
            )
    known = centres[np.isfinite(centres)]
    if len(known) and known.min() == known.max():  # then one of no known frequency is of it too
        centres[:] = known[0]
    return np.asarray(centres[places])
