"""Live latency and load, through libSoapySDR and the tests' driver, which only copies samples."""

import json
import time
from pathlib import Path

import numpy as np
import psutil
import zmq

from benchmarks.report import verdict
from tests.hardware.imitations import build_soapy_driver
from tests.support import Running, free_port

FIVE = "driver=imitation,channels=5,native=CS8,mtu=16384"


def watch(
    line: str, env: dict[str, str], duration_s: float
) -> tuple[list[dict], np.ndarray, float]:
    """Published records, when each came, and the share of a core that the command took."""
    address = f"tcp://127.0.0.1:{free_port()}"
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
        Running(f"run {line} --publish {address} --output /dev/null", env=env) as running,
    ):
        subscriber.linger, subscriber.rcvtimeo = 0, 120_000
        subscriber.subscribe(b"")
        subscriber.connect(address)
        messages, times_s = [subscriber.recv()], [time.monotonic()]
        process = psutil.Process(running.process.pid)
        process.cpu_percent()
        while times_s[-1] - times_s[0] < duration_s:
            messages.append(subscriber.recv())
            times_s.append(time.monotonic())
        load = process.cpu_percent() / 100
    records = [json.loads(message) for message in messages]
    assert all(
        abs(record["bearing_deg"] - 25) < min(4 * record["ci95_deg"], 3) for record in records
    )
    return records, np.array(times_s), load


def measure(folder: Path) -> None:
    env = build_soapy_driver(folder)
    records, times_s, load = watch(
        f"soapy:{FIVE},epoch={folder}/epoch --sample-rate 2.4M --window 10ms", env, 30
    )
    due_s = (
        int((folder / "epoch").read_text()) / 1e9
        + np.array([r["sample"] + r["snapshots"] for r in records]) / 2.4e6
    )
    median_ms, p99_ms = 1000 * np.quantile(times_s - due_s, [0.5, 0.99])
    verdict(
        "Last sample to published record, 5 × 2.4 MS/s, 10 ms hop",
        f"p99 {p99_ms:.1f} ms, median {median_ms:.1f} ms",
        "p99 under 10 ms",
        p99_ms < 10,
    )
    verdict("CPU at that rate, from int8", f"{load:.1%} of a core", "under 10%", load < 0.1)

    channel = "--channel-offset 300k --channel-bandwidth 12.5k --window 100ms"
    load = watch(f"soapy:{FIVE},native=CF32 --sample-rate 2.4M {channel}", env, 15)[2]
    verdict(
        "CPU at that rate, from complex64 through a 12.5 kHz channel filter",
        f"{load:.0%} of a core",
        "under 50%",
        load < 0.5,
    )

    records, _, load = watch(
        "soapy:driver=imitation,mtu=2040 --sample-rate 20M --window 10ms", env, 60
    )
    gaps = sum("gap" in record["flags"] for record in records)
    verdict(
        "4 × 20 MS/s of CS16 through SoapySDR for 60 s, MTU 2,040",
        f"{gaps} gaps, {load:.0%} of a core",
        "no drop",
        not gaps,
    )
