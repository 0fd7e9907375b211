"""What a scan's hop costs beyond the radio's own time, and what its one table costs in accuracy.

It scans 430 to 437 MHz at 5 × 2.4 MS/s, with a dwell of 0.4 s. Its imitation radios take no time to
retune, so whatever a round takes beyond its dwells is our cost. The two Kraken servers send on
their own schedule, so there the time runs from a visit's last samples to our next command. On an
overloaded machine a hop takes longer.
"""

import itertools
import json
import math
import struct
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import onebit_doa
from benchmarks.report import verdict, verdict_heading
from tests import bands, scenes
from tests.hardware.imitations import (
    Heimdall,
    KrakenSuite,
    band_frames,
    build_soapy_driver,
)
from tests.support import Running, fetch, free_port, metrics, wait_for

HOPS, FIRST_HOPS, DWELL_S, RATE_HZ, FRAME, PACKET = 60, 2, 0.4, 2_400_000, 1 << 20, 1 << 14
SCAN = "--spacing 34.6cm --scan 430M:437M --channel-bandwidth 12.5k --window 200ms"


def hop_cost(name: str, source: str, env: dict[str, str] | None = None) -> None:
    """These radios take no time of their own, so all of a round that is not dwelt is ours."""
    port, rounds_s = free_port(), set()
    line = f"run {source} --elements 5 --sample-rate 2.4M {SCAN} --dwell {DWELL_S} --http {port}"
    with Running(line, env=env):
        wait_for(lambda: fetch(port, "/healthz")[0] == 200)
        while (counts := metrics(port))["hops_total"] < HOPS:
            rounds_s |= {counts.get("revisit_seconds")} - {None}
            time.sleep(0.1)
        tunings = json.loads(fetch(port, "/page/status")[1])["stream"]["scan"]["tunings"]
    costs_ms = 1000 * (np.array([*rounds_s]) / tunings - DWELL_S)
    verdict(
        f"A hop, in the median round and the worst: {name}",
        f"{np.median(costs_ms):.1f} ms, {costs_ms.max():.1f} ms",
        "under 20 ms, with nothing dropped",
        costs_ms.max() < 20 and not counts["dropped_snapshots_total"],
    )


class _Timed:
    """For a server: notes how long after a visit's last samples it is told the next frequency."""

    sent_s: Sequence[float] = ()
    visit = slice(None)
    """Of the messages since the last hop, those that a visit needs."""

    def __setattr__(self, name: str, value: object) -> None:
        if name == "frequency_hz":
            waits_s = [time.monotonic() - sent_s for sent_s in self.sent_s[self.visit][-1:]]
            self.waits_s = getattr(self, "waits_s", []) + waits_s
        super().__setattr__(name, value)


class _Heimdall(_Timed, Heimdall):
    def __init__(self, samples: np.ndarray) -> None:
        frames = band_frames(lambda *_: samples[:, :FRAME], RATE_HZ, FRAME, own_s=1.0)
        super().__init__(frames, with_control=True)

    def _send(self, link, frame):
        super()._send(link, frame)
        self.sent_s = [time.monotonic()]
        time.sleep(0.1)  # making the next frame would keep the control port's thread waiting


class _Suite(_Timed, KrakenSuite):
    # The noise source's tail, the 5 ms of settling, the dwell, and the channel filter's length
    visit = slice(
        math.ceil(0.15 * RATE_HZ / PACKET) + math.ceil((DWELL_S + 0.006) * RATE_HZ / PACKET)
    )

    def __init__(self, samples: np.ndarray) -> None:
        octets = (samples.view(np.float32) * 20 + 128).clip(0, 255).astype(np.uint8)
        self._bodies = [
            octets[:, 2 * n : 2 * (n + PACKET)].tobytes() for n in range(0, FRAME, PACKET)
        ]
        super().__init__(rate_hz=RATE_HZ)

    def _stream(self, link):
        tuned_hz, due_s, bodies = None, time.monotonic(), itertools.cycle(self._bodies)
        while True:
            is_new, tuned_hz = tuned_hz != self.frequency_hz, self.frequency_hz
            head = struct.pack(">4s7I", b"MCHQ", 5, PACKET, 4, is_new, 0, 0, 0)
            for _ in range(20 if is_new else 1):
                time.sleep(max(0, (due_s := due_s + PACKET / RATE_HZ) - time.monotonic()))
                link.sendall(head + struct.pack("<2f", tuned_hz, 20) * 5 + next(bodies))
            self.sent_s = [] if is_new else [*self.sent_s, time.monotonic()]


def wait_to_hop(name: str, kind: str, server: _Heimdall | _Suite) -> None:
    with server, Running(f"run {kind}:127.0.0.1:{server.port} {SCAN} --dwell {DWELL_S}"):
        wait_for(lambda: len(server.waits_s) > HOPS / 2, 120)
    waits_ms = 1000 * np.array(server.waits_s[FIRST_HOPS:])
    verdict(
        f"From a visit's last samples to the next command, median and worst: {name}",
        f"{np.median(waits_ms):.1f} ms, {waits_ms.max():.1f} ms",
        "under 20 ms",
        waits_ms.max() < 20,
    )


def shared_table(snr_db: float) -> None:
    """A scan of one tuning has that tuning's own table."""
    scene = {
        "array": "uca",
        "elements": 5,
        "radius": "20cm",
        "sample_rate": "1M",
        "waveform": "gaussian",
    }
    scene |= {"channel_bandwidth": "250k", "window": 2000, "true_snr_db": snr_db, "realtime": False}
    ratios = []
    for own, other in (("100M", "700M"), ("700M", "100M")):
        alone, shared = (
            list(onebit_doa.stream("synthetic", scan=scan, dwell=4.1, duration=4, **scene))
            for scan in (own, f"{own},{other}")
        )
        rms = [np.sqrt(np.mean(scenes.errors_deg(each, 20) ** 2)) for each in (shared, alone)]
        bounds = [np.median([record.pcrlb_deg for record in each]) for each in (shared, alone)]
        ratios.append(f"{rms[0] / rms[1]:.2f} and {bounds[0] / bounds[1]:.2f} at {own}Hz")
    verdict(
        f"RMSE and `pcrlb_deg` in a scan of 100 and 700 MHz, over each alone, at {snr_db} dB",
        "; ".join(ratios),
        "any",
        True,
    )


if __name__ == "__main__":
    verdict_heading()
    hop_cost("the synthetic band of 40 emitters", "synthetic --busy-band 40")
    with tempfile.TemporaryDirectory() as folder:
        driver = build_soapy_driver(Path(folder))
        hop_cost(
            "SoapySDR, with a timed start", "soapy:driver=imitation,channels=5,key=b200", driver
        )
        hop_cost("SoapySDR, with no clock", "soapy:driver=imitation,channels=5,time=none", driver)
    band = bands.receive(bands.scattered(np.linspace(0, 25, 20), "line"), 0.44, "line").conj()
    wait_to_hop("Heimdall", "kraken", _Heimdall(band))
    wait_to_hop("the suite", "kraken2", _Suite(band))
    for snr_db in (-10, 15):
        shared_table(snr_db)
