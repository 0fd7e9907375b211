"""Replay and its kernels, beside the peers, on the same samples."""

import functools
import itertools
import json
import os
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from doa_py.algorithm import music
from doa_py.arrays import UniformLinearArray
from threadpoolctl import threadpool_limits

import onebit_doa
from benchmarks.report import median_times_s, verdict
from blocks.core.chunks import Bits
from blocks.kernels import counts, tiles
from blocks.limiter import pack
from pipeline.description.describer import Describer
from pipeline.service.session import Session
from pipeline.settings.load import load_settings
from pipeline.sources.opening import open_files, open_live
from replay_data.onebit_writer import Writer
from tests import scenes
from tests.streams import stream_of

WINDOW, BEARING_DEG = 1 << 20, 20
FILE_BYTES = 4 << 30


class Run:
    """The commands' own session, to JSON Lines, in a process that is already started."""

    def __init__(self, folder: Path, capture: Path | None, **settings: object) -> None:
        self._output, self._capture = folder / "records.jsonl", capture
        self._describer = Describer(
            load_settings(settings | {"output": self._output, "force": True})
        )

    def __call__(self) -> None:
        describer = self._describer
        source = (
            open_files([self._capture], describer)
            if self._capture
            else open_live("synthetic", describer)
        )
        Session(source, describer).run(None)

    def check(self, count: int, truth_deg: Callable[[int], float] = lambda _: BEARING_DEG) -> None:
        self()
        records = [json.loads(line) for line in self._output.read_text().splitlines()]
        assert len(records) == count
        for record in records:
            truth = truth_deg(record["sample"] + record["snapshots"] // 2)
            assert abs(record["bearing_deg"] - truth) < min(4 * record["ci95_deg"], 0.5)


def write_bits(path: Path, samples: np.ndarray, repeats: int) -> None:
    words, count = signs_of(samples), samples.shape[1]
    with path.open("wb") as file:
        writer = Writer(file)
        for repeat in range(repeats):
            writer.add(Bits(stream_of(1, len(samples)), repeat * count, count, words))
        writer.flush()


def covariance(samples: np.ndarray, chunk: int, threads: int) -> np.ndarray:
    with threadpool_limits(threads):
        pieces = (samples[:, first : first + chunk] for first in range(0, samples.shape[1], chunk))
        return sum(piece @ piece.conj().T for piece in pieces)


def best_covariance(samples: np.ndarray) -> Callable[[], np.ndarray]:
    choices = list(itertools.product((2048, 8192, 32768, 1 << 17, WINDOW), {1, os.cpu_count()}))
    times = median_times_s(
        *(functools.partial(covariance, samples[:, :WINDOW], *choice) for choice in choices),
        repeats=3,
    )
    best = functools.partial(covariance, samples, *choices[np.argmin(times)])
    step = np.diag(best(), 1).sum()
    assert abs(np.degrees(np.arcsin(np.angle(step) / np.pi)) - BEARING_DEG) < 0.1
    return best


def doa_py_bearing(samples: np.ndarray) -> None:
    grid = np.arange(-90, 90, 0.5)
    with threadpool_limits(os.cpu_count()):
        spectrum = music(samples, 1, UniformLinearArray(len(samples), 0.5), 3e8, grid)
    assert grid[spectrum.argmax()] == BEARING_DEG


def against_peers(folder: Path, elements: int, target: int, packed_target: int) -> None:
    block = scenes.receive(scenes.line(elements, BEARING_DEG), 0, WINDOW)
    windows = FILE_BYTES // block.nbytes
    np.save(folder / "x.npy", np.tile(block, windows))
    write_bits(folder / "x.1bit", block, 8 * windows)
    os.sync()
    mapped = np.load(folder / "x.npy", mmap_mode="r")
    floats, bits = (Run(folder, folder / name, window=WINDOW) for name in ("x.npy", "x.1bit"))
    floats.check(windows)
    bits.check(8 * windows)
    actions = {
        floats: windows,
        bits: 8 * windows,
        best_covariance(mapped[:, : 4 * WINDOW]): 4,
        lambda: elements == 8 and doa_py_bearing(mapped[:, :WINDOW]): 1,
        lambda: np.bitwise_or.reduce(
            np.load(folder / "x.npy", mmap_mode="r").view(np.uint64).ravel()
        ): windows,
        counting(signs_of(block), windows): windows,
    }
    times = median_times_s(*actions, repeats=7)
    ours, packed, blas, peer, reading, kernel = (
        count * WINDOW / 1e6 / time_s for count, time_s in zip(actions.values(), times, strict=True)
    )

    def judge(measure: str, rate: float, baseline: float, wanted: int) -> None:
        text = f"{rate / baseline:.1f} × ({rate:,.0f} against {baseline:.1f} MS/s)"
        verdict(f"{measure}, K = {elements}", text, f"{wanted} ×", rate >= wanted * baseline)

    judge("Whole pipeline on complex64 against BLAS", ours, blas, target)
    if elements == 8:
        judge("The same against `doa_py`", ours, peer, 20)
    judge("Whole pipeline on `.1bit` against BLAS", packed, blas, packed_target)
    share("Whole pipeline on complex64 against one core reading it", elements, ours, reading, 0.85)
    if elements == 8:
        share(
            "Whole pipeline on `.1bit` against counting alone on one core", 8, packed, kernel, 0.7
        )


def share(measure: str, elements: int, rate: float, baseline: float, wanted: float) -> None:
    text = f"{rate / baseline:.0%} ({rate:,.0f} against {baseline:,.0f} MS/s)"
    verdict(f"{measure}, K = {elements}", text, f"{wanted:.0%}", rate >= wanted * baseline)


def signs_of(samples: np.ndarray) -> np.ndarray:
    return pack(scenes.buffers_of(samples))[0]


def counting(signs: np.ndarray, repeats: int) -> Callable[[], None]:
    """The kernel alone, on one window that stays in the cache."""
    words, elements = signs[None], len(signs) // 2
    words.flags.writeable, stops = False, np.arange(1, 17) * (WINDOW // 16)
    checkpoints = np.zeros((17, 1, counts.entry_count(elements)), np.uint32)

    def count() -> None:
        for _ in range(repeats):
            counts.count_up_to(words, 0, elements, stops, WINDOW, checkpoints[0], checkpoints, 1)

    return count


@numba.njit
def plain_counts(words: np.ndarray, total: np.ndarray) -> None:
    """A plain popcount loop, which the compiler vectorises where the CPU can."""
    for first in range(0, words.shape[1], 512):
        for k in range(len(words) // 2):
            i_k, q_k = words[2 * k, first : first + 512], words[2 * k + 1, first : first + 512]
            in_phase = quadrature = 0
            for w in range(len(i_k)):
                ones = tiles.popcount(i_k[w]), tiles.popcount(q_k[w])
                in_phase, quadrature = in_phase + ones[0], quadrature + ones[1]
            total[k, k, 0] += in_phase
            total[k, k, 1] += quadrature
            for l in range(k):
                i_l, q_l = words[2 * l, first : first + 512], words[2 * l + 1, first : first + 512]
                sums = differences = 0
                for w in range(len(i_k)):
                    differ, s_k, s_l = i_k[w] ^ i_l[w], i_k[w] ^ q_k[w], i_l[w] ^ q_l[w]
                    sums += tiles.popcount(differ ^ s_k & ~s_l)
                    differences += tiles.popcount(differ ^ s_l & ~s_k)
                total[k, l, 0] += sums
                total[k, l, 1] += differences


def against_plain_popcount() -> None:
    ratios = []
    for elements in (8, 32, 64):
        samples, repeats = scenes.noise(scenes.random(0), (elements, WINDOW)), 6400 // elements**2
        words, total = signs_of(samples), np.zeros((elements, elements, 2), int)

        def plain() -> None:
            for _ in range(repeats):  # noqa: B023
                plain_counts(words, total)  # noqa: B023

        ours_s, plain_s = median_times_s(counting(words, repeats), plain, repeats=15)
        ratios.append(plain_s / ours_s)
    text = ", ".join(f"{ratio:.1f} ×" for ratio in ratios)
    verdict("Counting against a plain popcount loop, K = 8, 32, 64", text, "1 ×", min(ratios) >= 1)


def limiter(dtype: str) -> None:
    values = np.tile(
        (20 * np.random.default_rng(0).standard_normal(1 << 20)).astype(dtype),
        (640 << 20) // np.dtype(dtype).itemsize >> 20,
    )

    def limit(elements: int, interleaved: bool) -> None:
        count = len(values) // (2 * elements)
        whole = values[: 2 * count * elements]
        buffers = (
            [whole.reshape(count, elements, 2)]
            if interleaved
            else list(whole.reshape(elements, count, 1, 2))
        )
        for first in range(0, count, WINDOW):
            pack([buffer[first : first + WINDOW] for buffer in buffers])

    cases = [
        functools.partial(limit, *case) for case in itertools.product((4, 5, 8), (False, True))
    ]
    reading, *times = median_times_s(
        lambda: np.bitwise_or.reduce(values.view(np.uint64)), *cases, repeats=15
    )
    name = "complex64" if dtype == "float32" else dtype
    text = f"{reading / times[4]:.0%} ({values.nbytes / times[4] / 1e9:.1f} GB/s)"
    verdict(f"Limiter on {name} against reading, one core", text, "80%", reading / times[4] >= 0.8)
    shares = [apart / mixed for apart, mixed in zip(times[::2], times[1::2], strict=True)]
    verdict(
        f"Interleaved {name} against one channel after another, K = 4, 5, 8",
        ", ".join(f"{share:.0%}" for share in shares),
        "60%",
        min(shares) >= 0.6,
    )


def on_one_core(*runs: Run) -> list[float]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # threads that start now inherit this
    try:
        return median_times_s(*runs, repeats=9)
    finally:
        os.sched_setaffinity(0, cores)


def estimates(folder: Path, elements: int, target: int) -> None:
    count, window, runs = target, 4096, []
    for scene in ({"true_snr_db": 0}, {"true_snr_db": 10, "waveform": "fm"}):
        moving = {"true_bearing": -40, "sweep_rate": 80e6 / (count * window), "elements": elements}
        Run(
            folder,
            None,
            realtime=False,
            samples=count * window,
            record=(capture := folder / f"m{len(runs)}.1bit"),
            **moving,
            **scene,
        )()
        runs += [Run(folder, capture, window=window, sources=each) for each in (1, "auto")]
        runs[-2].check(count, lambda sample: -40 + 80 * sample / (count * window))
    rates, auto_rates = (count / np.reshape(on_one_core(*runs), (2, 2))).T
    text = f"{rates[0]:,.0f}; for FM at 10 dB {rates[1]:,.0f}, or {rates[1] / rates[0]:.0%}"
    verdict(
        f"Estimates a second on one core, moving source, K = {elements}",
        text,
        f"{target:,}, and 70% of it",
        rates[0] >= target and rates[1] >= 0.7 * rates[0],
    )
    shares = auto_rates / rates
    text = f"{shares[0]:.0%}; for FM {shares[1]:.0%}"
    verdict("The same against `--sources 1`", text, "85%", min(shares) >= 0.85)


def sliding(folder: Path) -> None:
    hop = 1 << 14
    write_bits(folder / "x.1bit", scenes.receive(scenes.line(8, BEARING_DEG), 0, 4 * WINDOW), 16)
    short, long = (Run(folder, folder / "x.1bit", window=hops * hop, hop=hop) for hops in (1, 64))
    short.check(4096)
    long.check(4096 - 63)
    short_s, long_s = median_times_s(short, long)
    verdict(
        "Window of 64 hops against one",
        f"{long_s / short_s:.2f} ×",
        "at most 1.3 ×",
        long_s <= 1.3 * short_s,
    )


def synthetic(folder: Path) -> None:
    run = Run(folder, None, realtime=False, elements=8, samples=20 * WINDOW, window=WINDOW)
    run.check(20)
    rate = 20 * WINDOW / 1e6 / median_times_s(run)[0]
    verdict(
        "Synthetic source, K = 8, through the pipeline", f"{rate:.0f} MS/s", "10 MS/s", rate >= 10
    )


def monte_carlo(elements: int, window: int) -> None:
    samples = scenes.receive(scenes.line(elements, BEARING_DEG), 0, 400 * window)
    pieces = [piece.copy() for piece in np.hsplit(samples, 400)]
    together_s, apart_s = median_times_s(
        lambda: onebit_doa.estimate(samples, window=window),
        lambda: [onebit_doa.estimate(piece, window=window) for piece in pieces],
        repeats=9,
    )
    verdict(
        f"`estimate` once a window against once for all, K = {elements}, N = {window:,}",
        f"{apart_s / together_s:.1f} × ({apart_s / 400 * 1e3:.2f} ms a call)",
        "at most 3 ×",
        apart_s <= 3 * together_s,
    )


def measure(folder: Path) -> None:
    with threadpool_limits(1):
        against_peers(folder, 8, 4, 60)
        against_peers(folder, 32, 6, 15)
        against_peers(folder, 128, 6, 25 if tiles.ADDS_FIRST else 60)
        against_plain_popcount()
        for dtype in ("float32", "int16", "int8"):
            limiter(dtype)
        estimates(folder, 8, 5000)
        estimates(folder, 32, 500)
        monte_carlo(4, 1000)
        monte_carlo(8, 4096)
        sliding(folder)
        synthetic(folder)
