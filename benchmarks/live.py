"""Live latency and load, through libSoapySDR and the tests' driver, which only copies samples."""

import json
import shutil
import time
from pathlib import Path

import numpy as np
import psutil
import zmq
from playwright.sync_api import sync_playwright

from benchmarks.report import verdict
from tests.hardware.imitations import build_soapy_driver
from tests.support import Running, fetch, free_port, metrics, wait_for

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
        subscriber.recv()
        settled_s = time.monotonic() + 1  # the first windows have waited for the table
        while time.monotonic() < settled_s:
            subscriber.recv()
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


def watch_survey(duration_s: float) -> None:
    """The synthetic band is drawn in the same process, and its cost is included."""
    port = free_port()
    line = f"demo --survey --window 100ms --duration 1h --http {port} --output /dev/null"
    with Running(line) as running, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        wait_for(lambda: fetch(port, "/healthz")[0] == 200, 120)
        browser.new_page().goto(f"http://127.0.0.1:{port}/")
        process, before = psutil.Process(running.process.pid), metrics(port)
        process.cpu_percent()
        time.sleep(duration_s)
        after, load = metrics(port), process.cpu_percent() / 100
        status = Path(f"/proc/{process.pid}/status").read_text()
    peak_mb = int(status.partition("VmHWM:")[2].split()[0]) * 1.024e-3
    windows = after["windows_total"] - before["windows_total"]
    verdict(
        f"Survey of 20 emitters at 5 × 2.4 MS/s for {duration_s:g} s, 100 ms windows, page open",
        f"{windows:.0f} windows, {after['dropped_snapshots_total']:.0f} snapshots dropped, "
        f"{peak_mb:.0f} MB, {load:.0%} of a core with the synthetic source",
        "no drop, in under 500 MB",
        windows >= 9.9 * duration_s and not after["dropped_snapshots_total"] and peak_mb < 500,
    )


def time_changes(env: dict[str, str]) -> None:
    """From each request to a record of the new settings."""
    port, worst_s = free_port(), 0.0
    line = "run soapy:driver=imitation,channels=8 --radius 45cm --frequency 400M --window 50ms"
    changes = [{"frequency": f"{mhz}M"} for mhz in (433, 868, 1296, 145)]
    changes += [
        {"gain": 20},
        None,
        {"survey": True, "channel_bandwidth": "12.5k"},
        {"frequency": "700M"},
    ]
    changes += [{"survey": False, "channel_offset": "1k,50k"}, {"align": True}]
    with Running(f"{line} --control --http {port}", env=env) as running:
        running.record()
        for change in changes:
            began_s = time.monotonic()
            request = ("/api/settings", "PATCH", change) if change else ("/api/calibrate", "POST")
            assert fetch(port, *request)[0] == 200
            running.record(lambda record: "gap" in record["flags"])
            worst_s = max(worst_s, time.monotonic() - began_s)
            time.sleep(0.5)
            running.rest()
    verdict(
        f"Longest wait after any of {len(changes)} live changes, K = 8, one a calibration",
        f"{worst_s:.2f} s",
        "2 s",
        worst_s < 2,
    )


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
        "CPU at that rate, from complex64 through one 12.5 kHz channel",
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
    watch_survey(60)
    time_changes(env)
