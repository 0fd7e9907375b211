"""What `make test-arm` adds to the kernels' tests. It runs under the emulator."""

import json
import platform
import re
import subprocess

import numba
import pytest

from blocks.accumulator import Accumulator
from blocks.kernels.counts import count_up_to
from tests.support import ROOT, words

SCENE = "run synthetic --no-realtime --window 4096 --samples 40k"


def records_of(arguments, **options):
    return [*map(json.loads, subprocess.check_output(arguments, cwd=ROOT, **options).splitlines())]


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
    expected = records_of([ROOT / ".venv/bin/onebit-doa", *line.split()], env={})
    assert any(record["detected"] for record in expected)
    for ours, theirs in zip(records_of(words(line)), expected, strict=True):
        # The table's weights are in single precision, which rounds differently.
        assert ours == {
            name: pytest.approx(value, abs=1e-3) if isinstance(value, float) else value
            for name, value in theirs.items()
        }
