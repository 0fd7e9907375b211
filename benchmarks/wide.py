"""The CPU of a whole survey, beside GNU Radio's channeliser alone."""

import json
import statistics
import subprocess
import time
from pathlib import Path

import numpy as np

from benchmarks.report import verdict
from benchmarks.throughput import Run, write_bits
from tests import bands

RATE_HZ, SECONDS, REPEATS = 2.4e6, 1.0, 8


def cpu_s(run: Run) -> float:
    began_s = time.process_time()
    run()
    return time.process_time() - began_s


def band() -> tuple[list[bands.Emitter], np.ndarray]:
    """The emitters are weak enough to make no ghosts, so that both inputs give the same work."""
    emitters = bands.scattered(bands.over_whole_band(np.linspace(-25, -18, 20)))
    return emitters, bands.receive(emitters, SECONDS).astype(np.complex64)


def measure(folder: Path) -> None:
    emitters, block = band()
    np.save(folder / "x.npy", whole := np.tile(block, REPEATS))
    whole.tofile(folder / "x.cf32")
    write_bits(folder / "x.1bit", block, REPEATS)
    settings = bands.settings(survey=True, window="100ms")
    runs = [Run(folder, folder / name, **settings) for name in ("x.npy", "x.1bit")]
    for run in runs:
        run()
        records = [json.loads(line) for line in (folder / "records.jsonl").read_text().splitlines()]
        for emitter in emitters:
            own = [r for r in records if abs(r["offset_hz"] - emitter.offset_hz) < 12.5e3]
            errors_deg = [(r["bearing_deg"] - emitter.bearing_deg + 180) % 360 - 180 for r in own]
            assert len(own) > 9 * REPEATS and np.median(np.abs(errors_deg)) < 1.5
    peer = [
        "/usr/bin/python3",
        Path(__file__).with_name("pfb_peer.py"),
        folder / "x.cf32",
        "5",
        "192",
    ]
    turns = [
        (*map(cpu_s, runs), float(subprocess.check_output(peer).split()[-1])) for _ in range(5)
    ]
    ours, packed, theirs = (
        statistics.median(each) / (SECONDS * REPEATS) for each in zip(*turns, strict=True)
    )
    verdict(
        "CPU of a whole survey against `pfb.channelizer_ccf` alone, 5 × 2.4 MS/s, 20 emitters",
        f"{ours / theirs:.2f} × ({ours:.0%} of a core against {theirs:.0%})",
        "at most 0.45 ×",
        ours <= 0.45 * theirs,
    )
    verdict(
        "The same from `.1bit`, against complex64", f"{packed / ours:.2f} ×", "1 ×", packed <= ours
    )
