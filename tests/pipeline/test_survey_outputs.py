"""Several channels, through the real commands to everything downstream."""

import contextlib
import csv
import json
import os
import pty
import subprocess
from pathlib import Path

import msgspec
import numpy as np
import pytest
import zmq

import onebit_doa
from tests import bands
from tests.bands import WIDTH_HZ, Emitter
from tests.support import Running, command, fetch, free_port, metrics, refusal, wait_for, words

FIXTURES = Path(__file__).parents[1] / "replay_data/fixtures"
ARRAY = "--sample-rate 600k --frequency 433.92M --radius 27cm --window 200ms"
SURVEY = f"{ARRAY} --survey --channel-bandwidth 12.5k"
LIST = f"{ARRAY} --channel-offset -100k,50k,200k --channel-bandwidth 12.5k,25k,12.5k"
EMITTERS = [
    Emitter(-100e3, 40, 20),
    Emitter(50e3, 200, 10, on=lambda t: (t < 0.6) | (t > 1.8)),
]
CHANNEL_FIELDS = ["offset_hz", "frequency_hz", "bandwidth_hz", "emitter"]


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    path = tmp_path_factory.mktemp("band") / "band.npy"
    samples = bands.receive(EMITTERS, 2.43, rate_hz=600e3)
    samples[1, 600_123] = np.nan
    np.save(path, samples)
    return path


@pytest.mark.parametrize("channels", [SURVEY, LIST])
def test_a_recording_a_hub_and_processes_give_the_live_records(channels, capture, tmp_path):
    channels += " --hop 1234 --channel-map 0,1,2,3,4"
    live = command(f"replay {channels} --record {tmp_path}/x.1bit --rotate-size 100k", capture)
    assert len(live.records) > 30
    assert '"gap"' in live.stdout
    files = sorted(tmp_path.glob("x-*.1bit"))
    assert len(files) > 1
    assert command("replay", *files).stdout == live.stdout
    assert command(f"replay {channels}", *files).stdout == live.stdout  # the same settings again
    assert command(f"replay {channels} --processes", capture).stdout == live.stdout
    address = f"tcp://127.0.0.1:{free_port()}"
    with Running(f"replay {channels} --publish-bits {address}", capture):
        assert command(f"run bits:{address}").stdout == live.stdout
    assert "already cut" in refusal("replay --channel-bandwidth 5k", files[0])
    said = refusal("convert", files[0], tmp_path / "y.sigmf-meta")
    assert said.endswith("choose one with --channel-offset")
    command("convert", files[0], tmp_path / "y.1bit")
    assert command("info", files[0]).records[0]["format"] == ".1bit version 4"


def test_a_wideband_recording_is_surveyed_afterwards(capture, tmp_path):
    command(f"convert {ARRAY}", capture, tmp_path / "x.1bit")
    assert command("info", tmp_path / "x.1bit").records[0]["format"] == ".1bit version 4"
    done = command("replay --survey --channel-bandwidth 12.5k", tmp_path / "x.1bit")
    heard = {
        (r["offset_hz"], round(r["bearing_deg"], -1))
        for r in done.records
        if "ghost" not in r["flags"]
    }
    assert heard == {(-100e3, 40), (50e3, 200)}
    assert {record["snapshots"] for record in done.records} == {3158}  # still 200 ms


def test_the_version_2_fixture_opens_whole():
    records = list(onebit_doa.stream(FIXTURES / "version2.1bit"))
    assert [(r.offset_hz, r.emitter, round(r.bearing_deg, -1)) for r in records] == [
        (-25e3, 0, 40),
        (12.5e3, 1, 200),
    ] * 2


def test_another_programs_edge_feeds_a_hub():
    """The frames are written from the manual's description of the wire format."""
    signs = bands.signs(bands.receive(EMITTERS[:1], 0.256, rate_hz=600e3))
    rows = np.packbits(signs.swapaxes(1, 2).reshape(10, -1) > 0, axis=1, bitorder="little")
    stream = {
        "id": 1,
        "channels": 5,
        "sample_rate_hz": 600e3,
        "frequency_hz": 433.92e6,
        "channel": None,
    }
    stream["layout"] = {"kind": "uca", "size": 0.27, "in_metres": True}
    header = {
        "type": "Bits",
        "stream": stream,
        "start": 0,
        "count": 153_600,
        "words": [1, "<u8", [10, 2400]],
    }
    with zmq.Context() as context, context.socket(zmq.XPUB) as edge:
        port = edge.bind_to_random_port("tcp://127.0.0.1")
        with Running(
            f"run bits:tcp://127.0.0.1:{port} --survey --channel-bandwidth 12.5k --window 200ms"
        ) as hub:
            assert edge.poll(60_000)
            edge.send_multipart([b"1bit\4" + msgspec.msgpack.encode(header), rows.tobytes()])
            edge.send(b"1bit\4" + msgspec.msgpack.encode({"type": "End"}))
            record = hub.record(lambda record: not record["flags"])
    assert (record["offset_hz"], round(record["bearing_deg"], -1)) == (-100e3, 40)


def test_new_fields_follow_the_old_and_appear_only_where_they_apply(capture, tmp_path):
    *plain, newest, last = command("replay --window 1M --sources 1", capture).records[0]
    assert (plain[-1], newest, last) == ("flags", "track_ci95_deg", "emitter_id")
    lone = command("replay --sample-rate 600k --channel-bandwidth 9k", capture).records[0]
    assert list(lone) == [*plain, *CHANNEL_FIELDS, newest, "power_db", last]
    assert lone["frequency_hz"] is None
    command(f"replay {LIST} --output", tmp_path / "a.csv", capture)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert list(rows[0]) == [*plain, *CHANNEL_FIELDS, newest, "power_db", last]
    assert [(row["bandwidth_hz"], row["detected"]) for row in rows[:3]] == [
        ("12500.0", "true"),
        ("25000.0", "true"),
        ("12500.0", "false"),
    ]
    records = onebit_doa.stream(
        capture, sample_rate=6e5, channel_bandwidth=9e3, channel_offset=(0, 1e5)
    )
    assert list(onebit_doa.to_columns(records)) == [*plain, *CHANNEL_FIELDS, newest, last]


def test_a_silent_survey_leaves_no_older_result(capture, tmp_path):
    (old := tmp_path / "a.jsonl").write_text("{}\n")
    command(
        f"replay {SURVEY} --min-snr-db 39 --samples 200k --force --plot {tmp_path}/a.png --output",
        old,
        capture,
    )
    assert old.read_text() == ""
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_the_plot_is_frequency_against_time_by_bearing(capture, tmp_path):
    command(f"replay {SURVEY} --plot", tmp_path / "a.svg", capture)
    drawn = (tmp_path / "a.svg").read_text()
    assert all(title in drawn for title in ("Frequency (MHz)", "Time (s)", "Bearing (°)"))


def test_a_terminal_shows_emitters_beside_the_truth_and_no_flood():
    ours, theirs = pty.openpty()
    line = "demo --survey --sample-rate 600k --channel-bandwidth 3125 --busy-band 4 --duration 4"
    with subprocess.Popen(words(line + " --no-realtime"), stdout=theirs, stderr=subprocess.DEVNULL):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # which is how a terminal ends
            while True:
                shown += os.read(ours, 4096)
    title, *rows = shown.decode().splitlines()
    assert title.split()[:7] == ["#", "MHz", "wide", "kHz", "bearing°", "±95%°", "truth°"]
    assert 3 <= len(rows) <= 6
    for row in rows:
        bearing_deg, ci95_deg, truth_deg = map(float, row.split()[3:6])
        assert abs(bearing_deg - truth_deg) < 2 * ci95_deg


def _daemon(channels, tmp_path, port):
    os.mkfifo(fifo := tmp_path / "samples.cf32")
    return fifo, Running(
        f"daemon {fifo} --elements 5 {channels} --http {port} --log-dir {tmp_path}/logs"
    )


def test_the_daemon_serves_and_logs_each_emitter(capture, tmp_path):
    fifo, running = _daemon(SURVEY, tmp_path, port := free_port())
    with running as daemon, fifo.open("wb") as pipe:
        noise = bands.receive([], 0.5, rate_hz=600e3)
        pipe.write(noise.T.tobytes())
        wait_for(lambda: fetch(port, "/healthz")[0] == 200)
        assert fetch(port, "/api/emitters") == (200, "[]")
        assert "no emitter has been heard" in fetch(port, "/api/latest")[1]
        assert len(fetch(port, "/DOA_value.html")[1].splitlines()) == 1
        pipe.write(np.nan_to_num(np.load(capture)).T.tobytes())
        wait_for(lambda: metrics(port)["windows_total"] == 14)
        emitters = json.loads(fetch(port, "/api/emitters")[1])
        lines = [line.split(", ") for line in fetch(port, "/DOA_value.html")[1].splitlines()]
        seen = metrics(port)
        assert daemon.stop() == 0
    assert [(each["offset_hz"], each["emitter"]) for each in emitters] == [(-100e3, 0), (50e3, 1)]
    assert [(len(f), int(f[4]), round(float(f[1]), -1)) for f in lines] == [
        (377, 433_820_000, 40),
        (377, 433_970_000, 200),
    ]
    assert (seen["emitters"], seen['emitter_frequency_hertz{rank="1"}']) == (2, 433.82e6)
    events = [
        json.loads(row) for row in (tmp_path / "logs/events-v1.jsonl").read_text().splitlines()
    ]
    assert sorted(
        (e["frequency_hz"], e["emitter"], round(e["bearing_deg"], -1)) for e in events
    ) == [
        (433.82e6, 0, 40),
        (433.97e6, 1, 200),
        (433.97e6, 1, 200),
    ]


def test_ghosts_make_no_events_and_each_listed_channel_has_a_line(tmp_path):
    loud = Emitter(3 * WIDTH_HZ, 40, 18)
    channels = (
        f"{ARRAY} --channel-offset 37.5k,-112.5k,200k --channel-bandwidth 12.5k --sample-type bits"
    )
    fifo, running = _daemon(channels, tmp_path, port := free_port())
    signs = bands.signs(bands.receive([loud], 1.1, rate_hz=600e3)).swapaxes(0, 1) > 0
    with running as daemon, fifo.open("wb") as pipe:
        pipe.write(np.packbits(signs, bitorder="little").tobytes())
        pipe.flush()
        wait_for(lambda: fetch(port, "/healthz")[0] == 200 and metrics(port)["ghosts_total"] == 5)
        lines = [line.split(", ") for line in fetch(port, "/DOA_value.html")[1].splitlines()]
        assert daemon.stop() == 0
    assert [(int(f[4]), float(f[2]) > 0) for f in lines] == [
        (433_957_500, True),
        (433_807_500, False),
        (434_120_000, False),
    ]
    (event,) = (tmp_path / "logs/events-v1.jsonl").read_text().splitlines()
    assert json.loads(event)["offset_hz"] == 37.5e3


def test_the_spectrum_is_served_with_no_channel_set():
    port = free_port()
    with Running(f"run synthetic --waveform tone --true-snr-db 0 --http {port}"):
        wait_for(lambda: fetch(port, "/api/spectrum")[0] == 200)
        spectrum = json.loads(fetch(port, "/api/spectrum")[1])
    levels_db = np.array(spectrum["levels_db"])
    assert spectrum["offsets_hz"][levels_db.argmax()] == pytest.approx(38_197, abs=600)
    assert levels_db.max() == pytest.approx(3, abs=1)  # the carrier's power is 2


def test_a_daemon_adds_a_bank_to_a_recording_and_keeps_its_csv_columns(tmp_path):
    line = (
        "daemon synthetic --no-realtime --samples 200k --window 1000 --record x.1bit --output a.csv"
    )
    first = command(line, cwd=tmp_path)
    second = command(line + " --channel-offset 0,100k --channel-bandwidth 50k", cwd=tmp_path)
    assert "no column" not in first.stderr
    assert "has no column for offset_hz" in second.stderr
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert {len(row) for row in rows} == {14}
    assert command("info", tmp_path / "x.1bit").records[0]["format"] == ".1bit version 4"
    assert len(command("replay", tmp_path / "x.1bit").records) == len(rows) - 1


def test_captures_with_different_fields_lose_none_in_silence(tmp_path):
    line = "run synthetic --no-realtime --samples 100k --window 1000"
    command(f"{line} --record plain.1bit", cwd=tmp_path)
    command(
        f"{line} --channel-offset 0,100k --channel-bandwidth 50k --record cut.1bit", cwd=tmp_path
    )
    both = "replay --each plain.1bit cut.1bit --format"
    assert "no column for offset_hz" in command(both, "csv", cwd=tmp_path).stderr
    table = command(both, "table", cwd=tmp_path).stdout
    assert (table.count("bearing°"), table.count("offset kHz")) == (2, 1)


def test_a_band_that_strong_emitters_saturate_is_surveyed_from_its_signs(tmp_path):
    scene = "--busy-band 20 --array uca --elements 5 --sample-rate 2.4M --window 200ms"
    command(f"run synthetic --no-realtime --duration 0.3 {scene} --record", tmp_path / "x.1bit")
    done = command("replay --survey --channel-bandwidth 12.5k --window 200ms", tmp_path / "x.1bit")
    assert "saturated this one-bit band" in done.stderr
    assert {"ghost" in record["flags"] for record in done.records} == {True, False}
