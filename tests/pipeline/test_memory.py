import gc
import queue
import threading
import weakref

import psutil

from blocks.core.stream import Stream
from pipeline.memory import give_back_free_pages
from pipeline.running import tables
from pipeline.sinks.occupancy import Tally


def test_holes_in_the_heap_are_given_back():
    blocks = [b"x" * (100_000 + n) for n in range(640)]  # each too small for a mapping of its own
    blocks = blocks[15::16]
    before = psutil.Process().memory_info().rss
    give_back_free_pages()
    assert before - psutil.Process().memory_info().rss > 40e6
    assert all(block.count(b"x") == len(block) for block in blocks)


def test_a_scan_that_asks_for_its_table_at_every_hop_holds_one_thread(monkeypatch):
    built, may_end = queue.SimpleQueue(), threading.Event()
    monkeypatch.setattr(tables, "table_for", lambda it, threads: (built.put(it), may_end.wait(30)))
    tables.build_meanwhile("first")
    assert built.get(timeout=30) == "first"
    for hop in range(100):
        tables.build_meanwhile(hop)
    assert [each.name for each in threading.enumerate()].count("table") == 1
    may_end.set()
    assert built.get(timeout=30) == 99


def test_a_scans_channels_end_with_its_tally():
    tally = Tally()
    channels = weakref.ref(tally.grid_of(Stream(0, 2, 1e6, 433e6)).centres_hz)
    assert channels() is not None
    del tally
    gc.collect()
    assert channels() is None


def test_a_table_that_fails_does_not_stop_the_next(monkeypatch):
    tried = queue.SimpleQueue()
    monkeypatch.setattr(tables, "table_for", lambda it, threads: (tried.put(it), 1 / it))
    for geometry in (0, 1):
        tables.build_meanwhile(geometry)
        assert tried.get(timeout=30) == geometry
