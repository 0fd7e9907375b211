"""What a scan's hop costs beyond the radio's own time, and what its one table costs in accuracy."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np

import onebit_doa
from benchmarks.report import verdict, verdict_heading
from tests import scenes
from tests.hardware.imitations import (
    Heimdall,
    KrakenSuite,
    band_frames,
    build_soapy_driver,
    kraken_samples,
)
from tests.support import Running, fetch, free_port, metrics, wait_for

HOPS, DWELL_S, FRAME = 60, 0.4, 1 << 20
SCAN = "--array uca --radius 27cm --scan 430M:437M --channel-bandwidth 12.5k --window 200ms"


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
    """Notes how long after its last samples a server is asked for the next frequency."""

    def __init__(self) -> None:
        self.sent_s, self.waits_s = [], []

    def report(self, name: str) -> None:
        waits_ms = 1000 * np.array(self.waits_s[2:])
        verdict(
            f"From a visit's last samples leaving {name} to its next command: median and worst",
            f"{np.median(waits_ms):.1f} ms, {waits_ms.max():.1f} ms",
            "under 20 ms",
            waits_ms.max() < 20,
        )


def heimdall() -> None:
    timed, samples = _Timed(), kraken_samples(25, FRAME)

    class Server(Heimdall):
        def _send(self, link, frame):
            super()._send(link, frame)
            timed.sent_s.append(time.monotonic())

        def __setattr__(self, name, value):
            if name == "frequency_hz" and timed.sent_s:
                timed.waits_s.append(time.monotonic() - timed.sent_s[-1])
            super().__setattr__(name, value)

    with (
        Server(
            band_frames(lambda *_: samples, 2_400_000, FRAME, own_s=0.2), with_control=True
        ) as radio,
        Running(f"run kraken:127.0.0.1:{radio.port} {SCAN} --dwell {DWELL_S}"),
    ):
        wait_for(lambda: len(timed.waits_s) > HOPS / 2, 120)
    timed.report("Heimdall")


def suite() -> None:
    """Its packets last 6.8 ms and a visit takes a known number, so the last can be counted."""
    timed, needed = _Timed(), int(np.ceil((0.15 + 0.005 + DWELL_S + 0.001) * 2.4e6 / 16384)) + 1

    class Server(KrakenSuite):
        def _stream(self, link):
            quiet, noisy = self._packet(25), self._packet(0, 2, noise=1)
            tuned_hz, due_s = None, time.monotonic()
            while True:
                is_new, tuned_hz = tuned_hz != self.frequency_hz, self.frequency_hz
                tuning = np.array([tuned_hz, 20] * 5, "<f4").tobytes()
                for packet in [noisy] * 20 if is_new else [quiet]:
                    time.sleep(max(0, (due_s := due_s + 16384 / 2.4e6) - time.monotonic()))
                    link.sendall(packet[:32] + tuning + packet[72:])
                timed.sent_s = [] if is_new else [*timed.sent_s, time.monotonic()]

        def __setattr__(self, name, value):
            if name == "frequency_hz" and timed.sent_s:
                timed.waits_s.append(time.monotonic() - timed.sent_s[: needed - 1][-1])
            super().__setattr__(name, value)

    with (
        Server(rate_hz=2_400_000) as radio,
        Running(f"run kraken2:127.0.0.1:{radio.port} {SCAN} --dwell {DWELL_S}"),
    ):
        wait_for(lambda: len(timed.waits_s) > HOPS / 2, 120)
    timed.report("the suite")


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
    heimdall()
    suite()
    for snr_db in (-10, 15):
        shared_table(snr_db)
