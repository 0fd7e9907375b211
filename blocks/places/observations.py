"""Observations: azimuths from known positions, as rows of a table that stays bounded."""

import logging
import math
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Protocol

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.record import HARMLESS_FLAGS
from blocks.core.site import DEFAULT_NAME

log = logging.getLogger("onebit_doa")

OBSERVATION = np.dtype(
    [
        ("unix_s", float),
        ("frequency_hz", float),
        ("bandwidth_hz", float),
        ("latitude", float),
        ("longitude", float),
        ("azimuth_deg", float),
        ("mirror_deg", float),  # a linear array's second azimuth
        ("heading_deg", float),
        ("bearing_ci95_deg", float),  # the 95% half-width of the bearing alone
        ("azimuth_ci95_deg", float),  # that of the azimuth, which includes the heading's
        ("is_systematic", float),  # then its error is no noise, and does not average out
        ("track_ci95_deg", float),  # it holds whatever else does not average out
        ("is_fading", float),
        ("station", float),  # a number from `Stations`
        ("count", float),  # of the records that it stands for
    ]
)
"""One row. Every field is a float, and NaN if it is not known."""
USUAL_WIDTH_HZ = 12_500.0
"""The bandwidth of a record that gives none."""
SAME_CHANNEL = 0.8
"""Frequencies within this share of a bandwidth are one channel. The next is a whole one away."""

_USELESS_FLAGS = {"ghost", "uncalibrated"}  # a record with one of these is left out
_HARMLESS_FLAGS_IN_FADING = HARMLESS_FLAGS | {"fading", "poor_fit"}
# The fields that an observation needs, each with its largest magnitude.
_LIMITS_DEG = {"latitude": 90, "longitude": 360, "azimuth_deg": 720, "azimuth_ci95_deg": 720}
_OPTIONAL_FIELDS = ("frequency_hz", "bandwidth_hz", "mirror_deg", "heading_deg", "track_ci95_deg")
_LARGEST_VALUE = 1e15  # of an optional field: beyond it, the value counts as not known
_WIDEST_CI95_DEG = 60.0  # an azimuth with a wider interval is left out; empirical
# These two bound the memory that an input can take up.
_MOST_STATIONS = 10_000
_LONGEST_NAME = 200


class AzimuthRecord(Protocol):
    """The fields of a record that an observation is made from."""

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
    """Numbers the stations by name.

    A name is one array, with one heading error, however its case and accents are written. Stations
    with no name of their own are told apart by the input that they came from.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self._by_name: dict[tuple[str, Hashable], int] = {}
        self._by_folded_name: dict[tuple[str, Hashable], int] = {}

    def number_of(self, name: str | None, origin: Hashable) -> int | None:
        """Returns the station's index in `names`, or None if there is no room for another."""
        name = name or DEFAULT_NAME
        if name != DEFAULT_NAME:
            origin = None
        key = (name, origin)
        if key not in self._by_name and len(self._by_name) < _MOST_STATIONS:
            self._by_name[key] = self._register(name, origin)
        return self._by_name.get(key)

    def _register(self, name: str, origin: Hashable) -> int:
        """Returns the number for a spelling that has not been seen before."""
        folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
        number = self._by_folded_name.setdefault((folded, origin), len(self.names))
        shortened = name[:_LONGEST_NAME]
        if number == len(self.names):
            self.names.append(shortened)
        else:
            log.warning("the station %r is taken to be %r", shortened, self.names[number])
        return number


def missing_field(record: AzimuthRecord) -> str | None:
    """Returns the first field that an observation needs, and that is missing or out of range."""
    for field, limit_deg in _LIMITS_DEG.items():
        value = getattr(record, field)
        if value is None or not -limit_deg <= value <= limit_deg:
            return field
    return None


def observations_of(
    records: Iterable[tuple[float | None, AzimuthRecord]], stations: Stations, origin: Hashable
) -> Array:
    """Returns a row for each pair of a Unix time and a record, but for those that cannot serve."""
    rows = [
        (  # in the order of OBSERVATION
            unix_s,
            record.frequency_hz,
            record.bandwidth_hz,
            record.latitude,
            record.longitude,
            record.azimuth_deg,
            record.mirror_azimuth_deg,
            record.heading_deg,
            record.ci95_deg,
            record.azimuth_ci95_deg,
            bool(record.flags) and _shows_systematic_error(record.flags),
            record.track_ci95_deg,
            "fading" in record.flags,
            stations.number_of(record.station, origin),
            1,
        )
        for unix_s, record in records
        if record.azimuth_deg is not None
        and _USELESS_FLAGS.isdisjoint(record.flags)
        and not missing_field(record)
    ]
    fields = OBSERVATION.itemsize // np.dtype(float).itemsize
    observations = np.array(rows, float).reshape(-1, fields).view(OBSERVATION)[:, 0]

    # None has become NaN, which fails every comparison.
    has_station = observations["station"] >= 0
    ci95_deg = observations["azimuth_ci95_deg"]
    observations = observations[has_station & (ci95_deg >= 0) & (ci95_deg < _WIDEST_CI95_DEG)]
    # With no interval of its own, all of a bearing's error may be shared.
    has_interval = observations["bearing_ci95_deg"] >= 0
    observations["is_systematic"][~has_interval] = True
    observations["bearing_ci95_deg"] = np.fmin(
        np.abs(observations["bearing_ci95_deg"]), observations["azimuth_ci95_deg"]
    )
    for field in _OPTIONAL_FIELDS:
        is_known = np.abs(observations[field]) < _LARGEST_VALUE
        observations[field][~is_known] = math.nan
    return np.asarray(observations)


def _shows_systematic_error(flags: list[str]) -> bool:
    """Returns whether a flag says that the error is no noise. Amid fading, a poor fit does not."""
    harmless = _HARMLESS_FLAGS_IN_FADING if "fading" in flags else HARMLESS_FLAGS
    return not harmless.issuperset(flags)


def groups_of(*keys: Array) -> Array:
    """Returns a number for each row, from 0 up in the keys' order, which is the same for rows
    that agree in every key. NaN is a value like any other."""
    groups = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        values, ranks = np.unique(key, return_inverse=True)
        _, groups = np.unique(groups * len(values) + ranks, return_inverse=True)
    return groups


def thinned(observations: Array, groups: Array, most: int) -> Array:
    """Returns at most so many of each group, spread evenly over the records that they stand for.

    A larger group is cut into `most` slots with equal counts of records. One row of each slot is
    kept, and takes on the count of all.
    """
    if not len(observations) or np.bincount(groups).max() <= most:
        return observations
    order = np.argsort(groups, kind="stable")
    groups = groups[order]
    counts = observations["count"][order]
    group_totals = np.bincount(groups, counts)
    before_group = np.cumsum(group_totals) - group_totals
    earlier_in_group = np.cumsum(counts) - counts - before_group[groups]
    shared_slots = groups * most + (earlier_in_group * most / group_totals[groups]).astype(np.int64)
    single_slots = -1 - np.arange(len(groups))
    slots = np.where(np.bincount(groups)[groups] > most, shared_slots, single_slots)

    slot_starts = np.flatnonzero(np.diff(slots, prepend=slots[0] - 1))
    slot_sizes = np.diff(slot_starts, append=len(slots))
    # A random row of each, lest a pattern in the records, such as two emitters by turns, pick it.
    chosen = slot_starts + np.random.default_rng(len(slots)).integers(slot_sizes)
    kept = observations[order[chosen]]
    kept["count"] = np.add.reduceat(counts, slot_starts)
    return np.asarray(kept)


def split(rows: Array, keys: Array) -> list[Array]:
    """Returns the rows of each distinct key, in the keys' order."""
    if not len(rows):
        return []
    groups = groups_of(keys)
    return np.split(rows[np.argsort(groups, kind="stable")], np.bincount(groups).cumsum()[:-1])


def bandwidths_hz_of(observations: Array) -> Floats:
    """Returns each one's bandwidth, or the usual one."""
    return np.where(observations["bandwidth_hz"] > 0, observations["bandwidth_hz"], USUAL_WIDTH_HZ)


def channels_of(observations: Array) -> Floats:
    """Returns the frequency in hertz of each observation's channel, or NaN.

    The commonest frequency takes those near it, then the commonest of the rest, and so on.
    """
    frequencies_hz, index_of_row = np.unique(observations["frequency_hz"], return_inverse=True)
    counts = np.bincount(index_of_row, observations["count"])
    weighted_widths_hz = observations["count"] * bandwidths_hz_of(observations)
    widths_hz = np.bincount(index_of_row, weighted_widths_hz) / counts
    channels_hz = np.full(len(frequencies_hz), math.nan)
    for index in np.argsort(-counts, kind="stable").tolist():
        is_taken = not math.isnan(channels_hz[index])
        if is_taken or math.isnan(frequencies_hz[index]):
            continue
        centre_hz = frequencies_hz[index]
        width_hz = widths_hz[index]
        first, stop = frequencies_hz.searchsorted([centre_hz - width_hz, centre_hz + width_hz])
        near = slice(first, stop)
        tolerances_hz = SAME_CHANNEL * np.minimum(widths_hz[near], width_hz)
        is_within = np.abs(frequencies_hz[near] - centre_hz) <= tolerances_hz
        channels_hz[near][np.isnan(channels_hz[near]) & is_within] = centre_hz
    known_hz = channels_hz[np.isfinite(channels_hz)]
    if len(known_hz) and known_hz.min() == known_hz.max():
        # There is only one channel, so a row of no known frequency is of it too.
        channels_hz[:] = known_hz[0]
    return np.asarray(channels_hz[index_of_row])
