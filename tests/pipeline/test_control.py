"""Changing a running station, and who may."""

import json
import signal
import socket
import time

import pytest

from blocks.core.times import unix_ns_of
from tests.hardware.imitations import Heimdall
from tests.hardware.test_kraken import paced
from tests.pipeline.test_daemon import Systemd, healthy
from tests.receivers import Hook
from tests.support import Running, command, fetch, free_port, metrics, refusal, wait_for


def patch(port, **changes):
    status, text = fetch(port, "/api/settings", "PATCH", changes)
    return status, json.loads(text)


def next_record(port, where=lambda record: True):
    """One that is made from now on."""
    wait_for(lambda: healthy(port))
    before = metrics(port)["windows_total"]
    wait_for(lambda: metrics(port)["windows_total"] > before + 1)
    return wait_for(lambda: where(record := json.loads(fetch(port, "/api/latest")[1])) and record)


def test_a_radio_whose_phases_jump_is_calibrated_and_retuned_without_closing(soapy_env, tmp_path):
    port, pilot, opens = free_port(), tmp_path / "splitter", tmp_path / "opens"
    radio = f"soapy:driver=imitation,jump=1,pilot={pilot},opens={opens},log={tmp_path}/log"
    line = f"run {radio} --frequency 400M --control --http {port} --record {tmp_path}/x.1bit"

    def calibrate_from_the_splitter():
        pilot.touch()
        status, text = fetch(port, "/api/calibrate", "POST")
        pilot.unlink()
        assert status == 200, text
        next_record(port, lambda record: abs(record["bearing_deg"]) > 20)
        # A young track may take the leap from the splitter to the air for fading, for a while.
        record = next_record(port, lambda record: "fading" not in record["flags"])
        assert (record["bearing_deg"], record["flags"]) == (pytest.approx(25, abs=1), [])
        return text

    with Running(line, env=soapy_env) as running:
        next_record(port)
        (tmp_path / "saved.json").write_text(calibrate_from_the_splitter())
        assert fetch(port, "/api/calibration")[1] == (tmp_path / "saved.json").read_text()
        assert patch(port, gain=12, window="20ms")[1]["window"] == "20ms"
        record = next_record(port)
        assert (record["snapshots"], record["flags"]) == (20_000, [])

        assert patch(port, frequency="433.92M")[1]["frequency"] == 433.92e6
        assert "uncalibrated" in next_record(port)["flags"]
        status, answer = patch(port, frequency="7G", window=1000)
        assert (status, "frequency out of range" in answer["error"]) == (400, True)
        assert next_record(port)["snapshots"] == 20_000
        assert json.loads(fetch(port, "/api/settings")[1])["frequency"] == 433.92e6
        assert fetch(port, "/api/calibrate", "POST", {"pilot_bearing": 25})[0] == 200
        assert next_record(port)["bearing_deg"] == pytest.approx(25, abs=1)
        calibrate_from_the_splitter()
        assert running.stop() == 0
        live = running.rest()
    assert opens.read_text() == "open\n"
    assert "gain=12" in (tmp_path / "log").read_text()
    assert '127.0.0.1 set {"frequency": "433.92M"}' in running.errors
    replayed = command("replay", tmp_path / "x.1bit").records
    assert replayed == live
    assert command(f"replay --calibration {tmp_path}/saved.json", tmp_path / "x.1bit").stdout.count(
        "uncalibrated"
    )


def test_a_reopened_radio_is_uncalibrated(soapy_env, tmp_path):
    (plug := tmp_path / "plug").touch()
    (tmp_path / "c.json").write_text('{"phases_deg": [0, 0, 0, 0]}')
    with Running(
        f"run soapy:driver=imitation,plug={plug} --calibration {tmp_path}/c.json", env=soapy_env
    ) as running:
        assert running.record()["flags"] == []
        plug.unlink()
        running.said("waiting for the SoapySDR device")
        plug.touch()
        running.record(lambda record: record["flags"] == ["gap", "uncalibrated"])


def test_channels_and_the_survey_are_switched_and_no_window_mixes_two_settings(tmp_path):
    port = free_port()
    line = "run synthetic --waveform tone --true-snr-db -10 --frequency 400M --spacing 30cm"
    with Running(
        f"{line} --elements 8 --window 50ms --control --http {port} --record {tmp_path}/x.1bit"
    ) as running:
        assert "offset_hz" not in next_record(port)
        patch(port, channel_bandwidth="25k", channel_offset=["38k", -100e3], frequency="450M")
        wait_for(
            lambda: (
                [each.get("frequency_hz") for each in json.loads(fetch(port, "/api/emitters")[1])]
                == [450.038e6]
            )
        )
        patch(port, survey=True, channel_offset=None)
        assert next_record(port)["offset_hz"] == 37.5e3
        patch(port, survey=False, channel_bandwidth=None, min_snr_db=10)
        assert not next_record(port)["detected"]
        for refused, reason in (
            ({"survey": True}, "needs the channel's width"),
            ({"channel_bandwidth": "2M"}, "reaches beyond"),
            ({"frequency": 1}, "wavelengths"),
            ({"window": "soon"}, "a duration such as"),
            ({"window": "all"}, "has no end"),
            ({"gain": {"a": 1}}, "give a number"),
            ({"gain": 3, "record": "/tmp/x"}, "'record' cannot be changed"),
            ({"http": "0.0.0.0:1"}, "cannot be changed"),
        ):
            status, answer = patch(port, **refused)
            assert (status, reason in answer["error"]) == (400, True), answer
        settings = json.loads(fetch(port, "/api/settings")[1])
        assert (settings["gain"], settings["min_snr_db"]) == (None, 10)
        assert patch(port, **settings) == (200, settings)
        next_record(port)
        assert running.stop() == 0
        live = running.rest()
    assert command("replay", tmp_path / "x.1bit").records == live
    assert len({r["sample"] for r in live if "gap" in r["flags"]}) == 4
    assert all(abs(r["bearing_deg"] - 20) < 1 for r in live if r["detected"] and r["snr_db"] > -11)


def test_a_kraken_is_retuned_on_its_one_connection():
    port = free_port()
    with (
        Heimdall(paced, with_control=True) as server,
        Running(
            f"run kraken:127.0.0.1:{server.port} --channel-bandwidth 1M --window 5000 --control "
            f"--http {port}"
        ) as running,
    ):
        next_record(port)
        assert patch(port, frequency="433M", gain=50)[0] == 200
        next_record(port, lambda record: record["frequency_hz"] == 433e6)
        assert running.stop() == 0
        heard = {(r["frequency_hz"], round(r["bearing_deg"])) for r in running.rest()}
    assert heard == {(400e6, 25), (433e6, -30)}
    assert (server.connections, server.gain_tenths, server.killed) == (1, 496, False)


def test_a_reload_keeps_the_radio_open_and_the_watchdog_fed(soapy_env, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("r"), free_port()
    radio = f"soapy:driver=imitation,channels=16,opens={folder}/opens"

    def write(more):
        (folder / "c.toml").write_text(
            f'source = "{radio}"\nhttp = {port}\nfrequency = "400M"\n{more}'
        )

    write("")
    with (
        Systemd(folder) as systemd,
        Running(f"daemon --config {folder}/c.toml", env=soapy_env | systemd.env) as daemon,
    ):
        next_record(port)
        systemd.heard(0.1)
        write('array = "uca"\nradius = "2.9m"\nwindow = 5000')  # a table that takes long to build
        daemon.process.send_signal(signal.SIGHUP)
        said = []
        for _ in range(3):
            said.append(systemd.heard(1.5))
        assert all("WATCHDOG=1" in part for part in said)
        said = [word for part in said for word in part]
        wait_for(
            lambda: (
                said.extend(systemd.heard(0.2)) or "READY=1" in said[said.index("RELOADING=1") :]
            )
        )
        next_record(port, lambda record: record["snapshots"] == 5000)
        assert (folder / "opens").read_text().count("open") == 1
        write('antenna = "RX2"')
        daemon.process.send_signal(signal.SIGHUP)
        next_record(port, lambda record: record["snapshots"] == 16384)
        assert (folder / "opens").read_text().count("open") == 2
        assert daemon.stop() == 0


def test_control_is_off_by_default():
    port = free_port()
    with Running(f"run synthetic --http {port}"):
        wait_for(lambda: healthy(port))
        assert patch(port, window=100)[0] == fetch(port, "/api/calibrate", "POST")[0] == 403
        assert fetch(port, "/api/calibration", "DELETE")[0] == 403


def test_by_default_a_strangers_name_reads_nothing():
    port, own = free_port(), socket.gethostname()
    with Running(f"run synthetic --latitude 52 --longitude 4 --heading 0 --http {port}"):
        wait_for(lambda: healthy(port))
        for path in ("/", "/api/events", "/api/latest", "/page/status", "/DOA_value.html"):
            for name in ("rebound.example", f"{own}.rebound.example", "127.0.0.1.rebound.example"):
                status, text = fetch(port, path, Host=f"{name}:{port}")
                assert (status, "--http-host" in text) == (403, True)
        for name in ("localhost", "192.0.2.7", "[::1]", own, f"{own.partition('.')[0]}.local"):
            assert fetch(port, "/api/events", Host=f"{name}:{port}")[0] == 200


def test_control_lets_no_stranger_in():
    port = free_port()
    with Running(f"run synthetic --control --http {port} --http-host Mast.example") as running:
        wait_for(lambda: healthy(port))

        def status(body=b"{}", **headers):
            return fetch(port, "/api/settings", "PATCH", body, **headers)[0]

        for own in (f"localhost:{port}", f"[::1]:{port}", "192.0.2.7", "mast.example"):
            assert status(Host=own) == status(Host=own, Origin=f"http://{own}") == 200
        assert status(Origin="https://mast.example") == 200  # through a proxy that rewrites Host
        for host in (
            "evil.example",
            "localhost.evil.example",
            "127.0.0.1.evil.example",
            "evil@localhost",
        ):
            assert status(Host=host, Origin=f"http://{host}") == 403
            assert fetch(port, "/api/latest", Host=host)[0] == 403
        for origin in (
            "http://evil.example",
            "null",
            "http://127.0.0.1:1",
            "http://mast.example.evil.example",
        ):
            assert status(Origin=origin) == 403
            assert fetch(port, "/api/calibrate", "POST", Origin=origin)[0] == 403
        assert status(Sec_Fetch_Site="cross-site") == status(X_Forwarded_For="192.0.2.9") == 403
        assert [status(body) for body in (b"[1]", b"{", b"\xff", b"[" * 60_000)] == [400] * 4
        assert status(b'{"window": "%b"}' % (b"1" * 70_000)) == 413
        assert " set " not in running.errors


def test_a_token_guards_control_and_is_needed_beyond_loopback(tmp_path):
    assert "--control-token" in refusal("daemon synthetic --check --control --http 192.0.2.1:8081")
    assert "add --http" in refusal("run synthetic --control")
    (token := tmp_path / "token").write_bytes(b"\xef\xbb\xbfs3cret-s3cret\r\n")
    port = free_port()
    with Running(f"run synthetic --control --control-token {token} --http {port}") as running:
        wait_for(lambda: healthy(port))
        for given, status in (
            ("", 401),
            ("Bearer s3cret", 401),
            ("Bearer é", 401),
            ("Bearer s3cret-s3cret", 200),
        ):
            assert (
                fetch(port, "/api/settings", "PATCH", {"window": 999}, Authorization=given)[0]
                == status
            )
        assert next_record(port)["snapshots"] == 999
        assert "s3cret" not in running.errors + fetch(port, "/page/status")[1]


def test_a_failed_calibration_changes_nothing_and_a_duration_counts_across_changes():
    port = free_port()
    with Running(
        f"run synthetic --true-snr-db -60 --control --http {port} --duration 4"
    ) as running:
        wait_for(lambda: healthy(port))
        status, text = fetch(port, "/api/calibrate", "POST", {})
        assert (status, "too weak" in text) == (400, True)
        assert fetch(port, "/api/calibration")[0] == 404
        time.sleep(1)
        assert running.wait() == 0
        assert 235 <= len(running.rest()) <= 4_000_000 // 16384


def test_a_busy_band_is_no_pilot():
    port = free_port()
    with Running(f"demo --survey --control --http {port} --duration 1h"):
        wait_for(lambda: healthy(port))
        status, text = fetch(port, "/api/calibrate", "POST", {"pilot_bearing": 20})
        assert (status, "more than one signal" in text) == (400, True)
        assert fetch(port, "/api/calibration")[0] == 404


def test_a_mistaken_calibration_can_be_undone(tmp_path):
    port, scene = free_port(), "synthetic --phase-error 90"
    command(f"calibrate {scene} --samples 300k --pilot-bearing 20 --output {tmp_path}/c.json")
    with Running(f"run {scene} --calibration {tmp_path}/c.json --control --http {port}"):
        wait_for(lambda: healthy(port))
        assert fetch(port, "/api/calibration", "DELETE")[0] == 400
        assert fetch(port, "/api/calibrate", "POST", {"pilot_bearing": -10})[0] == 200
        assert next_record(port)["bearing_deg"] == pytest.approx(-10, abs=1)
        assert fetch(port, "/api/calibration", "DELETE")[0] == 204
        assert next_record(port)["bearing_deg"] == pytest.approx(20, abs=1)
        assert fetch(port, "/api/calibration", "DELETE")[0] == 400


def test_a_bearing_with_unknown_phases_claims_no_direction(soapy_env, tmp_path):
    port, config = free_port(), tmp_path / "a.toml"
    line = f"daemon soapy:driver=imitation,jump=1 --frequency 400M --control --http {port}"
    with Hook() as hook:
        config.write_text(
            f'[[alert]]\nname = "sector"\nazimuth = "0:360"\nwebhook = "{hook.address}"\n'
            f'[[alert]]\nname = "any"\nwebhook = "{hook.address}"\n'
        )
        with Running(f"{line} --heading 10 --config {config}", env=soapy_env):
            next_record(port)
            time.sleep(2)
            asked_ns = time.time_ns()
            _, text = fetch(port, "/api/calibrate", "POST", {"pilot_bearing": 25})
            assert (
                unix_ns_of(json.loads(text)["time"]) > asked_ns - 1.5e9
            )  # not the station's start
            assert next_record(port)["ci95_deg"] < 5
            assert float(fetch(port, "/DOA_value.html")[1].split(",")[2]) > 0

            patch(port, frequency="433M")
            record = next_record(port, lambda record: "uncalibrated" in record["flags"])
            widths = ("ci95_deg", "track_ci95_deg", "azimuth_ci95_deg")
            assert [record[name] for name in widths] == pytest.approx([180] * 3)
            assert float(fetch(port, "/DOA_value.html")[1].split(",")[2]) == 0
            assert "<CONF>0</CONF>" in fetch(port, "/doa.xml")[1]
            wait_for(lambda: any(each["frequency_hz"] == 433e6 for each in hook.taken))
            wait_for(lambda: not metrics(port)["alerts_waiting"])
    assert {(each["alert"], each["frequency_hz"]) for each in hook.taken} == {
        ("any", 400e6),
        ("sector", 400e6),
        ("any", 433e6),
    }
