"""What a replay brings that the history has taken in before, and so must leave out."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from blocks.core.arrays import Array
from blocks.core.emission import EmissionUpdate
from blocks.core.scan import Span
from blocks.core.times import iso_time
from pipeline.history.occupancy import Grid
from pipeline.history.rows import Stretch, times_us


class Repeats:
    """The stretches of a replay's streams that the history had when the replay began."""

    def __init__(self) -> None:
        self._stretches: list[Stretch] = []

    def add(self, stretches: Sequence[Stretch]) -> None:
        self._stretches += stretches

    def __bool__(self) -> bool:
        return bool(self._stretches)

    def new_channels(self, unix_us: int, grid: Grid) -> Array:
        """Returns for each of the grid's channels whether it is new at that time."""
        spans_hz = [
            span_hz
            for stretch in self._stretches
            if stretch.start_us <= unix_us <= stretch.end_us
            for span_hz in stretch.spans_hz
        ]
        return _lie_outside(spans_hz, grid.centres_hz, grid.widths_hz if grid.is_cut else 0.0)

    def new_part_of(self, update: EmissionUpdate) -> EmissionUpdate | None:
        """Returns the emission without any beginning or end that is known, if anything is left."""
        if not self._stretches:
            return update
        record = update.record
        centre_hz = record.frequency_hz or record.offset_hz or 0.0
        known = sorted(
            (stretch.start_us, stretch.end_us)
            for stretch in self._stretches
            if not _lie_outside(stretch.spans_hz, centre_hz, record.bandwidth_hz or 0.0).all()
        )
        whole_start_us, whole_end_us = times_us(record)
        length_us = max(1, whole_end_us - whole_start_us)
        half_window_us = min(length_us / record.windows, update.hang_time_us or length_us) / 2
        start_us = whole_start_us
        end_us = whole_end_us
        for known_start_us, known_end_us in known:
            if known_start_us - half_window_us <= start_us < known_end_us:
                start_us = known_end_us
        for known_start_us, known_end_us in reversed(known):
            if known_start_us < end_us <= known_end_us + half_window_us:
                end_us = known_start_us
        if end_us - start_us < half_window_us:
            return None
        samples_a_us = (record.end_sample - record.start_sample) / length_us
        new_part = replace(
            record,
            start=iso_time(1000 * start_us),
            end=iso_time(1000 * end_us),
            start_sample=record.start_sample + round((start_us - whole_start_us) * samples_a_us),
            end_sample=record.end_sample - round((whole_end_us - end_us) * samples_a_us),
            windows=max(1, round(record.windows * (end_us - start_us) / length_us)),
        )
        return update._replace(record=new_part)


def _lie_outside(spans_hz: Sequence[Span], centres_hz: ArrayLike, widths_hz: ArrayLike) -> Array:
    """Returns for each run of channels whether it holds the centre of none in the spans."""
    low_hz, high_hz = np.reshape(spans_hz, (-1, 2, 1)).swapaxes(0, 1)
    half_hz = np.maximum(np.asarray(widths_hz) / 2, 1.0)
    return np.asarray(~((low_hz - half_hz < centres_hz) & (centres_hz < high_hz + half_hz)).any(0))
