"""Made-up emissions, and a history's writer that numbers their emitters as a station would."""

from collections import Counter
from typing import NamedTuple

from msgspec.structs import replace

from blocks.core.emission import EmissionRecord, EmissionUpdate
from blocks.core.times import iso_time
from blocks.tracking.directory import EmitterDirectory
from blocks.tracking.emitter import appearance_in, emitter_record_of
from pipeline.history import query
from pipeline.history.event_logs import as_an_emitter
from pipeline.history.file import HistoryFile
from pipeline.history.query import Query
from pipeline.history.writer import HistoryWriter

NOON_S = 1_798_200_000  # 2026-12-25T12:00Z


def event(start_s=0.0, lasted_s=1.0, bearing_deg=20.0, frequency_hz=433e6, **more):
    times = (
        iso_time(NOON_S * 10**9 + round(1e6 * t) * 1000) for t in (start_s, start_s + lasted_s)
    )
    made = EmissionRecord(
        *times, 0, 100, bearing_deg, 0.5, 10.0, frequency_hz, 5, [], bandwidth_hz=12.5e3
    )
    return replace(made, **more)


class Update(NamedTuple):
    """An emission whose emitter is yet to be told."""

    key: object
    record: EmissionRecord
    has_ended: bool = True


class NumberingWriter(HistoryWriter):
    def __init__(self, file):
        super().__init__(file, Counter())
        self.directory = EmitterDirectory()

    def post(self, emissions=(), tallies=None, stretches=(), highest_emitter=0):
        updates = [with_its_emitter(each, self.directory) for each in emissions]
        super().post(updates, tallies, stretches, highest_emitter)

    def flush(self, is_last=False):
        while not (is_stored := super().flush(is_last)) and self.has_emitters_to_tell:
            self.tell(self.directory.recall)
        return is_stored


def with_its_emitter(update, directory):
    appearance = appearance_in(as_an_emitter(update.record))
    emitter = directory.identify(appearance) or directory.add_new(appearance)
    directory.note_on_air(emitter)
    emitter.remember(appearance, update.record.flags)
    known = emitter_record_of(emitter.id, emitter.appearance())
    return EmissionUpdate(update.key, update.record, known, update.has_ended)


def writer_of(path=None, most_bytes=None):
    return NumberingWriter(HistoryFile(path, None, most_bytes))


def store(writer, *heard):
    writer.post(each if isinstance(each, Update) else Update(object(), each) for each in heard)
    assert writer.flush()


def ask(writer, **asked):
    pages = query.pages(writer.file.reading, query.emissions, Query(**asked))
    return [row for page in pages for row in page.rows]
