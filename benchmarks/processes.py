"""Start-up, scaling and endings of the real command."""

import json
import math
import os
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.report import verdict
from tests import scenes
from tests.support import ROOT, Running, command, words


class Usage(NamedTuple):
    first_bearing_s: float
    total_s: float
    peak_mb: float


def usage(line: str, *more: object, **env: object) -> Usage:
    began_s, peak_kb = time.perf_counter(), 0
    environment = os.environ | {name: str(value) for name, value in env.items()}
    with subprocess.Popen(
        words(line, *more), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
    ) as process:
        first = json.loads(process.stdout.readline())
        first_s = time.perf_counter() - began_s
        os.set_blocking(process.stdout.fileno(), False)
        # The kernel's own high-water mark. `wait4` would count this process's size too.
        while marks := [
            row
            for row in Path(f"/proc/{process.pid}/status").read_text().splitlines()
            if "VmHWM" in row
        ]:
            peak_kb = int(marks[0].split()[1])
            process.stdout.read()
            time.sleep(0.002)
    assert process.returncode == 0
    assert abs(first["bearing_deg"] - 20) < 1
    return Usage(first_s, time.perf_counter() - began_s, peak_kb * 1024 / 1e6)


def start_up(folder: Path) -> None:
    line = "run synthetic --elements 8 --samples 200k"
    cold, *warm = (usage(line, NUMBA_CACHE_DIR=folder / "kernels") for _ in range(4))
    warm_s = statistics.median(run.first_bearing_s for run in warm)
    verdict(
        "First bearing with cold kernels, then warm, K = 8",
        f"{cold.first_bearing_s:.1f} s, {warm_s:.1f} s, in {cold.peak_mb:.0f} MB",
        "10 s, 2.5 s, 1 GB",
        cold.first_bearing_s < 10 and warm_s < 2.5 and cold.peak_mb < 1000,
    )


def warming(folder: Path) -> None:
    began_s = time.perf_counter()
    command("warm", env={"NUMBA_CACHE_DIR": str(folder / "warmed")})
    total_s = time.perf_counter() - began_s
    verdict("`warm`, which compiles every kernel", f"{total_s:.1f} s", "20 s", total_s < 20)


def planar_table(folder: Path) -> None:
    """Five spiral arms, 17 wavelengths across. The kernels are warm."""
    turns = [(0.4 * math.pi * (n % 5) + 0.25 * (n // 5), 1.8 + 1.7 * (n // 5)) for n in range(24)]
    rows = (f"{r * math.cos(turn):.3f},{r * math.sin(turn):.3f}\n" for turn, r in turns)
    (folder / "plane.csv").write_text("x,y\n" + "".join(rows))
    line = f"run synthetic --array {folder}/plane.csv --frequency 300M --samples 200k"
    usage("run synthetic --samples 200k")
    live, weak, strong = (
        usage(f"{line} {more}").first_bearing_s
        for more in ("--true-snr-db 20", "--no-realtime", "--no-realtime --true-snr-db 20")
    )
    verdict(
        "First bearing on 24 elements in a plane: live; replayed at 0 dB, at 20 dB",
        f"{live:.1f} s; {weak:.1f} s, {strong:.1f} s",
        "5 s",
        max(live, weak, strong) < 5,
    )


def scaling(folder: Path) -> None:
    block, runs = scenes.receive(scenes.line(8, 20), 0, 1 << 20).T.copy(), []
    for repeats in (15, 150):
        with (folder / "x.cf32").open("wb") as file:
            for _ in range(repeats):
                block.tofile(file)
        os.sync()
        found = [
            usage("replay --elements 8 --window 1048576", folder / "x.cf32") for _ in range(6)
        ][1:]
        runs.append(
            (
                statistics.median(run.total_s for run in found),
                statistics.median(run.total_s - run.first_bearing_s for run in found),
                max(run.peak_mb for run in found),
            )
        )
    (small_s, small_after_s, small_mb), (large_s, large_after_s, large_mb) = runs
    text = f"{large_s / small_s:.1f} × ({large_after_s:.2f} s against {small_after_s:.2f} s"
    text += " after the first bearing)"
    verdict("Time for 10 GB against 1 GB", text, "at most 11 ×", large_s <= 11 * small_s)
    verdict(
        "Peak memory for 1 GB and 10 GB",
        f"{small_mb:.0f} MB, {large_mb:.0f} MB",
        "the same, under 400 MB",
        large_mb < min(400, 1.1 * small_mb),
    )


def endings() -> None:
    times_s = []
    for line, ending in (
        ("run synthetic", lambda process: process.send_signal(signal.SIGINT)),
        ("run synthetic --processes", lambda process: process.stdout.close()),
        ("daemon synthetic --http 0", lambda process: process.terminate()),
        (
            "daemon synthetic --processes",
            lambda process: psutil.Process(process.pid).children()[0].kill(),
        ),
    ):
        with Running(line, read_output=False) as running:
            running.process.stdout.readline()
            began_s = time.perf_counter()
            ending(running.process)
            running.process.wait()
            times_s.append(time.perf_counter() - began_s)
    verdict(
        "Exit after Ctrl-C, a closed pipe, SIGTERM, a killed block",
        ", ".join(f"{time_s:.2f} s" for time_s in times_s),
        "2 s",
        max(times_s) < 2,
    )


def portability(folder: Path) -> None:
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(folder / "generic"),
    }
    capture = ROOT / "replay_data/samples/beacon.1bit"
    lines = [
        words("run synthetic --no-realtime --samples 1M --elements 8"),
        words("replay", capture),
    ]
    worst = 0.0
    for line in lines:
        outputs = [
            subprocess.run(line, capture_output=True, check=True, env=os.environ | env).stdout
            for env in ({}, generic)
        ]
        own, other = (
            [json.loads(row)["bearing_deg"] or 0 for row in output.splitlines()]
            for output in outputs
        )
        worst = max(worst, *(abs(a - b) for a, b in zip(own, other, strict=True)))
    check = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "tests/blocks/test_kernels.py"],
        cwd=ROOT,
        env=os.environ | generic,
        capture_output=True,
    )
    text = f"bearings within {worst:.0e}°; kernel tests {'fail' if check.returncode else 'pass'}"
    verdict(
        "numba's generic CPU target",
        text,
        "the same records",
        worst < 1e-6 and not check.returncode,
    )


def measure(folder: Path) -> None:
    start_up(folder)
    warming(folder)
    planar_table(folder)
    scaling(folder)
    endings()
    portability(folder)
