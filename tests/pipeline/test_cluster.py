"""`replay --each` on a real Dask scheduler with two workers, all on loopback."""

import asyncio
import contextlib
import subprocess
import sys

import numpy as np
from distributed import Client

from tests import scenes
from tests.support import ROOT, Running, command, free_port, refusal


@contextlib.contextmanager
def dask(*words):
    line = [sys.executable, "-m", "dask", *map(str, words), "--host", "127.0.0.1", "--no-dashboard"]
    line += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_cluster_gives_a_local_runs_records_though_a_worker_dies(tmp_path):
    names = [f"{n}.npy" for n in range(14)]
    for n, name in enumerate(names):
        samples = scenes.receive(scenes.line(4, 4 * n), 3, 1 << 17, n)
        samples[3] = 1 + 1j if n == 9 else samples[3]
        np.save(tmp_path / name, samples)
    (tmp_path / names[6]).write_bytes(b"\x93NUMPY junk")
    (tmp_path / "line.csv").write_text("x,y\n0,0\n0,.5\n0,1\n0,1.5\n")
    line = "replay --each --window 512 --array line.csv --frequency 299792458"
    local = command(line, *names, cwd=tmp_path, status=2)

    address = f"tcp://127.0.0.1:{(port := free_port())}"
    worker = ("worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path)
    with dask("scheduler", "--port", port), dask(*worker) as doomed, dask(*worker):
        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        with Running(line, *names, "--scheduler", address, cwd=tmp_path) as run:
            records = [run.record()]
            doomed.kill()
            assert run.process.poll() is None
            assert run.wait(120) == 2
            records += run.rest()
    assert records == local.records
    assert {record["file"] for record in records} == set(names) - {names[6]}
    errors = [
        [row for row in text.splitlines() if row.startswith(("error", "warn"))]
        for text in (run.errors, local.stderr)
    ]
    assert sorted(errors[0]) == sorted(errors[1])
    assert any(row.startswith("error: 6.npy") for row in errors[0])


def test_a_scheduler_needs_each():
    assert "--each" in refusal("replay --scheduler tcp://127.0.0.1:1 a.npy")


def test_a_slow_transfer_ends_in_results_and_a_lost_scheduler_in_one_line(tmp_path):
    def slow_down(dask_worker):
        hand_over = dask_worker.handlers["get_data"]

        async def slowly(comm, **request):
            await asyncio.sleep(0.5)
            return await hand_over(comm, **request)

        dask_worker.handlers["get_data"] = slowly

    address = f"tcp://127.0.0.1:{(port := free_port())}"
    worker = ("worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path)
    with dask("scheduler", "--port", port) as scheduler, dask(*worker):
        with Client(address, timeout=60) as client:
            client.wait_for_workers(1, timeout=60)
            client.run(slow_down)
        captures = [ROOT / "replay_data/samples/echo.1bit"] * 50
        with Running("replay --each --window 512 --scheduler", address, *captures) as run:
            assert run.record()["detected"]
            scheduler.kill()
            assert run.wait() == 1
    (line,) = [row for row in run.errors.splitlines() if row.startswith("error")]
    assert "has stopped or restarted" in line
