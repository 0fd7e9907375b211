"""Takes a source's samples into one array, or its signs into one matrix."""

import contextlib
import logging
import math
from collections.abc import Iterable
from dataclasses import replace as changed
from numbers import Integral
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from blocks.accumulator import Accumulator
from blocks.core.analysis import Analysis
from blocks.core.arrays import Array
from blocks.core.chunks import Bits
from blocks.core.errors import InputError
from blocks.core.messages import Message, Windows
from blocks.core.source import Describe, Source
from blocks.core.stream import Stream
from blocks.estimation.selection.window import Batch
from blocks.estimation.statistics.pairs import correlation_of
from pipeline.description.describer import Describer
from pipeline.description.layout import mapped
from pipeline.exporting.channels import Wanted, exported
from pipeline.graph.chain import run_in_line
from pipeline.graph.feed import Feed
from pipeline.settings import Settings
from pipeline.sources.opening import hints_for, open_live, replay_of
from replay_data.detect import open_capture

log = logging.getLogger("onebit_doa")

_MOST_BYTES = 4 << 30


def simulated(settings: Settings) -> Array:
    """Returns the synthetic source's samples.

    They come as they would from a radio, before any calibration or channel map.
    """
    if not (settings.samples or settings.duration):
        raise InputError("the synthetic source never ends: add --samples or --duration")
    describer = Describer(changed(settings, realtime=False))
    source = open_live("synthetic", describer)

    def describe(native: Stream) -> Stream:
        return describer.describe(native, source).with_pending(channel_map=(), conjugation=False)

    return _collected(source, describe, settings, Wanted())


def simulated_trials(settings: Settings, trials: int) -> Array:
    """Returns [trial, element, snapshot]. All that is random in the scene is drawn anew in each."""
    if isinstance(trials, bool) or not isinstance(trials, Integral) or trials < 1:
        raise InputError(f"`trials` is {trials!r}: give a whole number, from 1 up")
    seeds = np.random.default_rng(settings.seed or 0)

    def trial() -> Array:
        return simulated(changed(settings, seed=int(seeds.integers(1 << 63))))

    first = trial()
    _check_size(len(first), int(trials) * first.shape[1], "--samples or `trials`")
    samples = np.empty((trials, *first.shape), first.dtype)
    samples[0] = first
    for later in samples[1:]:
        later[:] = trial()
    return samples


def read_from(paths: list[Path], settings: Settings) -> Array:
    uncut = changed(settings, channel_offset=None, channel_bandwidth=None)
    describer = Describer(changed(uncut, samples=None, duration=None))  # so that NaN stays
    source = replay_of(open_capture(paths, hints_for(describer)), describer)

    def describe(native: Stream) -> Stream:
        stream = native.with_format(
            sample_rate_hz=settings.sample_rate or native.format.sample_rate_hz
        )
        if settings.conjugate and not stream.format.is_conjugated:
            stream = stream.with_pending(conjugation=True)
        return mapped(stream, settings, source.packed, log.warning)

    return _collected(source, describe, settings, Wanted.by(settings))


def correlation_in(messages: Iterable[Message | None]) -> Array:
    """Returns the arcsine-corrected correlation of all their signs, whatever gaps lie between."""
    pieces = []
    count = 0
    for bits in filter(None, messages):
        assert isinstance(bits, Bits)
        pieces.append(replace(bits, start=count))
        count += bits.count
    if not count:
        raise InputError("no snapshot is finite: leave out any all-NaN channel with --channel-map")
    whole = Bits.joined(pieces)
    whole.stream = replace(whole.stream, analysis=Analysis(count, count))
    (window,) = run_in_line([Accumulator()], [whole])
    assert isinstance(window, Windows)
    return correlation_of(Batch.of(window).window(0, 1).whole.uncentred().covariances)


def _collected(source: Source, describe: Describe, settings: Settings, wanted: Wanted) -> Array:
    """Returns [element, snapshot]. What lies on each side of a gap is joined."""
    feed = Feed(source, describe, settings)
    pieces: list[Array] = []
    gaps = 0
    expected: tuple[int, int] | None = None
    with contextlib.closing(feed.chunks()) as chunks:
        for chunk in chunks:
            stream = chunk.stream
            wanted_snapshots = settings.most_snapshots(stream.format.sample_rate_hz)
            most = min(wanted_snapshots, source.snapshots or math.inf)
            so_far = feed.quota.delivered + chunk.count
            _check_size(stream.elements, most if most < math.inf else so_far)
            if pieces and len(pieces[0]) != stream.elements:
                raise InputError("the number of channels changes within it: read it in parts")
            rows = list(stream.pending.channel_map) or slice(None)
            pieces.append(exported(chunk, wanted).values.T[rows])
            if expected not in (None, (stream.format.id, chunk.start)):
                gaps += 1
            expected = stream.format.id, chunk.start + chunk.count
    source.check()
    if not pieces:
        raise InputError("it is empty: there are no samples to read")
    if gaps:
        log.warning("the samples are joined across %d %s", gaps, "gaps" if gaps > 1 else "gap")
    shape = len(pieces[0]), feed.quota.delivered
    return np.concatenate(pieces, axis=1, out=np.empty(shape, pieces[0].dtype))


def _check_size(elements: int, snapshots: float, setting: str = "--samples") -> None:
    if (size := 8 * elements * snapshots) > _MOST_BYTES:
        raise InputError(
            f"the samples would take {size / 2**30:,.1f} GiB, and the limit is "
            f"{_MOST_BYTES >> 30}: take fewer at a time, with {setting}"
        )
