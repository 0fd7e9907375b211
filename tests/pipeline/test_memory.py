import gc
import weakref
from types import SimpleNamespace

import psutil
from msgspec.structs import replace

import onebit_doa
from blocks.core.messages import Bearings, Sighting
from blocks.emitters import Emitters
from pipeline.history.intake import HistoryIntake
from pipeline.history.occupancy import Tally
from pipeline.memory import give_back_free_pages
from pipeline.state.heard import LISTED_S, HeardEmitters
from tests.histories import event, store, writer_of
from tests.streams import stream_of


def test_holes_in_the_heap_are_given_back():
    blocks = [b"x" * (100_000 + n) for n in range(640)]  # each too small for a mapping of its own
    blocks = blocks[15::16]
    before = psutil.Process().memory_info().rss
    give_back_free_pages()
    assert before - psutil.Process().memory_info().rss > 40e6
    assert all(block.count(b"x") == len(block) for block in blocks)


def test_a_tunings_channels_are_forgotten_when_others_are_watched():
    tally = Tally()
    channels = weakref.ref(tally.grid_of(stream_of(0, 2, 1e6, 433e6)).centres_hz)
    assert channels() is not None
    tally.grid_of(stream_of(0, 2, 1e6, 868e6))
    gc.collect()
    assert channels() is None


def test_emitters_that_are_no_longer_listed_are_forgotten_when_the_channels_change():
    samples = onebit_doa.simulate(elements=2, samples=4096)
    (record,) = onebit_doa.estimate(samples, window=4096)

    def message(frequency_hz, emitter_id):
        channel = SimpleNamespace(detections=[])
        sighting = Sighting(replace(record, emitter_id=emitter_id), None, channel)
        return Bearings(stream_of(0, 2, 1e6, frequency_hz), [sighting], {})

    heard = HeardEmitters()
    heard.add(message(433e6, 1), 0.0, 0.0)
    heard.add(message(433e6, 2), 2 * LISTED_S, 0.0)
    assert list(heard.by_id) == [1, 2]
    heard.add(message(868e6, 3), 2 * LISTED_S + 1, 0.0)
    assert list(heard.by_id) == [2, 3]


def test_a_run_forgets_the_emitters_that_its_full_history_drops(tmp_path):
    writer = writer_of(tmp_path / "history.sqlite", most_bytes=500_000)
    intake = HistoryIntake(writer, Emitters(writer.directory), is_replay=False)
    for first in range(0, 3000, 100):
        store(writer, *(event(n, frequency_hz=4e8 + 25e3 * n) for n in range(first, first + 100)))
    intake.tick()
    with writer.file.reading() as db:
        stored = {id for (id,) in db.execute("SELECT id FROM emitters")}
    assert 0 < len(stored) < 3000
    assert {emitter.id for emitter in writer.directory} == stored
