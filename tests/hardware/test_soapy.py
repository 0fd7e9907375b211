"""Through the real libSoapySDR and its binding."""

import shutil
from pathlib import Path

import pytest

from blocks.core.errors import InputError
from hardware import soapy_binding
from hardware.timeline import Break, Timeline
from tests.hardware.imitations import build_soapy_driver
from tests.pipeline.test_runner import assert_bounded_while_stalled
from tests.support import Running, command, refusal, require

RUN = "run --window 10000 --samples 200000"


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    try:
        soapy_binding.load_binding()
    except InputError as error:
        require(False, str(error))
    require(
        shutil.which("g++") and Path("/usr/include/SoapySDR").exists(),
        "needs g++ and libsoapysdr-dev",
    )
    return build_soapy_driver(tmp_path_factory.mktemp("soapy"))


def gaps(done):
    assert [record["bearing_deg"] for record in done.records] == pytest.approx(
        [25] * len(done.records), abs=1.5
    )
    assert len(done.records) >= 19
    return [record["sample"] for record in done.records if "gap" in record["flags"]]


def test_settings_reach_the_device_and_what_it_set_is_used(env, tmp_path):
    options = "--sample-rate 1.004M --frequency 433M --gain 30"
    options += " --antenna RX2 --bandwidth 2M --channels 1,2,3"
    more = "--clock-source external --time-source gpsdo --stream-args spp=200"
    more += " --window 10ms --duration 0.1"
    done = command(
        f"run {options} {more}",
        f"soapy:driver=imitation,native=CS8,start=timed,log={tmp_path}/log",
        env=env,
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
    ],
)
def test_habits_that_lose_nothing_make_no_gap(env, habit):
    assert gaps(command(RUN, f"soapy:driver=imitation,{habit}", env=env)) == []


@pytest.mark.parametrize("habit", ["report=1", "report=0", "ragged=1", "key=bladeRF,time=double"])
def test_loss_is_a_counted_gap(env, habit):
    done = command(RUN, f"soapy:driver=imitation,loss_at=55555,loss=1234,{habit}", env=env)
    assert gaps(done) == [55555 + 1234]
    assert "1 gap (1,234 snapshots lost)" in done.stderr


@pytest.mark.parametrize("time", ["none", "random"])
def test_an_overflow_with_no_usable_time_is_a_gap_of_unknown_size(env, time):
    done = command(
        RUN, f"soapy:driver=imitation,loss_at=55555,loss=1234,report=1,time={time}", env=env
    )
    assert gaps(done) == [55555]
    assert "1 of unknown size" in done.stderr


def test_a_device_that_disappears_is_reopened(env, tmp_path):
    (plug := tmp_path / "plug").touch()
    with Running("run", f"soapy:driver=imitation,plug={plug}", env=env) as running:
        running.record()
        plug.unlink()
        running.said("waiting for the SoapySDR device")
        plug.touch()
        running.said("calibration may no longer hold")
        assert running.record(lambda record: "gap" in record["flags"])[
            "bearing_deg"
        ] == pytest.approx(25, abs=1)


def test_unsuitable_devices(env):
    assert "has 1 receive channel, and 2 are needed" in refusal(
        RUN, "soapy:driver=imitation,channels=1", env=env
    )
    assert "and 6 are needed" in refusal(RUN, "soapy:driver=imitation", "--elements", 6, env=env)
    assert "`onebit-doa devices`" in refusal(RUN, "soapy:driver=imitation,plug=/absent", env=env)
    assert (
        "does not synchronise" in command(RUN, "soapy:driver=imitation,key=multi", env=env).stderr
    )


def test_devices(env):
    assert command("devices", env=env).records == [
        {"source": "soapy:driver=imitation", "label": "Imitation array"}
    ]


def test_a_stalled_consumer(env):
    assert_bounded_while_stalled(
        "run soapy:driver=imitation --sample-rate 10M --window 4096", env=env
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
