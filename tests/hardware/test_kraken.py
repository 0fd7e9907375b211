import itertools
import signal
import socket
import threading
import time
from functools import partial

import numpy as np
import pytest

from tests.hardware.imitations import Heimdall, KrakenSuite, kraken_frame, kraken_samples
from tests.pipeline.test_runner import assert_bounded_while_stalled
from tests.support import Running, command, fetch, free_port, refusal, wait_for

SIZE = 20_000
GOOD, SPLITTER = kraken_samples(25, SIZE), kraken_samples(0, SIZE)


def run(frames, usable, *options):
    with Heimdall(frames) as server:
        done = command(
            f"run kraken:127.0.0.1:{server.port} --window {SIZE} --samples {usable * SIZE}",
            *options,
        )
    assert [record["bearing_deg"] for record in done.records] == pytest.approx(
        [25] * usable, abs=0.5
    )
    return done, server


def test_unusable_and_missing_frames_are_counted_gaps():
    frames = [
        kraken_frame(SPLITTER[:, :0], 0, kind=1),
        kraken_frame(SPLITTER, 1, kind=3),
        kraken_frame(GOOD, 2),
        kraken_frame(SPLITTER, 3, synced=(0, 1)),
        kraken_frame(SPLITTER, 4, synced=(1, 0)),
        kraken_frame(SPLITTER, 5, noise_source=1),
        kraken_frame(GOOD, 6),
        kraken_frame(GOOD, 7),
        kraken_frame(GOOD, 10),
    ]
    done, _ = run(frames, 4)
    assert [(record["sample"] // SIZE, record["flags"]) for record in done.records] == [
        (0, []),
        (4, ["gap"]),
        (5, []),
        (8, ["gap"]),
    ]
    for reason in (
        "finish calibrating",
        "channels' delays",
        "channels' phases",
        "noise source off",
        "2 gaps (100,000 snapshots lost)",
    ):
        assert reason in done.stderr


def test_frames_that_heimdall_says_are_overdriven_are_flagged_clipped():
    done, _ = run([kraken_frame(GOOD, n, overdriven=0b100 * (n == 1)) for n in range(3)], 3)
    assert [record["flags"] for record in done.records] == [[], ["clipped"], []]
    assert "lower the radio's gain" in done.stderr


def test_a_retune_rebuilds_a_geometry_in_metres():
    lower = kraken_frame(kraken_samples(25, SIZE, spacing=0.25), 1, frequency_hz=200_000_000)
    done, _ = run([kraken_frame(GOOD, 0), lower], 2, "--spacing", "37.474cm")
    assert "retuned to 200 MHz" in done.stderr


@pytest.mark.parametrize(
    "damage", [kraken_frame(GOOD, 1)[:5001], kraken_frame(GOOD, 1)[:11], b"x" * 1025]
)
def test_a_cut_or_garbled_frame_reconnects(damage):
    done, server = run([kraken_frame(GOOD, 0), damage, kraken_frame(GOOD, 2)], 2)
    assert (server.connections, done.records[1]["flags"]) == (2, ["gap"])


def test_it_waits_for_the_server():
    port = free_port()
    with Running(f"run kraken:127.0.0.1:{port}") as running:
        running.said("out_data_iface_type=eth")
        with Heimdall([kraken_frame(GOOD, 0)], port):
            assert running.record()["bearing_deg"] == pytest.approx(25, abs=0.5)


def test_a_stalled_consumer():
    samples = kraken_samples(25, 100_000)
    frames = (time.sleep(0.01) or kraken_frame(samples, counter) for counter in itertools.count())
    with Heimdall(frames) as server:
        assert_bounded_while_stalled(f"run kraken:127.0.0.1:{server.port} --window 4096")


def test_times_follow_the_frames_across_a_recalibration(tmp_path):
    # A data frame lasts 2 s here, and each of the five between them a quarter of that.
    options = {"rate_hz": SIZE // 2}
    ends_s = 1.8e9 + np.array([2, 2.5, 3, 3.5, 4, 4.5, 6.5])
    frames = [
        kraken_frame(GOOD, n, 3 * (0 < n < 6), end_s=end_s, **options)
        for n, end_s in enumerate(ends_s)
    ]
    for number, frame in enumerate(frames):
        (tmp_path / f"x_{number}.iqf").write_bytes(frame)
    for done in (run(frames, 2)[0], command(f"replay --window {SIZE}", tmp_path)):
        assert [record["time"][14:22] for record in done.records] == ["00:01.00", "00:05.50"]
        assert done.records[1]["flags"] == ["gap"]


def paced(server, period_s=0.02):
    """Hears 25° at 400 MHz and −30° anywhere else. After a retune, two frames that were queued
    bear the new frequency, and dummy and calibration frames follow."""
    heard_hz, counters, other = server.frequency_hz, itertools.count(), kraken_samples(-30, SIZE)
    while True:
        frames = [(GOOD if heard_hz == 400e6 else other, 0)]
        if heard_hz != server.frequency_hz:
            heard_hz, frames = (
                server.frequency_hz,
                2 * frames + 5 * [(GOOD[:, :0], 1)] + [(SPLITTER, 3)],
            )
        for samples, kind in frames:
            time.sleep(period_s)
            yield kraken_frame(
                samples, next(counters), kind, heard_hz, gain_tenths=server.gain_tenths
            )


@pytest.mark.parametrize(
    ("way_out", "status"),
    [(signal.SIGINT, 130), (signal.SIGHUP, 129), (signal.SIGKILL, -9), ("closed output", 0)],
)
def test_no_way_out_kills_the_server_though_its_frame_is_long_in_coming(way_out, status):
    is_leaving, is_held, has_ended = (threading.Event() for _ in range(3))

    def frames(server):
        for frame in paced(server):
            yield frame
            if is_leaving.is_set():
                is_held.set()
                has_ended.wait(20)

    with Heimdall(frames) as server:
        line = f"run kraken:127.0.0.1:{server.port} --window {SIZE}"
        without_nohup = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)
        with Running(line, read_output=False, preexec_fn=without_nohup) as running:
            running.process.stdout.readline()
            is_leaving.set()
            assert is_held.wait(10)
            if way_out == "closed output":
                running.process.stdout.close()
            else:
                running.process.send_signal(way_out)
            assert running.wait(10) == status
        has_ended.set()
        assert server.left.wait(5)
    assert not server.killed


@pytest.mark.parametrize(
    ("option", "left_at", "expected_tenths"), [("", 0, 297), ("", 144, 144), ("--gain 0", 0, 0)]
)
def test_a_heimdall_that_was_left_deaf_is_given_a_gain(option, left_at, expected_tenths):
    with Heimdall(paced, with_control=True) as server:
        server.gain_tenths = left_at
        done = command(f"run kraken:127.0.0.1:{server.port} {option} --samples 200k")
        assert not server.commands or server.control_left.wait(5)
    assert server.gain_tenths == expected_tenths
    assert done.stderr.count("setting 29.7 dB") == (expected_tenths == 297)


def test_leaving_before_a_command_is_answered_does_not_kill_the_controller():
    with Heimdall(paced, with_control=True, answer_s=1) as server:
        with Running(f"run kraken:127.0.0.1:{server.port} --gain 30"):
            wait_for(lambda: server.commands)
        assert server.control_left.wait(5)
    assert not server.killed


def test_a_frequency_beyond_the_tuner_is_never_sent():
    assert "from 24M to 1766M" in refusal("run kraken:127.0.0.1:1 --frequency 10M")
    with Heimdall(paced, with_control=True) as server:
        line = f"run kraken:127.0.0.1:{server.port} --control --http {(port := free_port())}"
        with Running(line) as running:
            running.record()
            status, text = fetch(port, "/api/settings", "PATCH", {"frequency": "4.4G"})
            assert (status, "cannot tune to 4400 MHz" in text) == (400, True)
    assert ("FREQ" in server.commands, server.killed) == (False, False)


def test_frequency_and_gain_reach_the_radio_and_nothing_from_before_is_reported():
    with Heimdall(paced, with_control=True) as server:
        done = command(
            f"run kraken:127.0.0.1:{server.port} --frequency 433.92M --gain 30 --samples 100k "
            "--channel-bandwidth 1M --window 5000"
        )
    assert (server.commands, server.gain_tenths) == (["INIT", "FREQ", "GAIN"], 297)
    assert {(r["frequency_hz"], round(r["bearing_deg"])) for r in done.records} == {(433.92e6, -30)}
    assert "29.7 dB" in done.stderr


def test_with_no_control_port_it_warns_and_carries_on():
    with Heimdall(paced) as server:
        done = command(
            f"run kraken:127.0.0.1:{server.port} --frequency 433M --samples 50k "
            "--channel-bandwidth 1M"
        )
    assert "carrying on at the radio's own frequency" in done.stderr
    assert {(r["frequency_hz"], round(r["bearing_deg"])) for r in done.records} == {(400e6, 25)}


@pytest.mark.parametrize(
    ("with_control", "frequency", "found", "warning"),
    [
        (True, "433.92M", (433.92e6, -30, 12_000), ""),
        (True, "2G", (400e6, 25, 12_000), "refused set_frequency: out of range"),
        (False, "433.92M", (400e6, 25, 24_000), "taking the rate to be 2.4 MS/s"),
    ],
)
def test_krakens_suite(with_control, frequency, found, warning):
    with KrakenSuite(with_control) as server:
        done = command(
            f"run kraken2:127.0.0.1:{server.port} --frequency {frequency} --gain 60 --samples 100k "
            "--channel-bandwidth 1M --window 10ms"
        )
    assert {(r["frequency_hz"], round(r["bearing_deg"]), r["snapshots"]) for r in done.records} == {
        found
    }
    assert warning in done.stderr
    assert warning or server.commands[-1] == {"command": "set_gain", "gain": 50}


def test_the_hops_of_the_suites_scanner_give_no_bearing_until_it_calibrates():
    with KrakenSuite() as server, Running(f"run kraken2:127.0.0.1:{server.port}") as running:
        running.record()
        server.hop(410e6)
        running.said("its scanner never does")
        with socket.create_connection(("127.0.0.1", server.port + 1)) as control:
            control.sendall(b'{"command": "set_frequency", "frequency": 420e6}\n')
            after = running.record(lambda record: abs(record["bearing_deg"] - 25) > 1)
        running.stop()
        # A later run cannot know of that calibration, and has another made.
        later = command(f"run kraken2:127.0.0.1:{server.port} --frequency 420M --samples 16384")
    assert later.records[0]["bearing_deg"] == pytest.approx(-30, abs=0.5)
    assert (after["bearing_deg"], after["flags"]) == (pytest.approx(-30, abs=0.5), ["gap"])


def test_noise_of_one_step_of_the_suites_adc_is_warned_of_and_widens_the_interval():
    with (
        KrakenSuite(rms_steps=1) as server,
        Running(f"run kraken2:127.0.0.1:{server.port} --window 128k --explain") as running,
    ):
        record, server.rms_steps = running.record(), 30
        running.record(lambda later: "calibration" not in later["error_budget"])
    assert 5 * record["pcrlb_deg"] < abs(record["bearing_deg"] - 25) < record["ci95_deg"]
    assert "raise --gain" in running.errors


@pytest.mark.parametrize("frequency_hz", [400_000_800, 399_999_000, 1766e6])
def test_the_suite_is_made_to_calibrate_after_the_smallest_retune(frequency_hz):
    with KrakenSuite() as server:
        server.frequency_hz = 400e6 if frequency_hz < 1e9 else frequency_hz - 2000
        done = command(
            f"run kraken2:127.0.0.1:{server.port} --frequency {frequency_hz} --samples 50k"
        )
    assert server.frequency_hz == frequency_hz
    assert [each["bearing_deg"] for each in done.records] == pytest.approx([-30] * 3, abs=0.5)


def test_manual_kerberos_mode_refuses_a_scan_and_says_what_a_retune_waits_for():
    with KrakenSuite(manual=True) as server:
        source = f"run kraken2:127.0.0.1:{server.port} --gain 20"
        assert "manual Kerberos mode" in refusal(
            source, "--scan=410M,420M", "--channel-bandwidth=200k"
        )
        with Running(f"{source} --control --http {(port := free_port())}") as running:
            assert running.record()["bearing_deg"] == pytest.approx(25, abs=0.5)
            scan = {"scan": "410M,420M", "channel_bandwidth": "200k"}
            status, text = fetch(port, "/api/settings", "PATCH", scan)
            assert (status, "manual Kerberos mode" in text) == (400, True)
            assert (server.commands, server.is_stale) == ([], False)
            fetch(port, "/api/settings", "PATCH", {"frequency": "410M"})
            running.said("take off the antennas")
            server.recalibrate()
            after = running.record(lambda record: abs(record["bearing_deg"] - 25) > 1)
    assert after["bearing_deg"] == pytest.approx(-30, abs=0.5)


@pytest.mark.parametrize("array", ["", "--array uca --radius 12.75cm", "--channel-map 0,1,2,3"])
def test_the_downconverters_ring_follows_the_frequency(array):
    with KrakenSuite(rings=True) as server:
        done = command(
            f"run kraken2:127.0.0.1:{server.port} {array} --scan 868M,1090M,5.8G "
            "--channel-bandwidth 200k --window 20ms --dwell 40ms --duration 130ms"
        )
    assert {round(each["frequency_hz"], -7) for each in done.records} == {870e6, 1090e6, 5800e6}
    assert all(abs(each["bearing_deg"] - 40) < 1 for each in done.records)


def test_a_ring_that_was_chosen_by_hand_is_taken_from_the_suites_status():
    with KrakenSuite(rings=True) as server:
        server.frequency_hz = 1090e6
        done = command(f"run kraken2:127.0.0.1:{server.port} --samples 16384")
    assert "radius 0.1275 m" in done.stderr
    assert done.records[0]["bearing_deg"] == pytest.approx(40, abs=0.5)
