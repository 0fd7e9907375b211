"""What `make test-arm` adds to the kernels' tests. It runs under the emulator."""

import json
import platform
import re
import subprocess

import numba
import pytest

from blocks.accumulator import Accumulator
from blocks.kernels.counts import count_up_to
from tests.support import ROOT, command

SCENE = "run synthetic --no-realtime --window 4096 --samples 40k"


def test_counting_uses_neons_popcount():
    assert platform.machine() == "aarch64"
    Accumulator().warm_up()
    uncached = numba.njit(count_up_to.py_func)  # cached code cannot be inspected
    uncached.compile(types := count_up_to.signatures[0])
    assert re.search(r"\bcnt\s+v\d+\.16b", uncached.inspect_asm(types))


@pytest.mark.parametrize(
    "line",
    [
        "replay replay_data/samples/sweep.1bit",
        "replay replay_data/samples/beacon.1bit",
        "replay replay_data/samples/echo.1bit",
        f"{SCENE} --array uca --elements 5 --waveform fm --true-snr-db 10",
        f"{SCENE} --elements 8 --second-bearing -30 --sources auto",
        f"{SCENE} --channel-bandwidth 100k --channel-offset 0,200k --samples 400k",
    ],
)
def test_the_records_are_those_of_x86(line):
    native = [ROOT / ".venv/bin/onebit-doa", *line.split()]
    printed = subprocess.run(native, cwd=ROOT, env={}, capture_output=True, check=True).stdout
    expected, found = [*map(json.loads, printed.splitlines())], command(line, cwd=ROOT).records
    assert any(record["detected"] for record in expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.pop("flags") == theirs.pop("flags")
        # Single precision rounds differently in the table's weights.
        assert ours == pytest.approx(theirs, rel=2e-3, abs=1e-3)
        if theirs["detected"]:
            assert abs(ours["bearing_deg"] - theirs["bearing_deg"]) < theirs["ci95_deg"] / 100
