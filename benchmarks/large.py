"""Hundreds of elements, and more sources than elements.

`make bench` takes the timings. `python -m benchmarks.large` gives the accuracy, in a few minutes.
"""

import time
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import onebit_doa
from benchmarks.processes import usage
from benchmarks.report import heading, median_times_s, row, verdict
from tests import scenes, sparse
from tests.support import command


def measure(_: Path) -> None:
    command("warm")
    runs = [
        usage(
            f"run synthetic --elements 256 --sample-rate 50k --samples 40k --true-snr-db {snr_db}"
        )
        for snr_db in (0, 25)
    ]
    times_s, peak_mb = [run.first_bearing_s for run in runs], max(run.peak_mb for run in runs)
    text = f"{times_s[0]:.1f} s, {times_s[1]:.1f} s, in {peak_mb:.0f} MB"
    met = max(times_s) <= 10 and peak_mb <= 1000
    verdict("First bearing at 0 dB and at 25 dB, K = 256", text, "10 s, 1 GB", met)

    times_s = []
    for snr_db in (0, 25, 40):
        began_s = time.perf_counter()
        command(f"bound --elements 256 --bearing 20 --snr-db {snr_db}")
        times_s.append(time.perf_counter() - began_s)
    text = ", ".join(f"{time_s:.1f} s" for time_s in times_s)
    verdict("`bound` at 0, 25 and 40 dB, K = 256", text, "3 s", max(times_s) <= 3)

    steerings, windows = [scenes.line(64, 10), scenes.line(64, 35)], 10
    for kind, snrs_db in (("gaussian", (0, 0)), ("fm", (0, 0)), ("fm", (20, 5))):
        samples = scenes.together(steerings, snrs_db, 16384 * windows, kind=kind)
        runs = [partial(onebit_doa.estimate, samples, sources=each) for each in (2, "auto")]
        told_ms, counted_ms = (1e3 * s / windows for s in median_times_s(*runs, repeats=3))
        verdict(
            f"A window of two {kind} sources at {snrs_db} dB, K = 64: given, counted",
            f"{told_ms:.0f} ms, {counted_ms:.0f} ms",
            "50 ms",
            max(told_ms, counted_ms) <= 50,
        )


def efficiency(elements: int, snr_db: float, window: int = 1024, runs: int = 3000) -> None:
    records = []
    for seed in range(runs // 100):
        samples = scenes.receive(scenes.line(elements, 20), snr_db, 100 * window, seed)
        records += scenes.bearings(samples, window)
    bound_deg = onebit_doa.bound(elements, 20, snr_db, window).pcrlb_deg
    ratio = scenes.rms(scenes.errors_deg(records, 20)) / bound_deg
    row(elements, f"{snr_db} dB", f"{ratio:.2f}", f"{scenes.coverage(records, 20):.1%}")


def main() -> None:
    heading("Elements", "SNR", "RMSE ÷ √PCRLB", "Covered")
    for snr_db in (-10, 0, 10, 20):
        efficiency(128, snr_db)
    efficiency(256, 0, runs=1000)
    heading("Bearings", "`--sources`", "All found", "Covered", "RMSE", "Coarray MUSIC", "√PCRLB")
    uneven_deg = [-58, -41, -30, -9, 3, 21, 38, 55]
    for name, truths_deg in (("even", np.linspace(-60, 60, 8)), ("uneven", uneven_deg)):
        for sources in (8, "auto"):
            found, covered, *errors_deg = sparse.trial(truths_deg, sources, windows=500)
            row(name, sources, f"{found:.1%}", f"{covered:.1%}", *(f"{e:.3f}°" for e in errors_deg))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
