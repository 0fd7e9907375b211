"""Times two commits in turns: `make bench AGAINST=COMMIT`.

python -m benchmarks.compare OLD [NEW] [--only CASE ...]

NEW is the working tree unless it is named. Each commit runs the same commands, in a process of its
own that is already warm. All but the live case run on one core. A row is the median CPU time of
each, and the quartiles of their ratio.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import live, wide
from benchmarks.report import heading, row
from blocks.core.geometry import wrap_180
from tests import bands, scenes
from tests.hardware.imitations import build_soapy_driver
from tests.support import ROOT

TURNS = 7
MOVING = "--true-bearing -20 --sweep-rate 2 --samples 40960k"
SURVEY = f"--array uca --radius {bands.RADIUS_M}m --frequency {bands.CENTRE_HZ} --survey"


class Case(NamedTuple):
    scene: str
    """Options of the synthetic source, whose signs each commit records, or else an array's name."""
    options: str
    bearing_deg: float | None = 20
    """Of the strongest source, to within the sweep. Every run is checked against it."""


GAUSSIAN = f"--elements 8 --true-snr-db 0 {MOVING}"
FM = f"--elements 8 --true-snr-db 10 --waveform fm {MOVING}"
CIRCLE = f"--elements 5 --array uca --true-snr-db 10 --waveform fm {MOVING}"
CASES = {
    "gaussian": Case(GAUSSIAN, "--window 4096"),
    "gaussian-one": Case(GAUSSIAN, "--window 4096 --sources 1"),
    "fm": Case(FM, "--window 4096"),
    "fm-one": Case(FM, "--window 4096 --sources 1"),
    "circle": Case(CIRCLE, "--window 4096"),
    "circle-one": Case(CIRCLE, "--window 4096 --sources 1"),
    "quiet": Case("--true-snr-db -100 --samples 8M", "--window 1024", None),
    "two-elements": Case(f"--elements 2 {MOVING}", "--window 16384"),
    "32-elements": Case("--elements 32 --samples 1M", "--window 4096"),
    "32-elements-fm": Case(
        "--elements 32 --waveform fm --true-snr-db 10 --samples 1M", "--window 4096"
    ),
    "elevation": Case(
        "--elements 5 --array uca --true-elevation 30 --samples 1M",
        "--window 4096 --elevation 0:90",
    ),
    "two-sources": Case(
        "--elements 8 --true-snr-db 3 --second-bearing -20 --second-db -3 --samples 1M",
        "--window 4096 --sources auto",
    ),
    "two-on-64": Case("two-on-64", "--window 16384 --sources auto", 10),
    "long-windows": Case("--elements 8 --samples 500M", "--window 1048576"),
    "survey": Case(
        "band", f"{SURVEY} --sample-rate 2.4M --channel-bandwidth 12.5k --window 100ms", None
    ),
}
ARRAYS: dict[str, Callable[[], np.ndarray]] = {
    "two-on-64": lambda: scenes.together(
        [scenes.line(64, 10), scenes.line(64, 35)], (20, 5), 4 * 16384, kind="fm"
    ),
    "band": lambda: np.tile(wide.band()[1], 3),
}


class Commit:
    """One commit's package, in a process that waits for commands."""

    def __init__(self, name: str | None, folder: Path) -> None:
        self.name = name or "working tree"
        self._folder = Path(tempfile.mkdtemp(dir=folder))
        self.env = {"PYTHONPATH": str(_tree_of(name)), "PYTHONSAFEPATH": "1"}
        self._worker = subprocess.Popen(
            [sys.executable, Path(__file__).with_name("compare_worker.py")],
            env=os.environ | self.env | {"OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self.cpu_s("warm")

    def cpu_s(self, line: str) -> float:
        print(line, file=self._worker.stdin, flush=True)
        return float(self._worker.stdout.readline() or sys.exit(f"{self.name} failed: {line}"))

    def replay_of(self, case: Case) -> Callable[[], float]:
        capture = self._folder.parent / f"{case.scene}.npy"
        if case.scene not in ARRAYS:
            capture = self._folder / "signs.1bit"
            quietly = "--output /dev/null --force --no-realtime --window 1M"
            self.cpu_s(f"run synthetic {case.scene} --record {capture} {quietly}")
        elif not capture.exists():
            np.save(capture, ARRAYS[case.scene]().astype(np.complex64))
        output = self._folder / "records.jsonl"
        line = f"replay {capture} {case.options} --output {output} --force"
        self.cpu_s(line)
        if case.bearing_deg is not None:
            records = map(json.loads, output.read_text().splitlines())
            strongest = {}
            for record in records:
                strongest.setdefault(record["sample"], wrap_180(record["bearing_deg"]))
            assert abs(statistics.median(strongest.values()) - case.bearing_deg) < 10
        return partial(self.cpu_s, line)

    def live_cpu_s(self, driver_env: dict[str, str]) -> float:
        """Returns the CPU time of a second of 5 × 2.4 MS/s, with a 10 ms hop."""
        line = f"soapy:{live.FIVE} --sample-rate 2.4M --window 10ms"
        return live.watch(line, driver_env | self.env, 3)[2]


def _tree_of(commit: str | None) -> Path:
    """Returns a folder with that commit's files. It is kept, for the sake of its kernels."""
    if commit is None:
        return ROOT
    digest = subprocess.check_output(["git", "rev-parse", "--verify", commit], cwd=ROOT, text=True)
    tree = Path(sys.prefix, "commits", digest.strip())
    if not tree.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        tree.mkdir(parents=True)
        subprocess.run(["tar", "x"], input=archive, cwd=tree, check=True)
    return tree


def compare(name: str, old: Callable[[], float], new: Callable[[], float]) -> None:
    turns = [(old(), new()) for _ in range(TURNS + 1)][1:]
    old_ms, new_ms = 1e3 * np.median(turns, axis=0)
    low, middle, high = statistics.quantiles(before / after for before, after in turns)
    row(name, f"{old_ms:.0f} ms", f"{new_ms:.0f} ms", f"{middle:.2f} × ({low:.2f} to {high:.2f})")


def main() -> None:
    names = [*CASES, "short-calls", "live"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old")
    parser.add_argument("new", nargs="?")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        commits = [Commit(name, Path(folder)) for name in (arguments.old, arguments.new)]
        heading("Case", *(commit.name for commit in commits), "Times as fast")
        for name in arguments.only:
            if name == "short-calls":
                runs = [partial(commit.cpu_s, "estimate 200") for commit in commits]
            elif name == "live":
                driver_env = build_soapy_driver(Path(folder))
                runs = [partial(commit.live_cpu_s, driver_env) for commit in commits]
            else:
                runs = [commit.replay_of(CASES[name]) for commit in commits]
            compare(name, *runs)


if __name__ == "__main__":
    main()
