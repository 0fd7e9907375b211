"""`calibrate` learns the antennas' response: from pilots, on a turntable, and on a drive."""

import json
import signal
import time

import numpy as np
import pytest

import onebit_doa
from blocks.places.geodesy import travelled
from replay_data.onebit import open_onebit
from tests import antennas, scenes
from tests.antennas import PILOT, TOWER
from tests.gps import gpsd
from tests.pipeline.test_control import next_record
from tests.pipeline.test_response_files import AT_435, ERRORS, ROUND_DEG, holds
from tests.support import SHARED, Running, command, fetch, free_port, refusal

ARRAY = {"radius": "26cm", **AT_435}


def test_pilots_from_a_table_with_two_mislabelled_and_one_silent(tmp_path):
    listed = antennas.write_pilots(tmp_path, TOWER, range(0, 300, 10))
    text = (
        listed.read_text().replace("p4.npy,40", "p4.npy,140").replace("p20.npy,200", "p20.npy,208")
    )
    listed.write_text(text)
    np.save(tmp_path / "p9.npy", scenes.noise(scenes.random(99), (5, 1 << 15)))
    line = f"calibrate --pilots {listed} --radius 26cm --output {tmp_path}/a.json"
    said = command(line, "--plot", tmp_path / "a.svg").stderr
    assert f"set aside p4.npy ({listed} line 6), which is listed at 140° but looks like 40°" in said
    assert "p20.npy" in said and "looks like 200°" in said and "p9.npy" in said
    assert "no pilot covered 296° to 354°" in said and "from 430.6 to 439.4 MHz" in said
    assert "After, with the response" in (tmp_path / "a.svg").read_text()
    stored = json.loads(before := (tmp_path / "a.json").read_text())
    assert (stored["version"], len(stored["response"]), len(stored["set_aside"])) == (3, 27, 3)
    left_out, pooled = (
        scenes.rms([row[name] for row in stored["response"]])
        for name in ("left_out_deg", "pooled_deg")
    )
    assert f"err by {left_out:.2f}° rms" in said and left_out < 0.5 < 1.5 < pooled

    for option in ("response", "calibration"):
        holds(*antennas.judged(TOWER, ROUND_DEG[:24], 2, **{option: tmp_path / "a.json"}), 0.25)
    assert "exists" in refusal(line)
    assert "also the input" in refusal(line, "--force", "--output", listed)
    assert ((tmp_path / "a.json").read_text(), listed.read_text()) == (before, text)


def test_two_frequencies_from_signs_serve_between_them(tmp_path):
    listed = antennas.write_pilots(tmp_path, TOWER, range(0, 360, 20), (425e6, 445e6), 1 << 14)
    for path in tmp_path.glob("*.npy"):
        np.save(path, np.sign(np.load(path).view(np.float32)).view(np.complex64))
    learnt = onebit_doa.calibrate(pilots=listed, radius="26cm")
    assert not learnt.set_aside
    holds(*antennas.judged(TOWER, ROUND_DEG, 2, response=learnt), 0.5)


@pytest.mark.parametrize("snr_db", [10, 35])
def test_the_receivers_may_change_under_a_response(snr_db, caplog):
    def array(errors):
        return lambda bearings_deg, frequency_hz: errors * TOWER(bearings_deg, frequency_hz)

    then, now = (
        onebit_doa.calibrate(scenes.receive(each, 10, 1 << 16, kind="tone"))
        for each in (ERRORS, ERRORS**2)
    )
    bearings_deg = range(0, 360, 15)
    pilots = [
        antennas.heard(array(ERRORS), deg, 1 << 14, deg, snr_db=snr_db) for deg in bearings_deg
    ]
    learnt = onebit_doa.calibrate(pilots, pilot_bearing=bearings_deg, calibration=then, **ARRAY)
    holds(*antennas.judged(array(ERRORS), ROUND_DEG, 2, calibration=learnt), 0.5)
    holds(*antennas.judged(array(ERRORS**2), ROUND_DEG, 2, response=learnt, calibration=now), 0.5)
    assert "WARNING" not in caplog.text
    # With elevation it is the one phase for each element that it has always been.
    records, _ = antennas.judged(array(ERRORS), [100], calibration=learnt, elevation="0:90")
    assert abs(records[0].bearing_deg - 100) < records[0].ci95_deg

    blind = onebit_doa.calibrate(pilots, pilot_bearing=bearings_deg, **ARRAY)
    onebit_doa.bound(response=blind, calibration=now, **AT_435)
    assert "holds the receivers' phases" in caplog.text


def test_few_pilots_are_pooled_and_one_holds_less_far_from_it():
    far_apart = [antennas.heard(TOWER, deg, 1 << 14, deg) for deg in range(0, 360, 72)]
    pooled = onebit_doa.calibrate(far_apart, pilot_bearing=range(0, 360, 72), **ARRAY)
    assert (pooled.version, pooled.response) == (3, [])

    def line(bearings_deg, _):
        """Its errors tilt the wavefront, and so draw no `poor_fit`."""
        return np.array(
            [scenes.line(4, deg + 3 * np.sin(np.radians(3 * deg))) for deg in bearings_deg]
        )

    one = onebit_doa.calibrate(antennas.heard(line, 0, 1 << 16), pilot_bearing=0, **AT_435)
    records, truths_deg = antennas.judged(line, range(0, 61, 2), calibration=one)
    assert scenes.coverage(records, truths_deg) > 0.9
    assert not any(record.flags for record in records)
    assert records[0].ci95_deg < 0.5 < records[3].ci95_deg < records[15].ci95_deg < 6
    splitter = onebit_doa.calibrate(scenes.receive(np.ones(4), 10, 1 << 16))
    assert antennas.judged(line, [30], calibration=splitter)[0][0].ci95_deg < 0.5


def test_one_pilots_allowance_hides_no_misfit():
    one = onebit_doa.calibrate(antennas.heard(TOWER, 100, 1 << 16), pilot_bearing=100, **ARRAY)
    records, truths_deg = antennas.judged(TOWER, range(1, 360, 6), calibration=one, radius="26cm")
    assert scenes.coverage(records, truths_deg) > 0.9
    assert scenes.share(records, "poor_fit") > 0.8


def test_a_dead_channel_is_refused_though_a_null_is_not():
    def array(bearings_deg, frequency_hz):
        facing = np.cos(np.radians(np.array(bearings_deg)[:, None] - 72 * np.arange(5)))
        return TOWER(bearings_deg, frequency_hz) * (1.02 + facing)

    bearings_deg = range(0, 360, 12)
    pilots = [antennas.heard(array, deg, 1 << 16, deg, "gaussian", 5) for deg in bearings_deg]
    learnt = onebit_doa.calibrate(pilots, pilot_bearing=bearings_deg, **ARRAY)
    holds(*antennas.judged(array, ROUND_DEG, 2, response=learnt), 0.5)
    for samples in pilots:
        samples[3] = scenes.noise(scenes.random(77), 1 << 16)
    with pytest.raises(onebit_doa.InputError, match="channel 3 is dead"):
        onebit_doa.calibrate(pilots, pilot_bearing=bearings_deg, **ARRAY)


def test_a_turntable_and_the_sign_of_its_rate():
    samples = antennas.turning(TOWER, 30 - (np.arange(3600) + 0.5) / 10, 128)
    settings = {"pilot_bearing": 30, "sample_rate": 12_800, **ARRAY}
    holds(
        *antennas.judged(
            TOWER, ROUND_DEG, 2, response=onebit_doa.calibrate(samples, pilot_rate=-10, **settings)
        ),
        0.3,
    )
    with pytest.raises(onebit_doa.InputError, match="check the sign of any `pilot_rate`"):
        onebit_doa.calibrate(samples, pilot_rate=10, **settings)


def test_a_turntables_rate_is_measured_if_it_comes_round(caplog):
    samples = antennas.turning(TOWER, 30 + (np.arange(2000) + 0.5) / 5, 256)
    settings = {"pilot_bearing": 30, "sample_rate": 12_800, **ARRAY}
    for rate in (9.9, 10.5, 5):
        learnt = onebit_doa.calibrate(samples, pilot_rate=rate, **settings)
        holds(*antennas.judged(TOWER, ROUND_DEG, 2, response=learnt), 0.3)
    assert caplog.text.count("so that is used in place") == 3
    short = samples[:, : 1700 * 256]
    with pytest.raises(onebit_doa.InputError, match="does not come round"):
        onebit_doa.calibrate(short, pilot_rate=10.6, **settings)
    onebit_doa.calibrate(short, pilot_rate=10, **settings)
    assert "record a tenth more than a turn" in caplog.text


def test_a_recordings_own_splitter_and_channel_count(tmp_path):
    """The receivers start anew for each capture, and each is recorded with their calibration."""
    band = {"sample_rate": 20e6, "channel_bandwidth": 4e6, "channel_offset": 7e6, **ARRAY}

    def record(name, bearing_deg, turns):
        errors, tone = ERRORS**turns, np.exp(2j * np.pi * 0.35371 * np.arange(1 << 16))
        samples = (errors * TOWER([bearing_deg], 442e6)).T * tone
        samples += scenes.noise(scenes.random(turns), samples.shape)
        phases_deg = np.angle(errors, deg=True)
        onebit_doa.estimate(samples, calibration=phases_deg, record=tmp_path / name, **band)
        return f"{name},{bearing_deg},435MHz\n"

    rows = [record(f"{n}.1bit", 15 * n, n) for n in range(8)]
    (tmp_path / "p.csv").write_text("file,bearing_deg,frequency_hz\n" + "".join(rows))
    learnt = onebit_doa.calibrate(pilots=tmp_path / "p.csv")
    assert {row.frequency_hz for row in learnt.response} == {442e6}
    record("later.1bit", 52, 11)
    (later,) = onebit_doa.stream(tmp_path / "later.1bit", response=learnt, window="all")
    assert (later.bearing_deg, later.flags) == (pytest.approx(52, abs=0.6), [])


def test_a_misaimed_mount_becomes_part_of_the_response(caplog):
    def array(bearings_deg, frequency_hz):
        return TOWER(np.add(bearings_deg, 70), frequency_hz)

    bearings_deg = range(0, 121, 8)
    pilots = [antennas.heard(array, deg, 1 << 14, deg) for deg in bearings_deg]
    learnt = onebit_doa.calibrate(pilots, pilot_bearing=bearings_deg, **ARRAY)
    holds(*antennas.judged(array, range(5, 120, 10), 5, response=learnt), 0.5)
    assert "is turned by about" in caplog.text


def test_pilots_of_a_circle_that_is_taken_for_a_line(caplog):
    bearings_deg = range(0, 360, 20)
    pilots = [antennas.heard(TOWER, deg, 1 << 14, deg) for deg in bearings_deg]
    onebit_doa.calibrate(pilots, pilot_bearing=bearings_deg, **AT_435)
    assert "hardly like the array" in caplog.text


def test_a_recorded_drive_with_echoes_and_heading_errors(tmp_path):
    path = antennas.write_drive(tmp_path / "drive.1bit", TOWER, each=1024, echo_db=-12)
    line = f"calibrate {path} --pilot-position {PILOT[0]},{PILOT[1]} --output"
    assert "warning" not in command(line, tmp_path / "a.json").stderr
    assert "only once" in command(line, tmp_path / "one.json", "--duration", "12s").stderr
    records, _ = antennas.judged(TOWER, ROUND_DEG, response=tmp_path / "a.json")
    for seed in (10, 20, 30):  # one response's errors are alike over tens of degrees
        other = antennas.write_drive(tmp_path / "b.1bit", TOWER, each=1024, seed=seed, echo_db=-12)
        learnt = onebit_doa.calibrate(other, pilot_position=PILOT)
        records += antennas.judged(TOWER, ROUND_DEG, response=learnt)[0]
    holds(records, np.tile(ROUND_DEG, 4), 1.2)
    assert np.median([record.ci95_deg for record in records]) < 3.5
    swapped = f"calibrate {path} --pilot-position {PILOT[1]},{PILOT[0]} --output"
    assert "km from the route" in refusal(swapped, tmp_path / "b.json")


def test_a_live_drive_with_the_real_gpsd_ends_at_ctrl_c(tmp_path):
    """The car turns on the spot, against the synthetic source's sweep."""
    np.savez(tmp_path / "true.npz", **antennas.table_of(TOWER))
    port, place, began_s = free_port(), travelled(PILOT, 180, 1000), time.time()
    line = "calibrate synthetic --true-response true.npz --frequency 435M --sample-rate 40960"
    line += f" --true-snr-db 10 --sweep-rate 10 --gpsd 127.0.0.1:{port} --output a.json"
    with (
        gpsd(port, lambda now_s: (*place, 0, 0, -20 - 10 * (now_s - began_s)), step_s=0.1),
        Running(line, "--pilot-position", f"{PILOT[0]},{PILOT[1]}", cwd=tmp_path) as running,
    ):
        running.said("Ctrl-C")
        began_s = time.time()
        time.sleep(8)
        running.process.send_signal(signal.SIGINT)
        assert running.wait() == 0, running.errors
    stored = json.loads((tmp_path / "a.json").read_text())
    assert "no pilot covered" in running.errors
    assert len(stored["response"]) > 8
    assert np.median([abs(row["left_out_deg"]) for row in stored["response"]]) < 1


def test_a_live_calibration_keeps_the_response(tmp_path):
    np.savez(tmp_path / "true.npz", **antennas.table_of(TOWER))
    scene = "synthetic --true-response true.npz --frequency 435M --true-snr-db 10"
    turn = "--no-realtime --sample-rate 20k --sweep-rate 30 --pilot-bearing 20 --pilot-rate 30"
    command(f"calibrate {scene} {turn} --output a.json", cwd=tmp_path)
    port = free_port()
    line = f"run {scene} --phase-error 90 --true-bearing 200 --calibration a.json --control"
    with Running(line, "--record", "x.1bit", "--http", port, cwd=tmp_path) as running:
        assert "poor_fit" in next_record(port)["flags"]
        assert fetch(port, "/api/calibrate", "POST", {"pilot_bearing": 200})[0] == 200
        record = next_record(port, lambda record: not record["flags"])
        assert record["bearing_deg"] == pytest.approx(200, abs=0.5)
        assert running.stop() in (0, 143)
    # One pilot alone would hold at its own bearing too, so the recording says which it was.
    *_, last = open_onebit([tmp_path / "x.1bit"]).chunks(0, False)
    assert last.stream.array.measured_response and any(last.stream.array.phases_deg)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (
            "file,bearing_deg\nx.npy,0\nmissing.npy,10",
            "",
            "line 3 names missing.npy, which is not there",
        ),
        ("file,bearing_deg\nx.npy,0\nx.npy,10", "", "line 3 names x.npy a second time"),
        ("file,bearing_deg\nx.npy,", "", "line 2 has no bearing"),
        ("file,bearing_deg,frequency_hz\nx.npy,0,435", "", "line 2 has '435' as its frequency"),
        ("x.npy,0", "", "no header row"),
        ("file,bearing_deg\nx.npy,0", "x.npy", "give no others"),
        ("file,bearing_deg\nx.npy,0", "--response x.npy", "x.npy is not text"),
        (None, "x.npy --pilot-rate 5", "add --pilot-bearing"),
        (None, "x.npy --pilot-rate 5 --pilot-bearing 0", "add --sample-rate"),
        (None, "x.npy --pilot-position 52,4 --sample-rate 1M", "needs the station's route"),
        (None, "x.npy --pilot-position 95,4", "LATITUDE,LONGITUDE"),
    ],
)
def test_refusals(table, options, cause, tmp_path):
    np.save(tmp_path / "x.npy", scenes.receive(np.ones(4), 10, 20_000))
    (tmp_path / "p.csv").write_text(table or "")
    assert cause in refusal(
        f"calibrate {options} --output a.json", *["--pilots", "p.csv"] * bool(table), cwd=tmp_path
    )
    assert not (tmp_path / "a.json").exists()


def test_the_splitters_calibration_is_not_overwritten_by_the_response(tmp_path):
    listed = antennas.write_pilots(tmp_path, TOWER, range(0, 80, 20), count=1 << 14)
    (tmp_path / "a.json").write_text('{"phases_deg": [0, 0, 0, 0, 0]}')
    line = f"calibrate --pilots {listed} --calibration a.json --output a.json --force"
    assert "also the input" in refusal(line, cwd=tmp_path)
    assert "JSON text, but no table" in refusal("info a.json", cwd=tmp_path)


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared recordings")
def test_a_rooms_echoes_are_not_taken_for_a_response():
    paths = [SHARED / f"data/nflopnet/signal{number}.mat" for number in range(92, 105, 2)]
    order = {"element_order": "left-to-right"}
    learnt = onebit_doa.calibrate(paths, pilot_bearing=range(-30, 31, 10), **order)
    for number in (93, 99, 103):
        path = SHARED / f"data/nflopnet/signal{number}.mat"
        ours, pooled = (
            next(onebit_doa.stream(path, window="all", calibration=learnt, **order | more))
            for more in ({}, {"response": "none"})
        )
        assert ours.bearing_deg == pytest.approx(pooled.bearing_deg, abs=0.2)
