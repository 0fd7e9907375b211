"""The daemon for 20 minutes at 5 × 2.4 MS/s on loopback, while everything around it misbehaves.

The radio is an imitation KrakenSDR that skips frames, and is killed and restarted every two
minutes. One subscriber and one event stream never read, and 50 HTTP clients poll.
"""

import asyncio
import contextlib
import itertools
import json
import multiprocessing
import socket
import sys
import tempfile
import time
from collections.abc import Iterator

import aiohttp
import numpy as np
import psutil
import zmq

from benchmarks.report import verdict, verdict_heading
from tests.hardware.imitations import Heimdall, kraken_frame, kraken_samples
from tests.support import Running, fetch, free_port, metrics, wait_for

FRAME, WINDOW, RATE_HZ, SKIP_EVERY = 1 << 20, 1 << 15, 2.4e6, 100
LIFE_S, WARM_UP_S = 120, 180
ROUTES = (
    "/healthz",
    "/metrics",
    "/api/latest",
    "/api/events",
    "/DOA_value.html",
    "/doa.xml",
    "/page/status",
    "/",
)


def radio(port: int) -> None:
    samples = kraken_samples(25, FRAME)

    def frames() -> Iterator[bytes]:
        began_s = time.monotonic()
        for counter in itertools.count(1):
            late_s = time.monotonic() - began_s - counter * FRAME / RATE_HZ
            time.sleep(max(0, -late_s))
            if counter % SKIP_EVERY and late_s < FRAME / RATE_HZ:  # a slow client loses frames
                yield kraken_frame(samples, counter)

    with Heimdall(frames(), port):
        time.sleep(2 * LIFE_S)


def poll(port: int, duration_s: float, totals: multiprocessing.Queue) -> None:
    async def client(number: int) -> list[bool]:
        answered, end_s = [], time.monotonic() + duration_s
        async with aiohttp.ClientSession() as session:
            while time.monotonic() < end_s:
                async with session.get(
                    f"http://127.0.0.1:{port}{ROUTES[number % len(ROUTES)]}"
                ) as reply:
                    answered.append(reply.status in (200, 503) and bool(await reply.read()))
                await asyncio.sleep(0.1)
        return answered

    async def everyone() -> list[bool]:
        return list(itertools.chain(*await asyncio.gather(*map(client, range(50)))))

    answers = asyncio.run(everyone())
    totals.put((len(answers), answers.count(False)))


def main(duration_s: float) -> None:
    http, kraken, address = free_port(), free_port(), f"tcp://127.0.0.1:{free_port()}"
    spawn = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as cleanup:
        folder, context = (
            cleanup.enter_context(tempfile.TemporaryDirectory()),
            cleanup.enter_context(zmq.Context()),
        )
        line = f"daemon kraken:127.0.0.1:{kraken} --window {WINDOW} --http {http}"
        line += f" --publish {address} --log-dir {folder} --log-size 10MB"
        daemon = cleanup.enter_context(Running(line))
        wait_for(lambda: "waiting" in fetch(http, "/healthz")[1])
        reader, stalled = (cleanup.enter_context(context.socket(zmq.SUB)) for _ in range(2))
        stalled.rcvhwm, stalled.rcvbuf = 1, 1024
        for subscriber in (reader, stalled):
            subscriber.linger = 0
            subscriber.subscribe(b"")
            subscriber.connect(address)
        cleanup.enter_context(socket.create_connection(("127.0.0.1", http))).sendall(
            b"GET /api/stream HTTP/1.1\r\nHost: x\r\n\r\n"
        )
        totals = spawn.Queue()
        spawn.Process(target=poll, args=(http, duration_s, totals), daemon=True).start()

        records, sizes, began_s, lives = [], [], time.monotonic(), round(duration_s / LIFE_S)
        for life in range(1, lives + 1):
            (source := spawn.Process(target=radio, args=(kraken,), daemon=True)).start()
            while (now_s := time.monotonic() - began_s) < life * LIFE_S:
                while reader.poll(50):
                    records.append(json.loads(reader.recv()))
                sizes.append((now_s, psutil.Process(daemon.process.pid).memory_info().rss / 1e6))
            source.kill()
            source.join()
        while reader.poll(1000):
            records.append(json.loads(reader.recv()))
        counts, (requests, failures) = metrics(http), totals.get()
        assert daemon.stop() == 0

    at_s, size_mb = np.array(sizes).T
    early, late = (
        np.median(size_mb[(first < at_s) & (at_s < first + 60)])
        for first in (WARM_UP_S, at_s[-1] - 60)
    )
    jumps = np.diff([record["sample"] for record in records]) - WINDOW
    flagged = np.array(["gap" in record["flags"] for record in records[1:]])
    lost, unsized = int(counts["lost_snapshots_total"]), int(counts["unsized_gaps_total"])
    skipped = lives * int((LIFE_S - 5) * RATE_HZ / FRAME / SKIP_EVERY) * FRAME
    worst_deg = max(abs(record["bearing_deg"] - 25) for record in records)
    verdict_heading()
    verdict(
        "Memory after warm-up, and at the end",
        f"{early:.0f} MB, {late:.0f} MB",
        "under 5% growth",
        late < 1.05 * early,
    )
    counted = (
        lost == jumps.sum() and flagged[jumps > 0].all() and flagged.sum() == counts["gaps_total"]
    )
    verdict(
        "Lost snapshots: counted, and missing from the records",
        f"{lost:,}, {jumps.sum():,}",
        "equal",
        counted,
    )
    verdict(
        "Gaps of unknown size, and restarts of the radio",
        f"{unsized}, {lives - 1}",
        "equal",
        unsized == lives - 1,
    )
    verdict(
        f"Worst error of {len(records):,} bearings",
        f"{worst_deg:.2f}°",
        "none wrong",
        worst_deg < 0.5,
    )
    slowed = lost - skipped + int(counts["dropped_snapshots_total"])
    verdict(
        "Snapshots lost beyond those that the radio skipped on purpose",
        f"{slowed:,}",
        "0",
        not slowed,
    )
    verdict("HTTP requests, and failures", f"{requests:,}, {failures}", "no failure", not failures)


if __name__ == "__main__":
    main(60 * float(sys.argv[1]) if sys.argv[1:] else 1200)
