"""Decides which of a window's records belongs to which track."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from blocks.core.budget import ErrorBudget
from blocks.core.geometry import wrap_180
from blocks.core.record import Bearing, fill_from
from blocks.core.stream import Stream
from blocks.tracking.follower import Follower, Frame

_LEEWAY_DEG = 8.0  # beyond the intervals, for a source whose rate is not yet known
_FADE_LEEWAY_DEG = 25.0  # beyond that, until a track has had time to see whether it fades
_SNR_REACH_DB = 40.0  # so 4 dB weighs as much as about a degree
_BLENDED_RAD = 0.8  # of phase across the array: two sources this near look like one
_RECENT_WINDOWS = 3.5


class Emitter:
    """One track, and the last record that it took."""

    def __init__(self, stream: Stream, number: int, record: Bearing) -> None:
        self.follower, self.number, self.last = Follower(stream), number, record
        self._last_frame, self.records = Frame(), 0
        self.expected_deg = self.last_deg = 0.0
        """Where it should be now, and where it last was, as bearings in the present window."""

    @property
    def last_width_deg(self) -> float:
        return self._last_frame.width_of(self.last)

    def is_fading_at(self, sample: int) -> bool:
        follower = self.follower
        is_recent = follower.windows_since_seen(sample) < _RECENT_WINDOWS
        return is_recent and follower.is_settled and follower.may_be_fading

    def expect(self, sample: int, frame: Frame) -> bool:
        """Tells whether it is still followed."""
        expected_deg = self.follower.expected_deg(sample)
        self.expected_deg = (expected_deg or 0.0) - frame.turn_deg
        self.last_deg = self._last_frame.angle_of(self.last) - frame.turn_deg
        return expected_deg is not None

    def take(
        self, record: Bearing, budget: ErrorBudget, frame: Frame, is_whole: bool
    ) -> ErrorBudget:
        """Gives the record's budget, with what the track's past adds. So does `share`."""
        self.last, self._last_frame, self.records = record, frame, self.records + 1
        if (widened := self.follower.follow(record, budget, frame, is_whole)) is not budget:
            fill_from(widened, record)
        return widened

    def doubt(self, record: Bearing, budget: ErrorBudget) -> ErrorBudget:
        """The record is of a new source beside this one, which fades. It may be its echo."""
        apart_deg = abs(wrap_180(self.expected_deg - (record.bearing_deg or 0)))
        budget = budget.reaching(apart_deg + (self.last.track_ci95_deg or 0), "fading", "fading")
        fill_from(budget, record)
        return budget

    def share(
        self, record: Bearing, budget: ErrorBudget, hidden: list["Emitter"], frame: Frame
    ) -> ErrorBudget:
        """The record lies between them and would pull their tracks, so they coast through it.
        Its interval must hold them all."""
        everyone, bearing_deg = (*hidden, self), record.bearing_deg or 0
        for each in everyone:
            each.follower.coast_through(record, frame)
        apart_deg = max(abs(wrap_180(each.expected_deg - bearing_deg)) for each in everyone)
        reach_deg = apart_deg + min(each.last_width_deg for each in everyone)
        budget = budget.reaching(reach_deg, "unresolved", "ambiguous")
        fill_from(budget, record)
        return budget


class Pairing(NamedTuple):
    """The tracks that one record is of."""

    own: Emitter | None
    hidden: list[Emitter]
    """Those that are too near it now to have records of their own."""


def channels_of(record: Bearing, stream: Stream, beyond: int = 0) -> Iterable[object]:
    """Gives those of this stream, though the record may be from another tuning of a scan."""
    band = stream.band
    if not (band and band.is_survey):
        return [(record.offset_hz, record.bandwidth_hz)]
    count = round((record.bandwidth_hz or 0) / band.bandwidth_hz)
    middle = (_offset_hz(record, stream) - band.raster_from_hz) / band.bandwidth_hz
    first = round(middle - (count - 1) / 2)
    return range(first - beyond, first + count + beyond)


def _offset_hz(record: Bearing, stream: Stream) -> float:
    if stream.scan and record.frequency_hz and stream.frequency_hz:
        return record.frequency_hz - stream.frequency_hz
    return record.offset_hz or 0


def pair_up(
    records: list[Bearing], nearby: Sequence[Iterable[Emitter]], stream: Stream, frame: Frame
) -> list[Pairing]:
    """Pairs the likeliest first, and then any two exchange, if that is likelier for both."""
    costs = {
        (place, emitter): cost
        for place, record in enumerate(records)
        for emitter in nearby[place]
        if (cost := _cost(record, emitter, frame, stream)) is not None
    }
    owners: dict[int, Emitter] = {}
    taken: set[Emitter] = set()
    for place, emitter in sorted(costs, key=costs.__getitem__):
        if place not in owners and emitter not in taken:
            owners[place] = emitter
            taken.add(emitter)
    if stream.analysis.sources == 1:
        return [Pairing(owners.get(place), []) for place in range(len(records))]
    for one, other in itertools.combinations(owners, 2):
        now = costs[one, owners[one]] + costs[other, owners[other]]
        exchanged = (one, owners[other]), (other, owners[one])
        if sum(costs.get(pair, math.inf) for pair in exchanged) < now:
            owners.update(exchanged)
    return [
        Pairing(
            owners.get(place),
            [
                e
                for e in nearby[place]
                if place in owners and e not in taken and _hides(record, e, stream)
            ],
        )
        for place, record in enumerate(records)
    ]


def _cost(record: Bearing, emitter: Emitter, frame: Frame, stream: Stream) -> float | None:
    """Gives None if the record cannot be of that track."""
    last, bearing_deg = emitter.last, record.bearing_deg or 0
    reach_deg = 2 * (frame.width_of(record) + emitter.last_width_deg) + _LEEWAY_DEG
    miss_deg = abs(wrap_180(bearing_deg - emitter.expected_deg))
    rise_deg = abs((record.elevation_deg or 0) - (last.elevation_deg or 0))
    up_deg = 2 * ((record.elevation_ci95_deg or 0) + (last.elevation_ci95_deg or 0)) + _LEEWAY_DEG
    nearest_deg = min(miss_deg, abs(wrap_180(bearing_deg - emitter.last_deg)))
    follower, is_alone = emitter.follower, stream.analysis.sources == 1
    if is_alone and emitter.is_fading_at(record.sample):  # a deep fade can turn a bearing anywhere
        nearest_deg = 0.0
    elif is_alone and not follower.is_settled and follower.windows_since_seen(record.sample) < 1.5:
        nearest_deg -= _FADE_LEEWAY_DEG
    if nearest_deg > reach_deg or rise_deg > up_deg:
        return None
    moved_hz = abs(_offset_hz(record, stream) - _offset_hz(last, stream))
    widths = moved_hz and moved_hz / max(record.bandwidth_hz or 0, last.bandwidth_hz or 0)
    louder = ((record.snr_db or 0) - (last.snr_db or 0)) / _SNR_REACH_DB
    # A track that has hardly begun may be a false one, beside a true one that has been missed.
    youth = 0.1 / (1 + emitter.records) ** 2
    misses = min(1.0, miss_deg / reach_deg), rise_deg / up_deg, widths, louder
    return sum(miss**2 for miss in misses) + youth


def _hides(record: Bearing, emitter: Emitter, stream: Stream) -> bool:
    if emitter.records < 3 or emitter.follower.windows_since_seen(record.sample) > _RECENT_WINDOWS:
        return False
    geometry = stream.geometry
    per_rad = geometry.span_rad * geometry.coordinate_per_rad(record.bearing_deg or 0)
    blended_deg = math.degrees(_BLENDED_RAD / max(per_rad, 1.0))
    miss_deg = abs(wrap_180((record.bearing_deg or 0) - emitter.expected_deg))
    rise_deg = abs((record.elevation_deg or 0) - (emitter.last.elevation_deg or 0))
    is_beside = miss_deg < blended_deg + (record.ci95_deg or 0)
    return is_beside and rise_deg < blended_deg + (record.elevation_ci95_deg or 0)
