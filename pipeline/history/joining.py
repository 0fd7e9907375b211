"""A replay may bring more of an emission than a station stored before it was killed."""

from sqlite3 import Connection

from msgspec.structs import replace

from blocks.core.emission import EmissionRecord, EmissionUpdate
from pipeline.history import query
from pipeline.history.query import Query
from pipeline.history.rows import times_us

_MOST_CANDIDATES = 100


def carried_on_by(
    db: Connection, update: EmissionUpdate, known_up_to: int
) -> EmissionRecord | None:
    """Returns the stored emission that this one overlaps, or follows within its hang time.

    Both must count their samples from the same moment, as a station and its recording do.
    """
    record = update.record
    start_us, end_us = times_us(record)
    sample_us = (end_us - start_us) / max(1, record.end_sample - record.start_sample)
    asked = Query(
        start_us - update.hang_time_us, end_us, emitter=update.emitter.id, limit=_MOST_CANDIDATES
    )
    for stored in query.emissions(db, asked, is_live=False).rows:
        by_samples_us = (record.start_sample - stored.start_sample) * sample_us
        is_one_clock = abs(start_us - times_us(stored)[0] - by_samples_us) <= update.hang_time_us
        if (stored.id or 0) <= known_up_to and is_one_clock and stored.station == record.station:
            return stored
    return None


def joined(stored: EmissionRecord, more: EmissionRecord) -> EmissionRecord:
    """Returns one emission over both, with the measurements of the longer."""
    first = min(stored, more, key=lambda each: each.start_sample)
    last = max(stored, more, key=lambda each: each.end_sample)
    lengths = [each.end_sample - each.start_sample for each in (stored, more)]
    overlap = max(0, sum(lengths) - (last.end_sample - first.start_sample))
    return replace(
        stored if lengths[0] >= lengths[1] else more,
        id=stored.id,
        start=first.start,
        start_sample=first.start_sample,
        end=last.end,
        end_sample=last.end_sample,
        windows=stored.windows + round(more.windows * (1 - overlap / max(1, lengths[1]))),
        peak_snr_db=max(stored.peak_snr_db, more.peak_snr_db),
    )
