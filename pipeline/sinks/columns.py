"""Which of a record's fields the table and CSV show. The first record decides."""

import msgspec

from blocks.core.record import Bearing, as_written
from pipeline.sinks.rows import Column


def fields_of(first: Bearing, truth: bool) -> list[str]:
    given = {*msgspec.to_builtins(as_written(first)), *["true_bearing_deg"] * truth}
    return [field for field in Bearing.__struct_fields__ if field in given]


def bearing_columns(first: Bearing, truth: bool) -> list[Column]:
    columns = [
        Column("time", "time (UTC)", 12) if first.time else Column("sample", "sample", 12, "d"),
        *channel_columns(first) * (first.emitter is not None),
        Column("bearing_deg", "bearing°", 8, ".2f"),
        Column("ci95_deg", "±95%°", 7, ".3f"),
        Column("true_bearing_deg", "truth°", 7, ".2f"),
        Column("pcrlb_deg", "PCRLB°", 7, ".3f"),
        Column("snr_db", "SNR dB", 6, ".1f"),
        Column("track_deg", "track°", 7, ".2f"),
        Column("flags", "flags", 9),
        Column("file", "file", 0),
    ]
    fields = fields_of(first, truth)
    return [column for column in columns if column.field in fields]


def channel_columns(first: Bearing) -> list[Column]:
    if first.frequency_hz is None:
        place = Column("offset_hz", "offset kHz", 10, "+.3f", 1e3)
    elif first.frequency_hz < 1e6:
        place = Column("frequency_hz", "kHz", 10, ".3f", 1e3)
    else:
        place = Column("frequency_hz", "MHz", 11, ".5f", 1e6)
    return [
        Column("emitter", "#", 4, "d"),
        place,
        Column("bandwidth_hz", "wide kHz", 8, ".4g", 1e3),
    ]
