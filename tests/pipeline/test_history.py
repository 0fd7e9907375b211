"""The history: what a station puts in it, and what it answers."""

import contextlib
import csv
import io
import json
import os
import re
import resource
import shutil
import signal
import sqlite3
import time
import urllib.request
from urllib.parse import quote

import numpy as np
import pytest
from msgspec.structs import replace

import onebit_doa
from blocks.core.errors import InputError
from blocks.core.times import unix_ns_of
from pipeline.history import query, search
from pipeline.history.query import Query
from pipeline.history.rows import Channel
from pipeline.settings import units
from tests import scenes, triangulation
from tests.histories import NOON_S, Update, ask, event, store, writer_of
from tests.pipeline.test_daemon import healthy
from tests.replay_data.test_released import FIXTURES
from tests.scenes import random
from tests.support import ROOT, Running, command, fetch, free_port, metrics, refusal, wait_for

LABEL = '=1+1\'); DROP TABLE emitters;-- <b>"é", #/+'


def get(port, path):
    status, text = fetch(port, path)
    assert status == 200, text
    return json.loads(text)


@pytest.mark.parametrize("most_in_a_narrow_range", [0, 100, 10_000])
def test_every_question_gives_what_a_plain_search_would(monkeypatch, most_in_a_narrow_range):
    """By each index. Some emissions are out of order, some are long, and the oldest are dropped."""
    monkeypatch.setattr(search, "_MOST_IN_A_NARROW_RANGE", most_in_a_narrow_range)
    rng, writer, heard = random(0), writer_of(), {}
    for number in range(1500):
        is_line, start_s = rng.random() < 0.2, number * rng.choice([1, 0.3], p=[0.95, 0.05])
        heard[number] = event(
            *(
                start_s,
                rng.choice([1, 400, 900], p=[0.96, 0.02, 0.02]),
                rng.choice([-50, 5, 200]) + rng.normal(),
            ),
            433e6 + 12.5e3 * rng.integers(8) ** 2,
            peak_snr_db=rng.normal(10, 5),
            azimuth_deg=rng.uniform(0, 360) if is_line else None,
            mirror_azimuth_deg=rng.uniform(0, 360) if is_line else None,
            windows=number,
        )
        store(writer, Update(number, heard[number], has_ended=number % 97 > 0))
    for number in range(0, 1500, 97):
        heard[number] = replace(heard[number], peak_snr_db=35.0, end=event(2000).end)
        store(writer, Update(number, heard[number], has_ended=number % 2 == 0))
    with writer.file.writing() as own:
        own.db.execute("DELETE FROM emissions WHERE id BETWEEN 2 AND 90")
    everything = ask(writer)
    assert len(everything) == 1500 - 89
    assert [(e.start, e.id) for e in everything] == sorted((e.start, e.id) for e in everything)[
        ::-1
    ]
    assert all(
        replace(e, id=None, emitter_id=None, end=None) == replace(heard[e.windows], end=None)
        for e in everything
    )

    def matches(e, from_=-1e99, to=1e99, band=(0, 1e99), azimuth=(0, 360), **more):
        start_us, end_us = (unix_ns_of(t) // 1000 for t in (e.start, heard[e.windows].end))
        angles = (
            (e.bearing_deg,) if e.azimuth_deg is None else (e.azimuth_deg, e.mirror_azimuth_deg)
        )
        return (
            from_ <= end_us
            and start_us < to
            and band[0] <= e.frequency_hz <= band[1]
            and any(
                (a - azimuth[0]) % 360 <= ((azimuth[1] - azimuth[0]) % 360 or 360) for a in angles
            )
            and e.peak_snr_db >= more.get("min_snr_db", -99)
            and e.emitter_id == more.get("emitter", e.emitter_id)
        )

    monkeypatch.setattr(query, "PAGE_ROWS", 37)
    for _ in range(150):
        one = everything[rng.integers(len(everything))]
        possible = {
            "from_": 10**6 * (NOON_S + int(rng.integers(1600))),
            "to": unix_ns_of(one.start) // 1000 + int(rng.integers(2)),
            "band": (one.frequency_hz, one.frequency_hz + rng.choice([0, 1e5]).item()),
            "azimuth": tuple(rng.uniform(-360, 360, 2).tolist()),
            "min_snr_db": one.peak_snr_db,
            "emitter": one.emitter_id,
        }
        asked = {name: value for name, value in possible.items() if rng.random() < 0.4}
        assert ask(writer, **asked) == [e for e in everything if matches(e, **asked)], asked


def identities(*heard, path=None):
    with contextlib.closing((writer := writer_of(path)).file):
        for each in heard:
            store(writer, each)
        return [each.emitter_id for each in sorted(ask(writer), key=lambda each: each.id)]


HERE = {"station": "a", "latitude": 50.0, "longitude": 4.0}


@pytest.mark.parametrize(
    ("later", "is_the_same"),
    [
        ({"bearing_deg": 24.0}, True),
        ({"bearing_deg": 35.0}, False),
        ({"frequency_hz": 433.00625e6, "bandwidth_hz": 25e3}, True),
        ({"frequency_hz": 433.009e6}, True),  # on the raster of another tuning
        ({"frequency_hz": 433.0125e6}, False),
        ({"bandwidth_hz": 200e3}, False),
        ({"bearing_deg": 200.0, "flags": ["uncalibrated"]}, True),
        ({"bearing_deg": 110.0, "azimuth_deg": 50.0, **HERE}, True),  # the array was turned
        ({"azimuth_deg": 70.0, **HERE, "station": "renamed"}, True),  # its heading was corrected
        ({"azimuth_deg": 230.0, **HERE}, False),  # it was turned, and this one is behind
        ({"azimuth_deg": 50.0, **HERE, "station": "b", "latitude": 50.1}, False),
        ({"bearing_deg": 0.0, "azimuth_deg": 80.0, **HERE, "latitude": 50.005}, True),  # it drove
    ],
)
def test_an_emitter_is_known_by_its_frequency_and_direction(later, is_the_same):
    first = event(azimuth_deg=50.0, **HERE)
    assert identities(first, event(100, **later), replace(first, start=event(200).start)) == [
        1,
        1 if is_the_same else 2,
        1,
    ]


def heard_in(tmp_path, samples, **settings):
    np.save(capture := tmp_path / "x.npy", samples)
    line = " ".join(f"--{name} {value}" for name, value in settings.items())
    command(f"replay {capture} --sample-rate 10k --frequency 433M {line} --history {tmp_path}/h")
    return command("history", tmp_path / "h").records[::-1]


def test_two_talkers_are_two_though_one_track_takes_both(tmp_path):
    overs = [
        scenes.receive(scenes.circle(5, 100 + 40 * (n % 2), 0.39), -5, 3000, n) for n in range(6)
    ]
    pause = scenes.noise(random(0), (5, 30_000))
    events = heard_in(
        tmp_path, np.hstack([np.hstack([each, pause]) for each in overs]), radius=0.39, window=500
    )
    assert [each["emitter_id"] for each in events] == [1, 2] * 3


def test_talkers_that_pass_for_fading_are_still_within_their_intervals(tmp_path):
    truths_deg, pause = [100, 112] * 5, scenes.noise(random(0), (5, 30_000))
    overs = [
        scenes.receive(scenes.circle(5, each, 0.39), 5, 3000, n)
        for n, each in enumerate(truths_deg)
    ]
    events = heard_in(
        tmp_path, np.hstack([np.hstack([each, pause]) for each in overs]), radius=0.39, window=500
    )
    assert "fading" in events[-1]["flags"]
    for each, truth_deg in zip(events, truths_deg, strict=True):
        assert abs(each["bearing_deg"] - truth_deg) < each["ci95_deg"]


def test_it_stays_small_and_reuses_no_number(tmp_path):
    writer, rng = writer_of(path := tmp_path / "h.sqlite", 100_000), random(0)
    grid = tuple(Channel(433e6 + n, 1.0, False) for n in range(20))
    endless = Update("endless", event(0, 1, frequency_hz=1e6), has_ended=False)
    store(writer, endless, event(frequency_hz=2e6))
    with writer.file.writing() as own:
        own.db.execute("UPDATE emitters SET label = 'kept' WHERE id = 2")
    for hour in range(100):
        writer.post(tallies={(NOON_S + 3600 * hour, grid): np.ones((2, 20))})
        store(
            writer,
            *(event(3600 * hour + n, 1, rng.uniform(0, 360), 4e8 + 1e5 * hour) for n in range(20)),
        )
        assert sum(each.stat().st_size for each in tmp_path.iterdir()) <= 100_000
    *kept, oldest = ask(writer)
    assert (oldest.id, oldest.end) == (1, None)
    assert [each.id for each in kept] == [*range(2002, 2002 - len(kept), -1)]
    assert len(kept) > 100
    with writer.file.reading() as db:
        quarters = [row.start for row in query.occupancy(db, Query()).rows]
    assert abs(unix_ns_of(quarters[-1]) - unix_ns_of(kept[-1].start)) <= 3700e9
    store(writer, event(4e5, frequency_hz=2e6), event(4e5, frequency_hz=4e8))
    forgotten, labelled = ask(writer, limit=2)
    assert (labelled.emitter_id, labelled.label) == (2, "kept")
    assert forgotten.emitter_id > kept[0].emitter_id
    path.rename(tmp_path / "moved.sqlite")
    store(writer, event(5e5, frequency_hz=2e6))
    assert [(each.id, each.label) for each in ask(writer)] == [(2005, "kept")]
    writer.file.close()
    assert command("history --limit 1", tmp_path / "moved.sqlite").records[0]["id"] == 2004


def test_a_file_that_is_replaced_or_damaged_is_followed_by_another(tmp_path, caplog):
    writer = writer_of(path := tmp_path / "history.sqlite", 10**7)
    store(writer, event(5))
    shutil.copy(FIXTURES / "history1.sqlite", tmp_path / "copy")
    (tmp_path / "copy").replace(path)
    store(writer, event(10**7))
    assert [each.station for each in ask(writer, limit=2)] == [None, "mast"]
    writer.file.close()
    path.write_bytes(damaged := path.read_bytes()[:4096].ljust(path.stat().st_size, b"\0"))
    store(writer, event(20))
    (only,) = ask(writer)
    writer.file.close()
    assert (only.start, only.id > 3) == (event(20).start, True)
    assert [each.read_bytes() for each in tmp_path.glob("*.damaged-*")] == [damaged]
    assert "is damaged, so it is now history.sqlite.damaged-" in caplog.text


def test_a_full_disk_loses_nothing_that_memory_holds(tmp_path, caplog):
    writer, logged = writer_of(tmp_path / "h.sqlite"), []
    writer.on_ended = logged.extend
    store(writer, Update("open", event(), has_ended=False))
    with writer.file.writing() as own:
        own.db.execute("PRAGMA max_page_count = 1")
    writer.post(
        [
            Update("open", event(0, 9)),
            *(Update(n, event(n, 1, n / 2)) for n in range(600)),
        ]
    )
    assert not writer.flush()
    assert "disk is full" in caplog.text
    assert (len(logged), len(ask(writer))) == (601, 1)
    own.db.execute("PRAGMA max_page_count = 1000000")
    assert writer.flush(is_last=True)
    assert (len(logged), [each.id for each in ask(writer) if each.end == event(0, 9).end]) == (
        601,
        [10, 1],
    )
    assert len(ask(writer)) == 601


SCENE = "daemon synthetic --sample-rate 100k --frequency 433M --window 20ms --true-snr-db 5"


def test_an_endless_emission_outlasts_a_kill_and_its_emitter_a_restart(tmp_path):
    line = f"{SCENE} --log-dir {tmp_path} --control --http {(port := free_port())}"
    with Running(line) as daemon:
        (begun,) = wait_for(lambda: healthy(port) and get(port, "/api/events"))
        assert (begun["end"], begun["emitter_id"]) == (None, 1)
        assert "another run is writing" in refusal(SCENE, "--history", tmp_path / "history.sqlite")
        assert fetch(port, "/api/labels/1", "PUT", {"label": LABEL})[0] == 200
        (grown,) = command("history", tmp_path).records
        assert (grown["end"], grown["label"]) == (None, LABEL)
        assert len(get(port, "/api/events?from=now")) == 1
        wait_for(lambda: get(port, "/api/events")[0]["windows"] > grown["windows"])
        killed_ns = time.time_ns()
        daemon.stop(signal.SIGKILL)
    (closed,) = command("history", tmp_path).records
    assert not command("history --from now", tmp_path).records
    assert 0 < killed_ns - unix_ns_of(closed["end"]) < 5e9
    with Running(line):
        wait_for(lambda: healthy(port) and len(get(port, "/api/events")) == 2)
        again, before = get(port, f"/api/events?emitter={quote(LABEL)}")
        assert (again["id"], again["emitter_id"], again["end"], before) == (2, 1, None, closed)
        for frequency, count in (("434M", 3), ("433M", 4)):
            fetch(port, "/api/settings", "PATCH", {"frequency": frequency})
            wait_for(lambda count=count: len(get(port, "/api/events")) == count)
        assert [each["emitter_id"] for each in get(port, "/api/events")] == [1, 2, 1, 1]
    rows = csv.DictReader(io.StringIO(command("history --format csv --emitter 1", tmp_path).stdout))
    assert {row["label"] for row in rows} == {"'" + LABEL}
    logged = map(json.loads, (tmp_path / "events-v1.jsonl").read_text().splitlines())
    assert [(each["id"], each["emitter_id"]) for each in logged] == [(2, 1), (3, 2)]


def test_a_history_that_is_held_up_holds_up_no_bearing(tmp_path):
    with Running(
        f"{SCENE} --on-off 150ms:250ms --log-dir {tmp_path} --http {(port := free_port())}"
    ) as daemon:
        wait_for(lambda: healthy(port) and get(port, "/api/events"))
        with contextlib.closing(sqlite3.connect(tmp_path / "history.sqlite")) as other:
            other.execute("BEGIN EXCLUSIVE")
            before = metrics(port)["windows_total"]
            daemon.said("database is locked")
            assert metrics(port)["windows_total"] > before + 50
            assert get(port, "/api/events")
        assert metrics(port)["dropped_snapshots_total"] == 0
        assert daemon.stop() == 0
    starts = [each["start_sample"] for each in command("history", tmp_path).records]
    assert starts[::-1] == pytest.approx(range(0, 40_000 * len(starts), 40_000), abs=2000)
    assert len(starts) > 5


def test_a_log_that_is_held_up_holds_up_no_bearing(tmp_path):
    os.mkfifo(tmp_path / "bearings-v1.jsonl")  # it cannot be opened until it has a reader
    with Running(f"{SCENE} --log-dir {tmp_path} --http {(port := free_port())}"):
        wait_for(lambda: healthy(port) and metrics(port)["windows_total"] > 50)
        with (tmp_path / "bearings-v1.jsonl").open() as lines:
            samples = [json.loads(lines.readline())["sample"] for _ in range(50)]
    assert samples == [*range(0, 100_000, 2000)]


def test_a_disk_that_fills_leaves_a_history_that_opens(tmp_path):
    def shrink_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    line = f"{SCENE} --on-off 150ms:150ms --history {tmp_path}/h --http {(port := free_port())}"
    with Running(line, preexec_fn=shrink_disk) as daemon:
        daemon.said("emissions wait in memory")
        assert healthy(port)
        daemon.stop(signal.SIGKILL)
    events = command("history", tmp_path / "h").records
    assert events
    assert all(each["end"] for each in events)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A silent station with a past: an emission a minute from noon, on 12 channels in turn."""
    writer = writer_of((folder := tmp_path_factory.mktemp("logs")) / "history.sqlite")
    store(
        writer,
        *(
            event(60 * n, 1, 30.0 * (n % 12), 433e6 + 25e3 * (n % 12), peak_snr_db=n / 100)
            for n in range(1200)
        ),
    )
    grid = (Channel(433e6, 25e3, False), Channel(434e6, 25e3, False))
    writer.post(
        tallies={(NOON_S + q, grid): np.array([[900, 0.0 + q], [90, 0]]) for q in (0, 900, 3600)}
    )
    store(writer)
    writer.file.close()
    line = f"daemon synthetic --true-snr-db -100 --sample-rate 50k --log-dir {folder}"
    with Running(f"{line} --false-alarm 1e-12 --http {(port := free_port())}"):
        wait_for(lambda: healthy(port))
        yield port, folder


def test_pages_follow_their_links(served):
    port, folder = served
    path, pages = "/api/events?from=2026-12-25T14:00%2B01:00&azimuth=329:31&limit=100", []
    while path:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}{path}") as response:
            pages.append(json.load(response))
            path = (
                response.headers["Link"]
                and re.fullmatch('<(.*)>; rel="next"', response.headers["Link"])[1]
            )
    expected = [n + 1 for n in range(1199, 59, -1) if n % 12 in (11, 0, 1)]
    assert [[each["id"] for each in page] for page in pages] == [
        expected[:100],
        expected[100:200],
        expected[200:],
    ]
    line = "history --from 2026-12-25T13:00 --azimuth 329:31 --limit 200"
    first = command(line, folder)
    rest = command(line, folder, "--before", re.search(r"--before (\S+)", first.stderr)[1])
    assert first.records + rest.records == [each for page in pages for each in page]
    assert len(get(port, "/api/events")) == 1000
    assert [
        each["id"] for each in get(port, "/api/events?band=433.02M:433.03M&min_snr_db=11.8")
    ] == [1190]


def test_what_was_not_observed_has_no_row(served, tmp_path):
    port, folder = served
    rows = get(port, "/api/occupancy?from=2026-12-25T12:14&to=2026-12-26")
    assert [
        (row["start"][11:16], row["frequency_hz"], row["observed_s"], row["busy"]) for row in rows
    ] == [
        ("13:00", 433e6, 900, 0.1),
        ("13:00", 434e6, 3600, 0),
        ("12:15", 433e6, 900, 0.1),
        ("12:15", 434e6, 900, 0),
        ("12:00", 433e6, 900, 0.1),
    ]
    assert (
        command("history --occupancy --to 2026-12-26", folder, "--plot", tmp_path / "o.png").records
        == rows
    )
    assert get(port, f"/api/occupancy?limit=2&before={NOON_S + 3600}_1") == rows[1:3]
    assert get(port, "/api/occupancy?to=2026-12-25T12:15&band=0:500M") == rows[4:]


@pytest.mark.parametrize(
    "parameter",
    [
        *("frm=1h+ago", "from=yesterdy", "from=8h", "to=2026-13-01", "band=434M", "band=2M:1M"),
        *("band=433:434M", "azimuth=1:2:3", "azimuth=nan:1", "min_snr_db=loud", "emitter="),
        *("emitter=%00", "emitter=" + "9" * 30, "limit=0", "limit=1e9", "before=1", "to="),
        *("limit=1&limit=2", "from=now&to=1h+ago", "before=" + "9" * 30 + "_1"),
    ],
)
def test_a_bad_parameter_is_named(served, parameter):
    for route in ("events", "occupancy"):
        status, text = fetch(served[0], f"/api/{route}?{parameter}")
        assert (status, parameter.partition("=")[0] in json.loads(text)["error"]) == (400, True)


def test_labels_need_control_over_http_but_not_from_the_command(served, tmp_path):
    port, folder = served
    assert fetch(port, "/api/labels/3", "PUT", {"label": "x"})[0] == 403
    command("history --emitter 3", folder, "--label", "a\x1b[2Jb")
    assert get(port, "/api/events?emitter=3&limit=1")[0]["label"] == "a\x1b[2Jb"
    table = command(
        "history --emitter 3 --format table --limit 2", folder, "--plot", tmp_path / "e.png"
    )
    assert re.search(
        r"2026-12-26 07:50:00 +1.0 s +3 +433.05000 .* 60.0 .* a\\x1b\[2Jb", table.stdout
    )
    assert "pass for" in refusal("history --emitter 3 --label 007", folder)
    assert "no emitter 99" in refusal("history --emitter 99 --label x", folder)


@pytest.mark.parametrize(
    ("text", "expected_s"),
    [
        *(
            (text, NOON_S)
            for text in ("2026-12-25 12:00", "2026-12-25t12:00:00z", "2026-12-25 12:00 UTC")
        ),
        ("2026-12-25T13:00:00 01:00", NOON_S),
        ("2026-12-25", NOON_S - 43_200),
        *(("8h ago", -28_800), ("2 days ago", -172_800), ("90min ago", -5400), ("Now", 0)),
    ],
)
def test_times(text, expected_s):
    assert units.moment_us(text) / 1e6 == pytest.approx(
        expected_s + time.time() * (expected_s <= 0), abs=1
    )


def test_event_logs_are_taken_in_once(tmp_path):
    shutil.copytree(FIXTURES / "logs1/hill", logs := tmp_path / "logs")
    (line,) = (logs / "events-v1.jsonl").read_text().splitlines()
    (logs / "events-v1.1.jsonl").write_text(line.replace("12-25", "12-24") + "\n" + line[:40])
    expected = [
        json.loads(line) | {"id": 2, "emitter_id": 1},
        json.loads(line.replace("12-25", "12-24")) | {"id": 1, "emitter_id": 1},
    ]
    assert command("history", logs).records == expected
    assert not (logs / "history.sqlite").exists()
    for _ in range(2):
        command(f"{SCENE} --duration 0.2 --log-dir {logs}")
    assert command("history", logs).records[2:] == expected
    assert [each["id"] for each in command("history", logs).records] == [4, 3, 2, 1]
    assert (logs / "events-v1.jsonl").read_text().startswith(line)


def test_a_replay_adds_only_what_is_new(tmp_path):
    """The beacon is on for 400 ms in each of its four seconds. It has no date of its own."""
    capture, path = ROOT / "replay_data/samples/beacon.1bit", tmp_path / "h.sqlite"
    assert "its file's time" in command("replay --duration 1.7", capture, "--history", path).stderr
    command("replay --each", capture, capture, "--history", path)
    events, rows = command("history", path).records, command("history --occupancy", path).records
    assert [each["start_sample"] for each in events] == pytest.approx(
        [122880, 81920, 40960, 0], abs=4096
    )
    assert {each["emitter_id"] for each in events} == {1}
    assert sum(row["observed_s"] for row in rows) == pytest.approx(4, abs=0.01)
    assert sum(row["observed_s"] * row["busy"] for row in rows) == pytest.approx(1.6, abs=0.1)
    assert (
        "in the history already"
        in command("replay --window 1000 --station-id other", capture, "--history", path).stderr
    )
    assert command("history", path).records == events
    (first,) = onebit_doa.stream(capture, start=events[1]["start"], samples=4096)
    assert (first.sample, first.detected) == (events[1]["start_sample"], True)


def test_a_date_finds_its_bits_after_a_restart(tmp_path):
    for bearing_deg in (10, -30):
        command(
            f"{SCENE} --duration 0.3 --true-bearing {bearing_deg} --log-dir {tmp_path}",
            "--record",
            tmp_path / "x.1bit",
        )
    later, earlier = command("history", tmp_path).records
    for each, windows in ((later, 15), (earlier, 30)):
        first, *rest = onebit_doa.stream(tmp_path / "x.1bit", start=each["start"])
        assert (first.bearing_deg, len(rest) + 1) == (
            pytest.approx(each["bearing_deg"], abs=2),
            windows,
        )
    with pytest.raises(InputError, match="beyond the end of the capture, which began at 20"):
        list(onebit_doa.stream(tmp_path / "x.1bit", start="2999-01-01"))
    command("replay", tmp_path / "x.1bit", "--history", tmp_path / "history.sqlite")
    assert command("history", tmp_path).records == [later, earlier]


def test_locate_reads_histories_within_a_time(tmp_path):
    """The emitter moves at one o'clock. The first station's logs reach back only to two."""
    places = [(52.0, 4.0), (52.0, 4.1)]
    truths = [(52.05, 4.05), (51.97, 4.02)]
    for name, place in zip("ab", places, strict=True):
        (tmp_path / name).mkdir()
        writer, own = (
            writer_of(tmp_path / name / "history.sqlite"),
            {"station": name, "latitude": place[0], "longitude": place[1]},
        )
        for hour, truth in enumerate(truths):
            azimuth_deg = triangulation.EARTH.Inverse(*place, *truth)["azi1"] % 360
            store(
                writer,
                event(3600 * hour, 3000, azimuth_deg=azimuth_deg, azimuth_ci95_deg=2.1, **own),
            )
        writer.file.close()
    late = own | {"time": event(7200).start, "azimuth_deg": 1.0, "azimuth_ci95_deg": 2.0}
    (tmp_path / "b/bearings-v1.jsonl").write_text(json.dumps(late) + "\n")
    for period, truth in zip(
        ("--to 2026-12-25T13:00", "--from 2026-12-25T13:00 --to 2026-12-25T14:00"),
        truths,
        strict=True,
    ):
        (fix,) = command(f"locate {period}", tmp_path / "a/history.sqlite", tmp_path / "b").records
        assert (fix["latitude"], fix["longitude"]) == pytest.approx(truth, abs=1e-3)
    fixes = command("locate --span 30min", tmp_path / "a", tmp_path / "b/history.sqlite").records
    assert [fix["latitude"] for fix in fixes] == pytest.approx([52.05] * 2 + [51.97] * 2, abs=1e-3)
    assert "in that time" in refusal("locate --from 2027-01-01", *(FIXTURES / "logs1").iterdir())


def test_other_files_are_refused_and_left_alone(tmp_path):
    (text := tmp_path / "notes.txt").write_text("a night's notes\n" * 20)
    with contextlib.closing(sqlite3.connect(foreign := tmp_path / "other.db")) as db:
        db.execute("CREATE TABLE emissions (x)")
    newer = shutil.copy(FIXTURES / "history1.sqlite", tmp_path)
    with contextlib.closing(sqlite3.connect(newer)) as db:
        db.execute("PRAGMA user_version = 3")
    (cut := tmp_path / "cut.sqlite").write_bytes((FIXTURES / "history1.sqlite").read_bytes()[:5000])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path, words in {
        text: "no history",
        foreign: "another program's",
        newer: "upgrade",
    }.items():
        assert words in refusal(f"{SCENE} --check --history", path)
    assert "no history" in refusal("history", text)
    assert "damaged" in refusal("replay", FIXTURES / "version1.1bit", "--history", cut)
    assert "does not exist" in refusal("history", tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
