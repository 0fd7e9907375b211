"""One channel of a capture, or its whole band, as the plain samples that a user is given."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.core.band import Band
from blocks.core.chunks import Chunk
from blocks.core.errors import InputError
from blocks.core.layout import Layout
from blocks.core.stream import Stream
from blocks.filters.turns import baseband_of
from pipeline.settings import Settings
from replay_data.sigmf_writer import Baseband


class Wanted(NamedTuple):
    """The channel that the settings pick out of a recording. Either part may be left open."""

    offset_hz: float | None = None
    width_hz: float | None = None

    @classmethod
    def by(cls, settings: Settings) -> "Wanted":
        offsets_hz = settings.channel_offset or (None,)
        widths_hz = settings.channel_bandwidth or (None,)
        if settings.survey or offsets_hz[1:] or widths_hz[1:]:
            raise InputError(
                "samples are given for one channel at a time: give one --channel-offset, and no "
                "--survey"
            )
        return cls(offsets_hz[0], widths_hz[0])


def exported(chunk: Chunk, wanted: Wanted) -> Baseband:
    stream = chunk.stream
    if stream.format.band is None:
        if wanted != Wanted():
            raise InputError(
                "it holds the whole band, and no channel to choose: cut one with `convert`, or "
                "drop --channel-offset and --channel-bandwidth"
            )
        return Baseband(stream, chunk.start, baseband_of(chunk))
    channel = _number_of(wanted, stream.format.band)
    return Baseband(_alone(stream, channel), chunk.start, baseband_of(chunk, channel))


def _number_of(wanted: Wanted, band: Band) -> int:
    """Returns the recorded channel that holds the offset most nearly at its centre."""
    offsets_hz = band.offsets_hz[: len(band.listed_hz) or None]
    widths_hz = np.array([band.width_hz(channel) for channel in range(len(offsets_hz))])
    if wanted.offset_hz is None and len(offsets_hz) > 1:
        raise InputError(f"it holds {_in_words(band)}: choose one with --channel-offset")
    apart_hz = np.abs(
        offsets_hz - (offsets_hz[0] if wanted.offset_hz is None else wanted.offset_hz)
    )
    fits = apart_hz <= widths_hz / 2
    if wanted.width_hz is not None:
        fits &= widths_hz == wanted.width_hz
    if not fits.any():
        raise InputError(
            f"that channel was not recorded, only {_in_words(band)}: change --channel-offset, and "
            "drop --channel-bandwidth"
        )
    return int(np.where(fits, apart_hz, np.inf).argmin())


def _in_words(band: Band) -> str:
    if 0 < len(band.listed_hz) <= 8:
        return f"{band}, at {', '.join(f'{each / 1e3:g}k' for each in band.listed_hz)}"
    offsets_hz = band.listed_hz or band.offsets_hz.tolist()
    return f"{band}, from {min(offsets_hz) / 1e3:g}k to {max(offsets_hz) / 1e3:g}k"


def _alone(stream: Stream, channel: int) -> Stream:
    """Returns the stream that this channel of a bank would have been, had it been cut alone."""
    band = stream.format.band
    assert band
    if not band.is_bank:
        return stream
    offset_hz = float(band.offsets_hz[channel])
    frequency_hz = stream.frequency_at(offset_hz)
    layout = stream.array.layout
    if not layout.in_metres and frequency_hz and stream.format.frequency_hz:
        # A size in wavelengths holds at the centre frequency, which is now the channel's.
        scale = frequency_hz / stream.format.frequency_hz
        layout = (
            Layout.listing(layout.positions(stream.elements, scale), in_metres=False)
            if layout.kind == "custom"
            else replace(layout, size=layout.size * scale)
        )
    widths_hz = (band.width_hz(channel),) if band.listed_widths_hz else ()
    own = replace(band, listed_hz=(offset_hz,), listed_widths_hz=widths_hz, raster_count=0)
    return stream.with_format(band=own, frequency_hz=frequency_hz, scan=None).with_array(
        layout=layout
    )
