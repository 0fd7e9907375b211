"""Through the real libSoapySDR and its binding."""

import os
import signal
import subprocess
import sys
import time

import pytest

from blocks.core.errors import InputError
from hardware import soapy_binding
from hardware.timeline import Break, Timeline
from tests.pipeline.test_runner import assert_bounded_while_stalled
from tests.support import ROOT, Running, command, refusal

RUN = "run --window 10000 --samples 200000"


def gaps(done):
    assert [record["bearing_deg"] for record in done.records] == pytest.approx(
        [25] * len(done.records), abs=1.5
    )
    assert len(done.records) >= 19
    return [record["sample"] for record in done.records if "gap" in record["flags"]]


def test_settings_reach_the_device_and_what_it_set_is_used(soapy_env, tmp_path):
    options = "--sample-rate 1.004M --frequency 433M --gain 30"
    options += " --antenna RX2 --bandwidth 2M --channels 1,2,3"
    more = "--clock-source external --time-source gpsdo --stream-args spp=200"
    more += " --window 10ms --duration 0.1"
    done = command(
        f"run {options} {more}",
        f"soapy:driver=imitation,native=CS8,start=timed,log={tmp_path}/log",
        env=soapy_env,
    )
    assert {record["snapshots"] for record in done.records} == {10_000}
    assert done.records[0]["bearing_deg"] == pytest.approx(25, abs=1)
    assert "set its sample rate to 1000000 Hz" in done.stderr
    expected = (
        "frequency=4.33e+08 agc=0 gain=30 antenna=RX2 bandwidth=2e+06 clock=external time=gpsdo"
    )
    expected += " timed_command=1 timed_command=0 format=CS8 spp=200 timed_start=1"
    assert set((tmp_path / "log").read_text().split()) == set(expected.split())


@pytest.mark.parametrize(
    "habit",
    [
        "start=untimed,native=CF32",
        "start=late",
        "ragged=1,mtu=1000",
        "time=none",
        "time=zero",
        "time=random",
        "time=double",
        "time=fragment",
        "key=FT601,channels=2",
        "key=bladeRF,channels=2",
    ],
)
def test_habits_that_lose_nothing_make_no_gap(soapy_env, habit):
    assert (
        gaps(command(RUN, "--sample-rate=1M", f"soapy:driver=imitation,{habit}", env=soapy_env))
        == []
    )


@pytest.mark.parametrize("habit", ["report=1", "report=0", "ragged=1"])
def test_loss_is_a_counted_gap(soapy_env, habit):
    done = command(RUN, f"soapy:driver=imitation,loss_at=55555,loss=1234,{habit}", env=soapy_env)
    assert gaps(done) == [55555 + 1234]
    assert "1 gap (1,234 snapshots lost)" in done.stderr


@pytest.mark.parametrize("time", ["none", "random"])
def test_an_overflow_with_no_usable_time_is_a_gap_of_unknown_size(soapy_env, time):
    done = command(
        RUN, f"soapy:driver=imitation,loss_at=55555,loss=1234,report=1,time={time}", env=soapy_env
    )
    assert gaps(done) == [55555]
    assert "1 of unknown size" in done.stderr


def test_a_device_that_disappears_is_reopened(soapy_env, tmp_path):
    (plug := tmp_path / "plug").touch()
    with Running("run", f"soapy:driver=imitation,plug={plug}", env=soapy_env) as running:
        running.record()
        plug.unlink()
        running.said("waiting for the SoapySDR device")
        plug.touch()
        running.said("calibration may no longer hold")
        assert running.record(lambda record: "gap" in record["flags"])[
            "bearing_deg"
        ] == pytest.approx(25, abs=1)


def test_a_pause_of_the_host_is_a_gap_and_reopens_nothing(soapy_env, tmp_path):
    with Running("run", f"soapy:driver=imitation,opens={tmp_path}/n", env=soapy_env) as running:
        running.record()
        running.process.send_signal(signal.SIGSTOP)
        time.sleep(2.5)
        running.rest()
        running.process.send_signal(signal.SIGCONT)
        running.record(lambda record: "gap" in record["flags"])
    assert (tmp_path / "n").read_text() == "open\n"


def test_unsuitable_devices(soapy_env):
    assert "has 1 receive channel, and 2 are needed" in refusal(
        RUN, "soapy:driver=imitation,channels=1", env=soapy_env
    )
    assert "and 6 are needed" in refusal(
        RUN, "soapy:driver=imitation", "--elements", 6, env=soapy_env
    )
    assert "`onebit-doa devices`" in refusal(
        RUN, "soapy:driver=imitation,plug=/absent", env=soapy_env
    )
    assert (
        "does not synchronise"
        in command(RUN, "soapy:driver=imitation,key=multi", env=soapy_env).stderr
    )


def test_radios_that_cannot_work_as_asked_say_why(soapy_env):
    assert "add --sample-rate" in refusal(
        RUN, "--frequency=1G", "soapy:driver=imitation,key=FT601", env=soapy_env
    )
    assert "one channel for each stream" in refusal(
        RUN, "soapy:driver=imitation,key=SDRplay", env=soapy_env
    )


def test_several_boards_are_given_one_clock_and_time(soapy_env):
    boards = "soapy:driver=imitation,addr0=a,addr1=b"
    done = command(f"{RUN} --clock-source external --time-source external", boards, env=soapy_env)
    assert gaps(done) == []
    assert not any(record["flags"] for record in done.records)
    assert "several boards need one clock" in command(RUN, boards, env=soapy_env).stderr


def test_a_driver_that_needs_a_home(soapy_env, monkeypatch):
    monkeypatch.delenv("HOME", raising=False)
    assert gaps(command(RUN, "soapy:driver=imitation,home=1", env=soapy_env)) == []
    assert "Environment=HOME=" in (ROOT / "deploy/onebit-doa.service").read_text()


OTHER_BINDINGS = """
import sys
from hardware.soapy_binding import load_binding
from onebit_doa.cli import run_command

sdr = load_binding()
device = sdr.Device.__mro__[1]
private = device.readStream__
del device.readStream__, device.close  # the first is gone from later builds, the second from 0.7
device.readStream = lambda self, stream, buffers, count, flags=0, timeoutUs=0: private(
    self, stream, [sdr.extractBuffPointer(each) for each in buffers], count, flags, timeoutUs
)
device.__del__ = lambda self: device.unmake(self)
sys.exit(run_command("run soapy:driver=imitation --samples 20000".split()))
"""


def test_bindings_without_the_private_read_and_without_close(soapy_env):
    done = subprocess.run(
        [sys.executable, "-c", OTHER_BINDINGS],
        env=os.environ | soapy_env,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stdout.count('"detected":true')) == (0, 1), done.stderr


def test_a_calibration_from_another_opening_is_flagged(soapy_env, tmp_path):
    radio = "soapy:driver=imitation,jump=1"
    made = command(
        f"calibrate {radio} --samples 300k --pilot-bearing 25 --output {tmp_path}/c.json",
        env=soapy_env,
    )
    assert "next opened" in made.stderr
    done = command(f"{RUN} {radio} --calibration {tmp_path}/c.json", env=soapy_env)
    assert all("uncalibrated" in record["flags"] for record in done.records)


def test_devices(soapy_env):
    assert command("devices", env=soapy_env).records == [
        {"source": "soapy:driver=imitation", "label": "Imitation array"}
    ]


def test_a_stalled_consumer(soapy_env):
    assert_bounded_while_stalled(
        "run soapy:driver=imitation --sample-rate 10M --window 4096", env=soapy_env
    )


def test_a_binding_for_another_python_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(soapy_binding, "_SYSTEM_FOLDERS", [str(tmp_path)])
    monkeypatch.setattr(soapy_binding.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="apt install python3-soapysdr"):
        soapy_binding.load_binding.__wrapped__()
    (tmp_path / "_SoapySDR.cpython-39-x86_64-linux-gnu.so").touch()
    with pytest.raises(InputError, match=r"python3\.9 -m venv"):
        soapy_binding.load_binding.__wrapped__()


@pytest.mark.parametrize(
    ("ticks", "breaks"),
    [
        ([0, 10, 999, 30, 40], []),
        ([0, 10, 25, 42, 52], [Break(20, 5), Break(30, 7)]),
        ([100, 110, 0, 10, 20], [Break(20, None)]),
        ([0, 10, 25, 777, 45, 55], [Break(20, None), Break(30, None), Break(40, None)]),
    ],
)
def test_timeline(ticks, breaks):
    timeline = Timeline(1e9)
    for read, tick in enumerate(ticks):
        timeline.read(10 * read, tick)
    assert (timeline.breaks, timeline.settled) == (breaks, True)
