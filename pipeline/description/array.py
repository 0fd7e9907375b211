"""Settles a stream's array, between the options, a response and what its source knows."""

import logging
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from blocks.calibration.antennas import Antennas, ideal_array_of
from blocks.core.layout import Layout
from blocks.core.stream import Stream
from pipeline.description.calibration import are_alike
from pipeline.description.layout import chosen_layout
from pipeline.description.scan import in_metres
from pipeline.settings import Settings
from pipeline.settings.groups.array import Points

_UNPLACED = (
    "the response holds the elements' positions, so the options that give others are not used"
)
_POOLED = (
    "the calibration's response holds only at the horizon, so with --elevation it is taken as one "
    "phase for each element"
)


def with_array(
    stream: Stream,
    settings: Settings,
    points: Points,
    antennas: Antennas | None,
    say: Callable[[str, int], None],
) -> Stream:
    """Returns it the layout, and any response. One that the stream has keeps its own layout."""
    rises = settings.elevation != "none" and (settings.elevation or stream.analysis.elevation_deg)
    listed = Layout.listing(points, in_metres=settings.positions is None)
    asked = stream.with_array(layout=listed if points else chosen_layout(stream, settings))
    is_placed = (
        settings.shapes_array or replace(asked.array.layout, left_to_right=False) != Layout()
    )
    asked = asked.with_array(layout=in_metres(asked, settings))
    if antennas and rises and not settings.response:
        say(_POOLED, logging.INFO)
        layout = asked.array.layout if is_placed else antennas.layout or asked.array.layout
        stream = asked.with_array(layout=layout, response=None)
    elif antennas:
        stream = antennas.on(asked, is_placed)
    elif not stream.array.measured_response:
        stream = asked
    stream = stream.with_array(layout=in_metres(stream, settings))
    if settings.shapes_array and stream.array.layout != asked.array.layout:
        places = (
            np.array(ideal_array_of(each).geometry.positions_wavelengths)
            for each in (stream, asked)
        )
        if not are_alike(*(each - each.mean(axis=0) for each in places)):
            say(_UNPLACED, logging.WARNING)
    return stream
