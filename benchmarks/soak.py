"""A scanning daemon for 20 minutes at 5 × 2.4 MS/s on loopback, while all around it misbehaves.

It records, logs, keeps a history that is soon full, and is given another scan each minute. `locate`
listens, and alerts go to a broker and to a webhook that refuses for one minute in four. The radio
is killed and restarted every four minutes. One subscriber and one event stream never read, and 22
HTTP clients poll.

Its arguments are the minutes, and a new folder in which to keep the recording and the logs.

Memory is the private resident size, as each minute's least while the radio flows, from the sixth
minute on. A record where no emitter is counts as a false alarm, and not as a bearing.
"""

import asyncio
import contextlib
import itertools
import json
import multiprocessing
import os
import socket
import sys
import tempfile
import time
from collections import Counter
from datetime import datetime
from pathlib import Path

import aiohttp
import numpy as np
import psutil
import zmq

from benchmarks import soak_radio
from benchmarks.report import verdict, verdict_heading
from blocks.core.times import unix_ns_of
from tests import bands
from tests.receivers import SECRET, Hook, mosquitto
from tests.support import Running, command, fetch, free_port, metrics, wait_for

LIFE_MINUTES, WARM_UP_MINUTES, REPLAYED_S, POLL_S = 4, 5, 150, 0.25
WINDOW_S, STAMP_DOUBT_S = 0.2, 0.005
TUNINGS, LOG_BYTES, LEAST_SNR_DB, LEAST_S = 3, 2_000_000, 10, 3
ROUTES = (
    *("/healthz", "/metrics", "/api/latest", "/api/events", "/api/emitters", "/api/spectrum"),
    *("/DOA_value.html", "/doa.xml", "/page/status?since={since_s}", "/page/map"),
    "/api/occupancy?from=1min+ago&band=390M:400M",
)
SPENT = (
    "minute {}: {:.2f} s dropped; CPU of the radio {:.1f} s and of the daemon {:.1f} s; "
    "the host idle {:.1f} s, waiting for the disk {:.1f} s, and stolen {:.1f} s"
)
SPAWN = multiprocessing.get_context("spawn")


def scan_in(minute: int) -> list[float]:
    return [bands.CENTRE_HZ + 1e6 * minute - 60e6 * tuning for tuning in range(TUNINGS)]


def rules_for(hook: Hook, broker_port: int) -> str:
    conditions = f"min_snr_db = {LEAST_SNR_DB}\nmin_duration = {LEAST_S}"
    return f"""
        [[alert]]
        name = "hook"
        {conditions}
        webhook = "{hook.address}"
        [[alert]]
        name = "broker"
        {conditions}
        mqtt = "mqtt://doa:{SECRET}@127.0.0.1:{broker_port}/station/alerts"
    """


def poll(port: int, duration_s: float, totals: multiprocessing.Queue) -> None:
    async def client(route: str) -> list[bool]:
        answered, end_s = [], time.monotonic() + duration_s
        async with aiohttp.ClientSession() as session:
            while time.monotonic() < end_s:
                path = route.format(since_s=time.monotonic() - POLL_S)  # as the page asks
                async with session.get(f"http://127.0.0.1:{port}{path}") as reply:
                    answered.append(reply.status in (200, 503) and bool(await reply.read()))
                await asyncio.sleep(POLL_S)
        return answered

    async def everyone() -> list[bool]:
        return list(itertools.chain(*await asyncio.gather(*map(client, 2 * ROUTES))))

    answers = asyncio.run(everyone())
    totals.put((len(answers), answers.count(False)))


def subscribe(cleanup: contextlib.ExitStack, address: str, **options: int) -> zmq.Socket:
    subscriber = cleanup.enter_context(zmq.Context.instance().socket(zmq.SUB))
    for name, value in (options | {"linger": 0}).items():
        setattr(subscriber, name, value)
    subscriber.subscribe(b"")
    subscriber.connect(address)
    return subscriber


def spent(http: int, *processes: psutil.Process) -> np.ndarray:
    """The radio's work is the same each minute, so its CPU time shows when the host is slow."""
    host, cpu_s = psutil.cpu_times(), [sum(each.cpu_times()[:2]) for each in processes]
    dropped_s = metrics(http)["dropped_snapshots_total"] / soak_radio.RATE_HZ
    return np.array([dropped_s, *cpu_s, host.idle, host.iowait, host.steal])


def watch(
    minutes: int, kraken: int, http: int, reader: zmq.Socket, *watched: Running
) -> tuple[list[dict], np.ndarray]:
    """The records, and [minute, least/most, process] of the private resident size in MB.

    Libraries' pages are left out, since the kernel takes them back and that would hide a leak.
    """
    records, sizes_mb, began_s = [], [], time.monotonic()
    processes = [psutil.Process(each.process.pid) for each in watched]
    for first in range(0, minutes, LIFE_MINUTES):
        (radio := SPAWN.Process(target=soak_radio.serve, args=(kraken,), daemon=True)).start()
        for minute in range(first, min(first + LIFE_MINUTES, minutes)):
            change, sizes = {"scan": scan_in(minute)}, []
            assert not minute or fetch(http, "/api/settings", "PATCH", change)[0] == 200
            before_s = spent(http, psutil.Process(radio.pid), processes[0])
            while time.monotonic() < began_s + 60 * (minute + 1):
                time.sleep(0.2)
                while reader.poll(0):
                    records.append(json.loads(reader.recv()))
                memories = [each.memory_info() for each in processes]
                sizes.append([(each.rss - each.shared) / 1e6 for each in memories])
            own_s = spent(http, psutil.Process(radio.pid), processes[0]) - before_s
            print(SPENT.format(minute, *own_s), file=sys.stderr)
            flowing = sizes[len(sizes) // 3 :]  # while the radio restarts, no frame is held
            sizes_mb.append([np.min(flowing, axis=0), np.max(sizes, axis=0)])
        radio.kill()
        radio.join()
    return records, np.array(sizes_mb)


def judge_memory(name: str, sizes_mb: np.ndarray) -> None:
    """By each minute's least, since the radio's frames of 42 MB come and go."""
    print(name, "by the minute:", *sizes_mb[:, 0].round(1), file=sys.stderr)
    settled = sizes_mb[min(WARM_UP_MINUTES, len(sizes_mb) - 2) :, 0]
    slope = np.polyfit(range(len(settled)), settled, 1)[0]
    verdict(
        f"Memory of {name} after warm-up, its trend, and its peak",
        f"{settled.min():.0f} to {settled.max():.0f} MB, {slope:+.2f} MB a minute, "
        f"{sizes_mb.max():.0f} MB",
        "under 0.1 MB a minute",
        slope < 0.1,
    )


def judge_bearings(records: list[dict], minutes: int) -> None:
    offsets_hz, truths_deg = np.array([each[:2] for each in soak_radio.EMITTERS]).T
    heard = [each for each in records if each["detected"] and "ghost" not in each["flags"]]
    found_hz, found_deg, ci95_deg, frequencies_hz = (
        np.array([each[field] for each in heard])
        for field in ("offset_hz", "bearing_deg", "ci95_deg", "frequency_hz")
    )
    nearest = abs(found_hz[:, None] - offsets_hz).argmin(axis=1)
    unix_s = np.array([datetime.fromisoformat(each["time"]).timestamp() for each in heard])
    # Exactly, or a false alarm where an emitter is about to begin would pass for its bearing.
    reach_s = WINDOW_S / 2 + STAMP_DOUBT_S
    are_on = soak_radio.are_on(unix_s - reach_s) | soak_radio.are_on(unix_s + reach_s)
    is_real = are_on[range(len(heard)), nearest]
    is_real &= abs(found_hz - offsets_hz[nearest]) < bands.WIDTH_HZ
    errors = (abs((found_deg - truths_deg[nearest] + 180) % 360 - 180) / ci95_deg)[is_real]
    for place in np.flatnonzero(is_real)[np.argsort(-errors)[:3]]:
        print(f"far from {truths_deg[nearest[place]]:.2f}°:", heard[place], file=sys.stderr)
    for place in np.flatnonzero(~is_real)[:10]:
        print("where no emitter is:", heard[place], file=sys.stderr)
    verdict(
        f"Of {len(errors):,} bearings: covered, and the worst error in half-intervals",
        f"{np.mean(errors <= 1):.1%}, {errors.max():.1f}",
        "92%, and none wrong",
        np.mean(errors <= 1) >= 0.92 and errors.max() < 4,
    )
    windows, false = len({each["sample"] for each in records}), int(np.sum(~is_real))
    verdict(
        "Records where no emitter is, and windows",
        f"{false:,}, {windows:,}",
        "about one in a thousand windows",
        false < 3 * windows / 1000,
    )
    tunings = len(np.unique(np.round((frequencies_hz - found_hz - bands.CENTRE_HZ) / 1e6)))
    asked = len({centre_hz for minute in range(minutes) for centre_hz in scan_in(minute)})
    verdict("Tunings heard, and asked for", f"{tunings}, {asked}", "equal", tunings == asked)


def judge_history(folder: Path, messages: list[dict]) -> None:
    events = command("history", folder).records
    size = sum(path.stat().st_size for path in folder.iterdir())
    verdict(
        "Emissions stored, those still kept, and the log folder against its limit",
        f"{events[0]['id']:,}, {len(events):,}, {size / LOG_BYTES:.0%}",
        "under the limit",
        size <= LOG_BYTES,
    )
    offsets_hz, identities = np.array([each.offset_hz for each in soak_radio.EMITTERS]), {}
    for event in events:
        nearest = int(abs(event["offset_hz"] - offsets_hz).argmin())
        if abs(event["offset_hz"] - offsets_hz[nearest]) < bands.WIDTH_HZ:
            emitter = round(event["frequency_hz"] - event["offset_hz"]), nearest
            identities.setdefault(emitter, set()).add(event["emitter_id"])
    doubled = sum(len(own) > 1 for own in identities.values())
    verdict(
        "Emitters in it, and those with two identities",
        f"{len(identities):,}, {doubled}",
        "none",
        not doubled,
    )
    sent = Counter((message["alert"], message["id"]) for message in messages)
    due = [
        sent[rule, event["id"]]
        for event in events
        for rule in ("hook", "broker")
        if event["peak_snr_db"] >= LEAST_SNR_DB
        and unix_ns_of(event["end"]) - unix_ns_of(event["start"]) >= 1e9 * LEAST_S
    ]
    twice = sum(count > 1 for count in sent.values())
    verdict(
        f"Alerts delivered, those delivered twice, and those missing of the last {len(due):,}",
        f"{len(sent):,}, {twice}, {due.count(0)}",
        "none twice or missing",
        bool(due) and not twice and all(due),
    )


def judge_recording(path: Path, records: list[dict]) -> None:
    rows = command(f"replay {path} --duration {REPLAYED_S} --format jsonl").stdout.splitlines()
    replayed = [json.loads(row) for row in rows]
    differing = sum(one != other for one, other in zip(replayed, records, strict=False))
    verdict(
        f"Of {len(replayed):,} records of {REPLAYED_S} s replayed, those unlike the live ones",
        f"{differing:,}",
        "0",
        bool(replayed) and not differing,
    )


def main(minutes: int, kept: str | None = None) -> None:
    http, kraken, address = free_port(), free_port(), f"tcp://127.0.0.1:{free_port()}"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or the radio's idle threads would spin
    with contextlib.ExitStack() as cleanup:
        folder = Path(kept or cleanup.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(exist_ok=not kept)
        line = (
            f"daemon kraken:127.0.0.1:{kraken} --array uca --radius {bands.RADIUS_M}m --gain 29.7"
        )
        began_s = time.monotonic()
        hook = Hook(answer=lambda _: 503 if (time.monotonic() - began_s) // 60 % 4 == 1 else 200)
        cleanup.enter_context(hook)
        broker_port, published = cleanup.enter_context(mosquitto(folder))
        (folder / "alerts.toml").write_text(rules_for(hook, broker_port))
        line += f" --config {folder}/alerts.toml --dwell 2s --scan {','.join(map(str, scan_in(0)))}"
        line += f" --channel-bandwidth 12.5k --window {WINDOW_S}s"
        line += f" --latitude 50.1 --longitude -5.5 --heading 30 --http {http} --control"
        line += f" --publish {address} --record {folder}/all.1bit"
        line += f" --log-dir {folder}/logs --log-size {LOG_BYTES}"
        daemon = cleanup.enter_context(Running(line))
        locate = cleanup.enter_context(Running(f"locate {address} --span 10s --format jsonl"))
        wait_for(lambda: "waiting" in fetch(http, "/healthz")[1])
        reader = subscribe(cleanup, address)
        subscribe(cleanup, address, rcvhwm=1, rcvbuf=1024)
        cleanup.enter_context(socket.create_connection(("127.0.0.1", http))).sendall(
            b"GET /api/stream HTTP/1.1\r\nHost: x\r\n\r\n"
        )
        totals = SPAWN.Queue()
        SPAWN.Process(target=poll, args=(http, 60 * minutes, totals), daemon=True).start()

        records, sizes_mb = watch(minutes, kraken, http, reader, daemon, locate)
        counts, (requests, failures) = metrics(http), totals.get()
        time.sleep(3)  # the radio has gone, and the last alerts are on their way
        wait_for(lambda: not metrics(http)["alerts_waiting"], 150)
        assert daemon.stop() == locate.stop() == 0

        verdict_heading()
        judge_memory("the daemon", sizes_mb[..., 0])
        judge_memory("`locate`", sizes_mb[..., 1])
        judge_bearings(records, minutes)
        dropped, answers = int(counts["dropped_snapshots_total"]), len(locate.rest())
        verdict("Snapshots dropped for want of time", f"{dropped:,}", "0", not dropped)
        verdict("Answers from `locate`", f"{answers:,}", "some", answers > 0)
        verdict("HTTP requests, and failures", f"{requests:,}, {failures}", "none", not failures)
        messages = [published.get()[1] for _ in range(published.qsize())]
        judge_history(folder / "logs", hook.taken + messages)
        judge_recording(folder / "all.1bit", records)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20, *sys.argv[2:])
