"""Scans, on every kind of radio that can be tuned."""

import json
import math
from collections import defaultdict
from functools import cache

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import onebit_doa
from blocks.core.errors import InputError
from blocks.core.scan import Scan
from blocks.core.times import unix_ns_of
from blocks.tracking.rhythm import Rhythm
from pipeline.description.scan import tunings_of
from pipeline.settings.load import load_settings
from tests import antennas, bands, scenes
from tests.hardware.imitations import Heimdall, KrakenSuite, band_frames
from tests.pipeline.test_control import patch
from tests.pipeline.test_daemon import healthy
from tests.support import Running, command, fetch, free_port, metrics, refusal, wait_for

RATE_HZ, FRAME, FIRST_HZ, WIDTH_HZ = 250_000, 25_000, 433e6, bands.WIDTH_HZ
CIRCLE = f"--array uca --radius {bands.RADIUS_M}m --channel-bandwidth 12.5k"
# 48 channels make three tunings, which meet at 15.5 and 31.5 and have their DC at 7.5 and so on.
EMITTERS = {0: 10, 7: 50, 15.5: 100, 23: 150, 31: 200, 35: 250, 47: 300}
"""By channel, each one's bearing."""


@cache
def heard_at(tuned_hz):
    emitters = [
        bands.Emitter(offset_hz, bearing_deg, 10, "tone" if channel in (7, 23) else "voice")
        for channel, bearing_deg in (EMITTERS | {-2: 330}).items()
        if abs(offset_hz := FIRST_HZ + channel * WIDTH_HZ - tuned_hz) < RATE_HZ / 2
    ]
    return bands.receive(emitters, 1, rate_hz=RATE_HZ, centre_hz=tuned_hz)


def hear(tuned_hz, now_s):
    return heard_at(tuned_hz)[:, round(now_s * 10) % 10 * FRAME :][:, :FRAME]


def by_emitter(rows, field="emitter"):
    groups = defaultdict(list)
    for row in rows:
        groups[row[field]].append(row)
    return sorted(groups.values(), key=lambda group: group[0]["frequency_hz"])


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """Three rounds of a KrakenSDR, which is away for longer than an emission waits."""
    folder, port, seen = tmp_path_factory.mktemp("scan"), free_port(), []
    with (
        Heimdall(band_frames(hear, RATE_HZ, FRAME, own_s=0.3), with_control=True) as radio,
        Running(
            f"daemon kraken:127.0.0.1:{radio.port} {CIRCLE} --scan 433M:433.5875M --window 100ms "
            f"--dwell 200ms --log-dir {folder} --record {folder}/x.1bit --http {port}"
        ) as daemon,
    ):
        wait_for(lambda: healthy(port) and metrics(port)["hops_total"] >= 3)
        while (counts := metrics(port))["hops_total"] < 9:
            seen.append((healthy(port), len(json.loads(fetch(port, "/api/emitters")[1]))))
        assert daemon.stop() == 0
    lines = (folder / "bearings-v1.jsonl").read_text().splitlines()
    return folder, [*map(json.loads, lines)], counts, seen, daemon.errors


def test_each_emitter_is_found_once_and_keeps_its_number(scanned):
    _, records, *_ = scanned
    groups = by_emitter(record for record in records if "ghost" not in record["flags"])
    groups = [group for group in groups if len(group) > 1]  # a false alarm has one record
    assert len(groups) == len(EMITTERS)
    for group, (channel, bearing_deg) in zip(groups, EMITTERS.items(), strict=True):
        assert len(group) >= 6
        for record in group:
            assert record["frequency_hz"] == pytest.approx(FIRST_HZ + channel * WIDTH_HZ, abs=7e3)
            assert abs(record["bearing_deg"] - bearing_deg) < 2.5 * record["ci95_deg"] < 3
            assert "gap" not in record["flags"]


def test_a_hop_is_no_fault_and_no_silence(scanned):
    _, _, counts, seen, errors = scanned
    assert {is_healthy for is_healthy, _ in seen} == {True}
    assert min(count for _, count in seen) == len(EMITTERS)
    assert (counts["gaps_total"], counts["lost_snapshots_total"]) == (0, 0)
    assert counts["revisit_seconds"] > 3 * (0.2 + 0.3)
    assert errors.splitlines()[-1].startswith("the scan comes back to each tuning every")


def test_emissions_and_occupancy_last_from_visit_to_visit(scanned):
    folder, records, *_ = scanned
    events = command("history", folder).records
    assert len(events) == len({event["emitter_id"] for event in events}) == len(EMITTERS)
    assert not any("period_s" in event for event in events)
    observed_s, busy_s = defaultdict(float), defaultdict(float)
    for row in command("history --occupancy", folder).records:
        channel = round((row["frequency_hz"] - FIRST_HZ) / WIDTH_HZ, 6)
        observed_s[channel] += row["observed_s"]
        busy_s[channel] += row["observed_s"] * row["busy"]
    assert sorted(observed_s) == [*range(48)]
    windows = sum(abs(record["frequency_hz"] - FIRST_HZ) < 1 for record in records)
    assert observed_s[3] == observed_s[0] == pytest.approx(0.1 * windows, abs=0.01)
    assert [busy_s[n] / observed_s[n] for n in (0, 15, 16, 31, 47)] == pytest.approx([1] * 5)
    assert sum(busy_s[n] for n in (3, 11, 20, 27, 41)) < 0.11


def test_a_recording_of_a_scan_replays_to_the_same_records(scanned, tmp_path):
    folder, records, *_ = scanned
    assert command("replay", folder / "x.1bit", "--plot", tmp_path / "x.png").records == records
    (tmp_path / "a.toml").write_text('scan = "433M:433.5875M"\nchannel_bandwidth = "12.5k"')
    again = onebit_doa.stream(folder / "x.1bit", config=tmp_path / "a.toml", processes=True)
    assert [each.bearing_deg for each in again] == [each["bearing_deg"] for each in records]


def test_sample_indices_follow_the_clock(scanned):
    _, records, *_ = scanned
    late_s = [unix_ns_of(each["time"]) / 1e9 - each["sample"] / 15625 for each in records]
    assert np.ptp(late_s) < 1e-3
    assert max(np.diff([each["sample"] for each in records])) > 0.4 * 15625


def test_the_suite_is_asked_to_hurry_and_is_left_as_it_was():
    with KrakenSuite() as suite:
        done = command(
            f"run kraken2:127.0.0.1:{suite.port} --scan 400M,402M --channel-bandwidth 200k "
            "--window 20ms --dwell 40ms --duration 200ms"
        )
        wait_for(lambda: suite.commands[-1].get("delay_ms") == 3000)
    assert suite.commands[0] == {"command": "set_stability_delay", "delay_ms": 500}
    centres_hz = [round(each["frequency_hz"] - each["offset_hz"]) for each in done.records]
    assert len({*centres_hz}) == 2
    for centre_hz, record in zip(centres_hz, done.records, strict=True):
        assert record["bearing_deg"] == pytest.approx(25 if centre_hz == 400e6 else -30, abs=1)


def test_a_frequency_that_the_radio_refuses_is_passed_over():
    with KrakenSuite() as suite:
        done = command(
            f"run kraken2:127.0.0.1:{suite.port} --scan 2G,400M --channel-bandwidth 200k "
            "--spacing 37.5cm --window 20ms --dwell 40ms --duration 41ms"
        )
    assert "did not tune to 2000 MHz" in done.stderr
    assert [each["bearing_deg"] for each in done.records] == pytest.approx([25, 25], abs=1)


SOAPY = "--scan 499M,501M --channel-bandwidth 200k --window 20ms --dwell 40ms --duration 200ms"


@pytest.mark.parametrize(
    ("habits", "is_flagged"),
    [("key=b200,lead=8", False), ("key=bladeRF", True), ("key=FT601,start=untimed", True)],
)
def test_soapy_phases_hold_only_on_a_b210(habits, is_flagged, soapy_env, tmp_path):
    radio = f"soapy:driver=imitation,channels=2,above=-40,{habits},opens={tmp_path}/opens"
    done = command(f"run {radio} --sample-rate 1M {SOAPY}", env=soapy_env)
    assert {"uncalibrated" in each["flags"] for each in done.records} == {is_flagged}
    assert done.stderr.count("may change at every hop") == is_flagged
    truths_deg = [25 if each["frequency_hz"] < 500e6 else -40 for each in done.records]
    assert [each["bearing_deg"] for each in done.records] == pytest.approx(truths_deg, abs=2)
    assert {*truths_deg} == {25, -40}
    assert (tmp_path / "opens").read_text() == "open\n"


SYNTHETIC = {"channel_bandwidth": "12.5k", "sample_rate": "2.4M", "realtime": False}
SYNTHETIC |= {"array": "uca", "elements": 5, "window": "50ms", "busy_band": 12, "seed": 3}


@pytest.mark.parametrize(
    ("text", "more"), [(', "frequency_hz": 433e6', {}), ("", {"frequency": "433M"})]
)
def test_one_calibration_holds_only_near_its_frequency(text, more, tmp_path):
    (tmp_path / "c.json").write_text(f'{{"phases_deg": [0, 0, 0, 0, 0]{text}}}')
    settings = SYNTHETIC | {"calibration": tmp_path / "c.json", "dwell": "50ms", "duration": 0.2}
    settings |= more
    records = onebit_doa.stream("synthetic", scan=["433M", "436M", "450M"], **settings)
    flagged = {(each.frequency_hz > 440e6, "uncalibrated" in each.flags) for each in records}
    assert flagged == {(False, False), (True, True)}


@pytest.mark.parametrize(("name", "known_mhz"), [("all.npz", {400, 435, 470}), ("one.csv", {435})])
def test_a_response_holds_at_the_tunings_where_it_was_measured(name, known_mhz, tmp_path):
    table = antennas.table_of(antennas.TOWER, range(0, 360, 4), (400e6, 435e6, 470e6))
    np.savez(tmp_path / "all.npz", **table)
    rows = [
        f"{4 * n},{k},{value.real},{value.imag}"
        for (n, k), value in np.ndenumerate(table["response"][1])
    ]
    (tmp_path / "one.csv").write_text("\n".join(["bearing,element,real,imag", *rows]))
    settings = {"true_response": tmp_path / "all.npz", "response": tmp_path / name, "elements": 5}
    settings |= {"sample_rate": "1M", "channel_bandwidth": "250k", "true_snr_db": 10}
    settings |= {"window": 4000, "dwell": "50ms", "duration": 0.6, "realtime": False}
    records = onebit_doa.stream("synthetic", scan="400M,435M,470M", **settings)
    trusted = [each for each in records if each.detected and "uncalibrated" not in each.flags]
    assert {round(each.frequency_hz / 1e6) for each in trusted} == known_mhz
    assert np.abs(scenes.errors_deg(trusted, 20)).max() < 1


def test_a_track_outlasts_an_absence_that_is_longer_than_its_coasting():
    """One in the first of twelve tunings is not listened to for 6.6 s."""
    settings = {"sample_rate": "50k", "channel_bandwidth": "12.5k", "waveform": "tone"}
    settings |= {"scan": [f"{400 + n}M" for n in range(12)], "realtime": False, "spacing": "36cm"}
    records = list(onebit_doa.stream("synthetic", window="50ms", dwell=0.6, duration=8, **settings))
    own = [each for each in records if each.frequency_hz < 400.5e6 and "ghost" not in each.flags]
    assert own[-1].sample - own[0].sample > 7 * 50e3 / 3
    assert {each.emitter for each in own} == {own[0].emitter}
    assert abs(own[-1].track_deg - 20) < 2 * own[-1].track_ci95_deg


def test_a_scan_is_begun_and_ended_live():
    port = free_port()
    line = "run synthetic --sample-rate 200k --frequency 400M --spacing 36cm --window 50ms"
    with Running(f"{line} --control --http {port}"):
        wait_for(lambda: healthy(port))
        status, now = patch(port, scan="400M:400.4M", dwell="50ms", channel_bandwidth="25k")
        assert (status, now["scan"], now["survey"]) == (200, ["400M:400.4M"], True)
        wait_for(lambda: metrics(port)["hops_total"] > 3)
        assert "scanning" in patch(port, frequency="401M")[1]["error"]
        assert "end it first" in fetch(port, "/api/calibrate", "POST")[1]
        assert patch(port, scan=None, frequency="401M")[0] == 200
        wait_for(lambda: json.loads(fetch(port, "/api/latest")[1])["frequency_hz"] > 400.8e6)
        assert "revisit_seconds" not in metrics(port)


@hypothesis.given(
    st.floats(30e6, 2e9),
    st.floats(0, 30e6),
    st.sampled_from([6.25e3, 25e3, 200e3]),
    st.floats(0, 1),
)
def test_tunings_cover_a_band_well_inside_the_radios_own(low_hz, span_hz, width_hz, share):
    asked = {"scan": f"{low_hz}:{low_hz + span_hz}", "channel_bandwidth": width_hz}
    tunings = tunings_of(load_settings(asked), 2.4e6)
    channel_hz = low_hz + width_hz * math.floor(share * span_hz / width_hz)
    scans = [Scan((each.part_hz,), each.part_hz, 1) for each in tunings]
    assert 1 <= sum(scan.covers(channel_hz, width_hz) for scan in scans) <= 2
    for centre_hz, raster_hz, part_hz in tunings:
        assert np.abs(np.array(part_hz) - centre_hz).max() < 0.96e6 + width_hz + 1
        assert abs(math.remainder(centre_hz + raster_hz - low_hz, width_hz)) < 0.01
    assert len(tunings) <= span_hz / (1.92e6 - width_hz) + 2


def test_no_period_is_measured_across_a_hop():
    """A pulse every 700 is heard for 2,000 in every 9,000."""
    rhythm, aliased = Rhythm(1e3), Rhythm(1e3)
    for start in range(0, 90_000, 700):
        if start % 9000 < 2000:
            absence = start // 9000 * 7000
            rhythm.add(start - absence, start - absence + 20, 0, absence)
    for visit in range(10):
        aliased.add(2000 * visit + 500, 2000 * visit + 520, 0, absence=visit * 7000)
    assert (rhythm.period, aliased.period) == (700, None)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"scan": "440M:430M"}, "rising bands"),
        ({"scan": "430:440"}, "each with its unit"),
        ({"scan": "433M,433M"}, "one tuning twice"),
        ({"scan": "1M:9G"}, "over 2,000 tunings"),
        ({"scan": "433M", "channel_bandwidth": None}, "--scan|`scan` needs the channel's width"),
        ({"scan": "433M:450M", "channel_bandwidth": "1M"}, "4 channels or more"),
        ({"scan": "433M,436M", "dwell": "10ms"}, "shorter than a window"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(InputError, match=words):
        next(onebit_doa.stream("synthetic", **SYNTHETIC | settings))


def test_what_cannot_be_tuned_so_is_refused_before_it_is_opened():
    scan = "--channel-bandwidth 25k --elements 4 --scan"
    assert "be tuned" in refusal(f"run gnuradio:tcp://127.0.0.1:{free_port()} {scan} 433M")
    assert "cannot tune to" in refusal(
        f"daemon kraken:127.0.0.1:{free_port()} --check {scan} 1.7G:2G"
    )


def test_one_table_serves_a_scan_of_three_octaves():
    settings = SYNTHETIC | {"busy_band": None, "radius": "20cm", "channel_bandwidth": "500k"}
    settings |= {"true_bearing": 40, "window": 2000, "waveform": "fm", "oversampling": 4}
    records = list(
        onebit_doa.stream("synthetic", scan="100M,700M", dwell=0.3, duration=0.6, **settings)
    )
    for own in ([r for r in records if (r.frequency_hz > 4e8) == high] for high in (False, True)):
        assert len(own) > 90
        assert np.mean(np.abs(scenes.errors_deg(own, 40)) < [r.ci95_deg for r in own]) > 0.85
