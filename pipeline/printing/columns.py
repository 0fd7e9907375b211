"""Which of a record's fields the table and CSV show."""

from blocks.core.record import Bearing, fields_of
from blocks.core.stream import Stream
from pipeline.printing.rows import Column


def shown_fields(first: Bearing, stream: Stream, truth: bool) -> list[str]:
    present = set(fields_of(stream))
    if truth:
        present.add("true_bearing_deg")
    if first.file:
        present.add("file")
    if first.error_budget is not None:
        present.add("error_budget")
    return [field for field in Bearing.__struct_fields__ if field in present]


def bearing_columns(first: Bearing, stream: Stream, truth: bool) -> list[Column]:
    columns = [
        Column("time", "time (UTC)", 12) if first.time else Column("sample", "sample", 12, "d"),
        *([Column("emitter_id", "#", 4, "d")] if stream.has_several_emitters else []),
        *(channel_columns(first) if stream.format.has_several_channels else []),
        Column("azimuth_deg", "azimuth° true", 13, ".2f"),
        Column("azimuth_ci95_deg", "±95%°", 6, ".2f"),
        Column("mirror_azimuth_deg", "or°", 6, ".2f"),
        Column("bearing_deg", "bearing°", 8, ".2f"),
        Column("ci95_deg", "±95%°", 7, ".3f"),
        Column("true_bearing_deg", "truth°", 7, ".2f"),
        Column("elevation_deg", "elevation°", 10, ".2f"),
        Column("elevation_ci95_deg", "±95%°", 6, ".2f"),
        Column("pcrlb_deg", "PCRLB°", 7, ".3f"),
        Column("snr_db", "SNR dB", 6, ".1f"),
        Column("power_db", "power dB", 8, ".1f"),
        Column("track_deg", "track°", 7, ".2f"),
        Column("track_ci95_deg", "±95%°", 6, ".2f"),
        Column("flags", "flags", 9),
        Column("error_budget", "error budget, ±95%°", 0),
        Column("file", "file", 0),
    ]
    fields = shown_fields(first, stream, truth)
    return [column for column in columns if column.field in fields]


def channel_columns(first: Bearing) -> list[Column]:
    if first.frequency_hz is None:
        place = Column("offset_hz", "offset kHz", 10, "+.3f", 1e3)
    elif first.frequency_hz < 1e6:
        place = Column("frequency_hz", "kHz", 10, ".3f", 1e3)
    else:
        place = Column("frequency_hz", "MHz", 11, ".5f", 1e6)
    return [place, Column("bandwidth_hz", "wide kHz", 8, ".4g", 1e3)]
