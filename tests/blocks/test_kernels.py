"""Kernels equal their references, and chunking changes nothing."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocks.accumulator import Accumulator
from blocks.core.analysis import Analysis
from blocks.core.chunks import Bits, Samples
from blocks.core.errors import InputError
from blocks.emitters import Emitters
from blocks.kernels.counts import count_reference
from blocks.kernels.signs import pack_reference
from blocks.limiter import Limiter, pack
from tests import scenes
from tests.scenes import random
from tests.streams import stream_of

CUTS = st.lists(st.floats(0, 1), max_size=8)


def pieces(chunk, cuts):
    edges = sorted({0, chunk.count, *(int(cut * chunk.count) for cut in cuts)})
    return [chunk.cut(*span) for span in itertools.pairwise(edges)]


@pytest.mark.parametrize("dtype", ["f4", "f8", "i1", "u1", "i2", "u2", "i4", "u4", "i8"])
@given(channels=st.sampled_from([1, 1, 2, 3, 5, 8, 9, 33]), count=st.integers(1, 700))
def test_the_limiter_equals_its_reference(dtype, channels, count):
    rng = random(count)
    limits = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
    middle = limits.max // 2 if dtype[0] == "u" else 0
    buffer = rng.choice(
        np.array([limits.min, middle - 1, middle, middle + 1, limits.max], dtype),
        (count, channels, 2),
    )
    words, not_finite = pack([buffer])
    assert not_finite is None
    assert np.array_equal(words, Bits.pack(stream_of(0, channels), 0, pack_reference(buffer)).words)


def test_zero_and_negative_zero_are_positive():
    buffer = np.array([[[0.0, -0.0]], [[-1e-45, 1e-45]]], np.float32)
    assert pack([buffer])[0].ravel().tolist() == [0b01, 0b11]


@given(
    st.sets(st.integers(0, 299), min_size=1, max_size=6),
    st.sampled_from([np.nan, np.inf, -np.inf]),
    st.booleans(),
)
def test_values_that_are_not_finite_are_gaps(places, value, interleaved):
    buffer = np.ones((300, 3, 2), np.float32)
    for place in places:
        buffer[place, place % 3, place % 2] = value
    buffers = [buffer] if interleaved else [buffer[:, [k]].copy() for k in range(3)]
    runs = Limiter().process(Samples(stream_of(0, 3), 0, buffers))
    assert {n for run in runs for n in range(run.start, run.start + run.count)} == set(
        range(300)
    ) - places


@given(st.integers(1, 6), st.integers(1, 12_000), st.integers(1, 3000), CUTS)
def test_sliding_sums_equal_the_reference(channels, window, hop, cuts):
    signs = random(window).random((2 * channels, window + 3 * hop + 5)) < 0.4
    whole = Bits.pack(stream_of(0, channels, analysis=Analysis(window, hop)), 7, signs)
    batches = scenes.run_blocks([Accumulator()], pieces(whole, cuts))
    assert [start for batch in batches for start in batch.starts] == list(
        range(7, 8 + whole.count - window, hop)
    )
    for batch in batches:
        assert batch.edges[-1] == window
        for start, (parts,) in zip(batch.starts, batch.counts, strict=True):
            spans = itertools.pairwise(start - 7 + batch.edges)
            assert np.array_equal(parts, [count_reference(signs[:, a:b]) for a, b in spans])


def test_large_chunks_shared_with_a_helper_equal_the_reference():
    buffer = random(0).integers(-9, 9, (330_001, 16, 2), np.int8)
    stream, helper = stream_of(0, 16, analysis=Analysis(330_000, 330_000)), ThreadPoolExecutor(1)
    (batch,) = scenes.run_blocks(
        [Limiter(helper=helper), Accumulator(helper)], [Samples(stream, 0, [buffer])]
    )
    assert np.array_equal(
        batch.counts[0, 0].sum(axis=0), count_reference(pack_reference(buffer)[:, :-1])
    )


def test_sums_stay_exact_past_two_to_the_32():
    stream, size = stream_of(0, 1, analysis=Analysis(3 << 26, 1 << 26)), 1 << 26
    words, accumulator = np.full((2, size // 64), 2**64 - 1, np.uint64), Accumulator()
    batches = [
        out for n in range(70) for out in accumulator.process(Bits(stream, n * size, size, words))
    ]
    assert {tuple(batch.counts[0, 0].sum(axis=0)) for batch in batches} == {(3 << 26, 3 << 26)}


@given(st.sampled_from([(1000, 333), (640, 16), (500, 700), (9000, 9000)]), CUTS)
def test_chunking_never_changes_a_record(window_and_hop, cuts):
    samples = scenes.receive(scenes.line(4, 20), 3, 5000)
    samples[2, 2500:2503] = np.nan
    whole = Samples(
        stream_of(0, 4, 1e3, start_unix_ns=0, analysis=Analysis(*window_and_hop)),
        0,
        scenes.buffers_of(samples),
    )

    def records(chunks):
        blocks = [Limiter(), *scenes.estimating_blocks(), Emitters()]
        return [record for batch in scenes.run_blocks(blocks, chunks) for record in batch.records]

    assert records(pieces(whole, cuts)) == records([whole]) != []


def test_no_window_spans_a_gap_and_gaps_are_counted():
    stream = stream_of(1, 2, analysis=Analysis(100, 100))
    restarted = stream.with_format(id=2)
    chunks = [
        Bits.pack(s, start, np.ones((4, 150), bool))
        for s, start in [(stream, 0), (stream, 170), (restarted, 320)]
    ]
    batches = scenes.run_blocks([accumulator := Accumulator()], chunks)
    assert [(batch.starts, batch.flags) for batch in batches] == [
        ([0], []),
        ([170], ["gap"]),
        ([320], ["gap"]),
    ]
    assert accumulator.counters == {
        "snapshots": 450,
        "gaps": 2,
        "lost_snapshots": 20,
        "unsized_gaps": 1,
        "windowed_snapshots": 300,
    }


@pytest.mark.parametrize("count", [1, 2, 15, 129, 5000])
def test_input_shorter_than_the_window_gives_one_record(count):
    (record,) = scenes.bearings(scenes.receive(scenes.line(4, 20), 10, count), 10**9)
    assert (record.snapshots, "short_window" in record.flags) == (count, True)
    if count > 100:
        assert record.bearing_deg == pytest.approx(20, abs=2 * record.ci95_deg)


def test_history_is_limited_before_it_is_allocated():
    bits = Bits.pack(stream_of(0, 64, analysis=Analysis(10**9, 1)), 0, np.ones((128, 8), bool))
    with pytest.raises(InputError, match="raise --hop"):
        list(Accumulator().process(bits))
