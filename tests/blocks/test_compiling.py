"""The kernels' cache, calls between kernels, and `warm`."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

FILES = {
    "far/constants.py": "FACTOR = 2\n",
    "far/helpers.py": """
from blocks.kernels.jit import helper
from mine.far.constants import FACTOR

@helper
def scaled(x):
    return FACTOR * x
""",
    "near/kernels.py": """
from blocks.kernels.jit import kernel
from mine.far.helpers import scaled

@kernel
def inner(x: float) -> float:
    if x < 0:
        raise ValueError("negative")
    return scaled(x)

@kernel
def outer(x: float) -> float:
    return inner(x) + 1
""",
}
SCRIPT = """
from mine.near.kernels import outer
try:
    outer(-1.0)
except ValueError:
    print(outer(10.0), "cached" if outer.stats.cache_hits else "compiled")
"""


@pytest.fixture
def package(tmp_path):
    for name, text in FILES.items():
        (path := tmp_path / "mine" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return tmp_path / "mine"


def answer(package):
    env = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(package.parent / "cache")}
    run = [sys.executable, "-B", "-c", SCRIPT]
    return subprocess.check_output(run, cwd=package.parent, env=env, text=True).split()


def test_a_change_two_imports_away_in_another_folder_is_compiled(package):
    assert answer(package) == ["21.0", "compiled"]
    assert answer(package) == ["21.0", "cached"]
    (package / "far/constants.py").write_text("FACTOR = 3\n")
    assert answer(package) == ["31.0", "compiled"]
    assert len(list(package.parent.rglob("*.kernel"))) == 2


def test_a_damaged_cache_is_rebuilt(package):
    answer(package)
    inner, outer = sorted(package.parent.rglob("*.kernel"))
    inner.write_bytes(inner.read_bytes()[:100])
    stored = bytearray(outer.read_bytes())
    stored[len(stored) // 2] ^= 1
    outer.write_bytes(stored)
    assert answer(package) == ["21.0", "compiled"]
    assert answer(package) == ["21.0", "cached"]


AFTER_WARM = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from onebit_doa.cli import run_command

def versions():
    kernels = [each for each in gc.get_objects() if issubclass(type(each), Dispatcher)]
    return {(each.__name__, types) for each in kernels for types in each.signatures}

assert run_command(["warm"]) == 0
warmed = versions()
assert len(warmed) > 40
for line in sys.argv[1:]:
    assert run_command(line.split()) == 0
    assert versions() == warmed, (line, versions() - warmed)
"""


def test_no_run_needs_a_kernel_that_warm_left_out(tmp_path):
    run = "run synthetic --no-realtime --duration 0.3 --frequency 433M"
    lines = (
        f"{run} --waveform fm --on-off 20ms:20ms --sources auto --record {tmp_path}/a.1bit",
        f"{run} --array uca --elements 6 --radius 0.45 --elevation 0:90 --second-bearing 90",
        f"{run} --sample-rate 400k --survey --channel-bandwidth 25k",
        f"{run} --elements 20 --sources auto --second-bearing 50",
        f"replay {tmp_path}/a.1bit --sources 1 --known-snr-db 0",
        f"calibrate {tmp_path}/a.1bit --pilot-bearing 20 --output {tmp_path}/a.json",
        "bound --elements 4 --bearing 10 --snr-db 0",
    )
    script = [sys.executable, "-c", AFTER_WARM, *lines]
    subprocess.run(script, stdout=subprocess.DEVNULL, cwd=ROOT, check=True)
