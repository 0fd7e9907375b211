"""The PCRLB table at the start of a live run."""

import contextlib
import logging

import numpy as np
import pytest

import onebit_doa
from blocks.accumulator import Accumulator
from blocks.core.analysis import Analysis
from blocks.core.chunks import Bits
from blocks.estimation.weights.table import table_of
from pipeline.blas import one_blas_thread
from pipeline.graph import table_builder
from pipeline.graph.feed import Feed
from pipeline.graph.table_builder import TableBuilder
from tests import scenes
from tests.streams import stream_of
from tests.support import Running, command, free_port, metrics, wait_for


def windows_of(elements, count=3):
    stream = stream_of(0, elements, analysis=Analysis(64, 64))
    chunks = [Bits.pack(stream, 64 * n, np.ones((2 * elements, 64), bool)) for n in range(count)]
    return scenes.run_blocks([Accumulator()], chunks)


@pytest.fixture(autouse=True)
def _no_earlier_table():
    table_of.cache_clear()


def test_no_window_passes_before_the_table_is_whole(monkeypatch, caplog):
    monkeypatch.setattr(table_builder, "_LONGEST_WAIT_S", 600)
    windows, builder = windows_of(7), TableBuilder(holds_first_windows=True)
    passed = [each for window in windows for each in builder.process(window)]
    passed = passed or wait_for(lambda: list(builder.idle(0.1)))
    table = table_of(windows[0].stream.geometry, one_blas_thread)
    assert list(table.unsolved()) == []
    assert [each.starts for each in passed] == [[0], [64], [128]]
    assert builder.counters["table_ready"] == 1
    assert not caplog.messages


def test_after_a_change_of_settings_no_window_waits(caplog):
    caplog.set_level(logging.INFO)
    (window,), builder = windows_of(40, 1), TableBuilder(holds_first_windows=False)
    assert len(list(builder.process(window))) == 1
    assert builder.counters["table_ready"] == 0
    builder.close()
    assert not caplog.messages


def test_a_small_array_has_its_table_and_a_large_one_says_that_it_has_not():
    port = free_port()
    with Running(f"run synthetic --http {port}") as running:
        running.record()
        wait_for(lambda: metrics(port)["table_ready"] == 1)
    with Running(f"run synthetic --elements 64 --sample-rate 50k --http {port}") as running:
        assert running.record()["bearing_deg"] == pytest.approx(20, abs=0.1)
        running.record()
        assert metrics(port)["table_ready"] == 0
        assert metrics(port)["dropped_snapshots_total"] == 0
        assert running.errors.count("the rest of it is computed in the background") == 1


def test_a_live_run_gives_the_bearings_of_one_that_solves_nodes_as_it_needs_them():
    line = "run synthetic --array uca --elements 5 --sweep-rate 100 --samples 300k --window 10k"
    live, replayed = (command(line + more).records for more in ("", " --no-realtime"))
    assert len(live) == 30
    assert [each | {"time": None} for each in live] == replayed


def test_the_first_bearing_does_not_wait_for_the_second_window():
    records = onebit_doa.stream("synthetic", sample_rate=1e5, window=10_000, hop="1000s")
    with contextlib.closing(records):
        assert next(records).sample == 0


def test_windows_that_wait_for_the_table_outlast_a_failure_of_the_source(monkeypatch):
    def failing(feed, chunks=Feed.chunks):
        for chunk in chunks(feed):
            yield chunk
            if chunk.start >= 15_000:
                raise onebit_doa.RunError("the radio has gone")

    monkeypatch.setattr(table_builder, "_LONGEST_WAIT_S", 600)
    monkeypatch.setattr(Feed, "chunks", failing)
    records = onebit_doa.stream("synthetic", elements=48, sample_rate=5e4, window=5000)
    assert [next(records).sample for _ in range(3)] == [0, 5000, 10_000]
    with pytest.raises(onebit_doa.RunError, match="the radio has gone"):
        list(records)
