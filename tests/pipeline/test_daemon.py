"""The service and its HTTP routes, on the real process."""

import contextlib
import http.client
import json
import os
import resource
import shutil
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from pipeline.routes.server import Server
from pipeline.settings import Settings
from pipeline.state.present import Present
from tests import scenes
from tests.hardware.imitations import Heimdall, kraken_frame, kraken_samples
from tests.outdoors import events_of
from tests.scenes import random
from tests.support import (
    ROOT,
    Running,
    command,
    fetch,
    free_port,
    metrics,
    refusal,
    require,
    wait_for,
)

STATION = '<b>"A", & B</b>'


def healthy(port):
    return fetch(port, "/healthz")[0] == 200


def latest(port):
    return json.loads(fetch(port, "/api/latest")[1])


@pytest.fixture(scope="module")
def port():
    port = free_port()
    scene = "--array uca --elements 5 --true-bearing 70 --true-snr-db 5 --frequency 433.92M"
    with Running(
        f"daemon synthetic {scene} --http {port} --latitude 48.5 --longitude -2.25 "
        "--heading 10 --station-id",
        STATION,
    ):
        wait_for(lambda: healthy(port))
        yield port


def test_it_is_read_only_and_on_loopback(port):
    assert fetch(port, "/api/latest", "POST")[0] == 405
    assert fetch(port, "/../server.py")[0] == 404
    assert {link.laddr.ip for link in psutil.net_connections() if link.laddr.port == port} == {
        "127.0.0.1"
    }


def test_metrics(port):
    wait_for(lambda: metrics(port)["detections_total"] > 50)
    families = {
        family.name: family for family in text_string_to_metric_families(fetch(port, "/metrics")[1])
    }
    assert all(name.startswith("onebit_doa_") for name in families)
    assert families["onebit_doa_station_info"].samples[0].labels == {"station_id": STATION}
    values = metrics(port)
    assert (
        values["snapshots_total"]
        > values["latency_seconds_count"]
        > values["reconnects_total"]
        == 0
    )
    assert values['block_seconds_total{block="cmle"}'] > 0
    assert values["last_window_timestamp_seconds"] == pytest.approx(time.time(), abs=30)


def test_the_event_stream_carries_every_record(port):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as link:
        link.request("GET", "/api/stream")
        response = link.getresponse()
        lines = [response.readline() for _ in range(60)]
    assert (response.headers["Content-Type"], set(lines[1::2])) == ("text/event-stream", {b"\n"})
    records = [json.loads(line.removeprefix(b"data: ")) for line in lines[::2]]
    assert set(np.diff([record["sample"] for record in records])) == {16384}
    assert records[0].keys() == latest(port).keys()


def test_the_kraken_documents_turn_in_opposite_senses(port):
    line = fetch(port, "/DOA_value.html")[1]
    fields = line.removesuffix(" \n").split(", ")
    assert (len(fields), line[-2:]) == (377, " \n")
    assert int(fields[0]) == pytest.approx(1000 * time.time(), abs=30_000)
    assert float(fields[1]) == pytest.approx(70, abs=1)
    assert fields[4:6] + fields[7:17] == [
        "433920000",
        "UCA",
        "_b__A__ _ B_/b_",
        "48.5",
        "-2.25",
        "10.0",
        "10.0",
        "GPS",
        *"RRRR",
    ]
    spectrum = np.array(fields[17:], float)
    assert (spectrum.argmax(), spectrum.min()) == (290, 0)
    assert (spectrum > spectrum.max() - 3).sum() >= 5

    document = ElementTree.fromstring(fetch(port, "/doa.xml")[1])
    assert (document.tag, document.findtext("STATION_ID"), document.findtext("FREQUENCY")) == (
        "DATA",
        STATION,
        "433.92",
    )
    assert float(document.findtext("DOA")) == pytest.approx(290, abs=1)
    assert (
        min(
            int(document.findtext("CONF")),
            float(document.findtext("PWR")),
            int(document.findtext("TIME")),
        )
        > 10
    )
    assert document.findtext("LOCATION/LONGITUDE") == "-2.25"


class Systemd(socket.socket):
    def __init__(self, folder):
        super().__init__(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.bind(str(folder / "notify"))
        self.env = {"NOTIFY_SOCKET": str(folder / "notify"), "WATCHDOG_USEC": "1000000"}

    def heard(self, duration_s):
        said, deadline_s = [], time.monotonic() + duration_s
        with contextlib.suppress(TimeoutError):
            while (left_s := deadline_s - time.monotonic()) > 0:
                self.settimeout(left_s)
                said.append(self.recv(999).decode().split("\n")[0])
        return said


def test_it_starts_before_its_radio_and_outlives_it(tmp_path_factory):
    port, radio = free_port(), free_port()
    samples = kraken_samples(25, 20_000)
    with (
        Systemd(tmp_path_factory.mktemp("s")) as systemd,
        Running(f"daemon kraken:127.0.0.1:{radio} --http {port}", env=systemd.env) as daemon,
    ):
        wait_for(lambda: "READY=1" in systemd.heard(0.2))
        wait_for(lambda: "waiting for the KrakenSDR" in fetch(port, "/healthz")[1])
        wait_for(lambda: "WATCHDOG=1" in systemd.heard(0.3))
        assert (fetch(port, "/healthz")[0], fetch(port, "/api/latest")[0]) == (503, 503)
        assert ElementTree.fromstring(fetch(port, "/doa.xml")[1]).findtext("CONF") == "0"

        with Heimdall((time.sleep(0.02) or kraken_frame(samples, n) for n in range(50)), radio):
            wait_for(lambda: healthy(port))
            # Then the radio hangs with its connection open: neither flowing nor being reopened.
            wait_for(lambda: "no window has been processed for" in fetch(port, "/healthz")[1])
            systemd.heard(0.1)
            assert "WATCHDOG=1" not in systemd.heard(1)
            stale = ElementTree.fromstring(fetch(port, "/doa.xml")[1])
            assert (stale.findtext("CONF"), float(stale.findtext("PWR"))) == ("0", 0)
            assert int(stale.findtext("TIME")) < 1000 * (time.time() - 2)
        wait_for(lambda: json.loads(fetch(port, "/api/events")[1])[0]["end"])
        assert daemon.stop() == 0
        assert "STOPPING=1" in systemd.heard(0.2)


def test_reloading(tmp_path):
    port, config = free_port(), tmp_path / "doa.toml"

    def reload(more):
        config.write_text(
            f'source = "synthetic"\nhttp = {port}\nrecord = "x.1bit"\nlog_dir = "logs"\n{more}'
        )
        daemon.process.send_signal(signal.SIGHUP)

    config.write_text(f'source = "synthetic"\nhttp = {port}\nrecord = "x.1bit"\nlog_dir = "logs"\n')
    with (
        Running("daemon --config", config) as daemon,
        socket.create_server(("127.0.0.1", 0)) as taken,
    ):
        wait_for(lambda: healthy(port))
        reload("true_bearing = -50")
        wait_for(lambda: latest(port)["bearing_deg"] < -45)
        reload("true_bearing = ")
        daemon.said("old settings keep running")
        reload(f'publish = "tcp://127.0.0.1:{taken.getsockname()[1]}"')
        daemon.said("old ones are back")
        before = metrics(port)["windows_total"]
        wait_for(lambda: metrics(port)["windows_total"] > before + 20)
        assert latest(port)["bearing_deg"] < -45
        assert (daemon.stop(), daemon.rest()) == (0, [])
    logged = [
        json.loads(line) for line in (tmp_path / "logs/bearings-v1.jsonl").read_text().splitlines()
    ]
    replayed = command("replay", tmp_path / "x.1bit").records
    assert [record["bearing_deg"] for record in replayed] == [
        record["bearing_deg"] for record in logged
    ]


def test_logs_are_bounded_and_events_outlive_a_restart(tmp_path):
    scene = f"daemon synthetic --window 2000 --true-snr-db -5 --log-dir {tmp_path} --log-size 200kB"
    command(scene, "--no-realtime", "--on-off", "300ms:200ms", "--duration", 10)
    assert 70_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 200_000
    logs = tmp_path.glob("*.jsonl")
    assert all(json.loads(line) for path in logs for line in path.read_text().splitlines())
    port = free_port()
    with Running(f"{scene} --true-snr-db -100 --http {port}"):
        wait_for(lambda: healthy(port))
        events = json.loads(fetch(port, "/api/events")[1])[::-1]
    assert [event["start_sample"] for event in events] == pytest.approx(
        500_000 * np.arange(len(events)) + events[0]["start_sample"], abs=4000
    )
    assert len(events) >= 10
    for event in events:
        assert event["end_sample"] - event["start_sample"] == pytest.approx(300_000, abs=4000)
        assert event["bearing_deg"] == pytest.approx(20, abs=event["ci95_deg"])
        assert event["start"] <= event["end"]
        assert -5 < event["peak_snr_db"] < -3


def test_false_alarms_make_no_event_and_a_new_bearing_makes_another():
    noise = scenes.noise(random(0), (4, 3_000_000))
    samples = np.hstack(
        [noise, *(scenes.receive(scenes.line(4, bearing), -3, 20_000) for bearing in (10, -40))]
    )
    records, events = events_of(samples, window=1000, false_alarm=0.005, sample_rate=1e6)
    assert sum(record.detected for record in records[:3000]) > 5
    assert [(round(each.bearing_deg), each.windows) for each in events] == [(10, 20), (-40, 20)]


def test_a_slow_map_holds_up_no_other_client():
    monitor, is_drawing, may_end = Present(Settings()), threading.Event(), threading.Event()
    situation = monitor.situation
    monitor.situation = lambda: is_drawing.set() or (may_end.wait(10) and situation())
    server = Server(Settings(http=("127.0.0.1", port := free_port())), monitor)
    with contextlib.closing(server), ThreadPoolExecutor() as clients:
        drawing = clients.submit(fetch, port, "/page/map")
        assert is_drawing.wait(10)
        assert fetch(port, "/api/events") == (200, "[]")
        may_end.set()
        assert drawing.result()[0] == 200


def test_a_burst_of_sighups_merges():
    with Running("daemon synthetic --window 1000") as daemon:
        daemon.said("ready")
        for _ in range(200):
            daemon.process.send_signal(signal.SIGHUP)
            time.sleep(0.002)
        time.sleep(0.2)
        reloads = daemon.errors.count("reloading")
        time.sleep(1.5)
        assert 0 < daemon.errors.count("reloading") <= reloads + 2


def test_a_full_disk_never_stops_the_bearings(tmp_path):
    def shrink_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    port = free_port()
    with Running(
        f"daemon synthetic --http {port} --log-dir {tmp_path} --record {tmp_path}/x.1bit",
        *("--output", tmp_path / "x.jsonl"),
        preexec_fn=shrink_disk,
    ) as daemon:
        daemon.said("bearings go on unlogged")
        daemon.said("x.jsonl (File too large): bearings go on unwritten")
        wait_for(
            lambda: (
                metrics(port)["unlogged_lines_total"] > 50
                and metrics(port)["recording_errors_total"]
            )
        )
        assert healthy(port)
        assert daemon.stop() == 0
    for name in ("bearings-v1.jsonl", "x.jsonl"):
        assert all(json.loads(line) for line in (tmp_path / name).read_text().splitlines())


def test_with_nowhere_to_cache(tmp_path):
    """A file in place of each cache folder refuses even root, as a read-only install would."""
    for package in ("onebit_doa", "pipeline", "hardware", "replay_data", "blocks"):
        shutil.copytree(
            ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for marker in list(tmp_path.rglob("__init__.py")):
        marker.with_name("__pycache__").touch()
    env = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": os.devnull}
    done = command("bound --elements 2", env=env, cwd=tmp_path)
    assert "compiling" in done.stderr
    assert done.records[0]["pessimistic_information"] == pytest.approx(2.25, 1e-4)
    assert "set NUMBA_CACHE_DIR" in refusal("warm", env=env, cwd=tmp_path)


def test_check_validates_and_starts_nothing(tmp_path):
    example = (
        (ROOT / "deploy/onebit-doa.toml")
        .read_text()
        .replace("/var/log/onebit-doa", str(tmp_path / "logs"))
    )
    (tmp_path / "doa.toml").write_text(example)
    assert "valid" in command("daemon --check --config", tmp_path / "doa.toml").stderr
    assert not (tmp_path / "logs").exists()
    assert "needs a frequency" in refusal("daemon synthetic --check --spacing 10cm")


def test_the_unit_passes_systemd_analyze():
    require(shutil.which("systemd-analyze"), "needs systemd")
    unit = ROOT / "deploy/onebit-doa.service"
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, "onebit-doa" in done.stderr) == (0, False)


def test_a_restarted_daemon_adds_to_its_files(tmp_path):
    for _ in range(2):
        command("daemon synthetic --samples 16384 --record x.1bit --output x.csv", cwd=tmp_path)
    assert [record["flags"] for record in command("replay", tmp_path / "x.1bit").records] == [
        [],
        ["gap"],
    ]
    assert len((tmp_path / "x.csv").read_text().splitlines()) == 3


def test_an_edge_is_healthy_while_it_publishes(tmp_path):
    port, address = free_port(), f"tcp://127.0.0.1:{free_port()}"
    with Running(
        f"daemon synthetic --publish-bits {address} --http {port} --log-dir {tmp_path}"
    ) as edge:
        wait_for(lambda: healthy(port))
        assert edge.stop() == 0
