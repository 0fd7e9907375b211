import json

import numpy as np
import pytest

import onebit_doa
from tests import scenes
from tests.support import command, refusal

ERRORS_DEG = np.array([0, 37, 90, 180, -128])
ERRORS = np.exp(1j * np.radians(ERRORS_DEG))
ARRAY = {"array": "uca", "radius": 0.4, "frequency": "400M"}
FLAGS = "--array uca --radius 0.4 --frequency 400M --output cal.json"


@pytest.mark.parametrize(("pilot", "kind"), [(None, "gaussian"), (70, "tone")])
def test_phase_errors_are_removed(pilot, kind, tmp_path, caplog):
    steering = ERRORS * (1 if pilot is None else scenes.circle(5, pilot, 0.4))
    np.save(
        tmp_path / "x.npy", scenes.receive(steering, [8, 5, 10, 3, 6], 500_000, kind=kind) + 0.2
    )
    rows = command(
        f"calibrate x.npy {FLAGS}", *["--pilot-bearing", pilot] * bool(pilot), cwd=tmp_path
    ).records
    misses = (np.array([row["phase_deg"] for row in rows]) - ERRORS_DEG + 180) % 360 - 180
    assert all(
        abs(miss) <= 1.5 * row["ci95_deg"] < 0.5 for miss, row in zip(misses, rows, strict=True)
    )

    samples, path = (
        scenes.receive(ERRORS * scenes.circle(5, 222, 0.4), 5, 1_000_000, seed=3),
        tmp_path / "cal.json",
    )
    records = onebit_doa.estimate(samples, window=2000, calibration=path, **ARRAY)
    assert (
        scenes.rms(scenes.errors_deg(records, 222))
        < 1.15 * onebit_doa.bound(5, 222, 5, 2000, **ARRAY).pcrlb_deg
    )
    assert scenes.share(records, "poor_fit") < 0.01
    assert "calibration" not in caplog.text

    def with_it(**changes):
        return onebit_doa.estimate(samples[:, :999], calibration=path, **ARRAY | changes)[0]

    assert with_it(frequency="402M").flags == ["short_window"]
    assert "400 MHz and not 402 MHz" in caplog.text
    retuned = with_it(frequency="433M")
    assert ("uncalibrated" in retuned.flags, retuned.ci95_deg) == (True, pytest.approx(180))
    if pilot:
        with pytest.raises(onebit_doa.InputError, match="another array geometry"):
            with_it(radius=0.35)
    else:  # a splitter's phases are the receivers' alone
        assert with_it(radius=0.39).bearing_deg == pytest.approx(222, abs=2)
    with pytest.raises(onebit_doa.InputError, match="now 0,2,1,3,4: drop `channel_map`"):
        with_it(channel_map=[0, 2, 1, 3, 4])
    with pytest.raises(
        onebit_doa.InputError, match="calibration has 5 elements but the array has 4"
    ):
        onebit_doa.estimate(samples[:4], calibration=path)


@pytest.mark.parametrize(
    ("snr_db", "cause"),
    [
        (-40, "too weak to detect"),
        (-13, "too weak to trust"),
        ([9, 9, -60, 9, 9], "channel 2 is dead"),
    ],
)
def test_a_signal_that_cannot_be_trusted_is_refused(snr_db, cause, tmp_path):
    np.save(tmp_path / "x.npy", scenes.receive(ERRORS, snr_db, 50_000))
    assert cause in refusal(f"calibrate x.npy {FLAGS}", cwd=tmp_path)
    assert not (tmp_path / "cal.json").exists()


def test_a_live_source_and_a_newer_file(tmp_path):
    scene = "synthetic --no-realtime --phase-error 120 --seed 5"
    command(f"calibrate {scene} --pilot-bearing 20 --output cal.json", cwd=tmp_path)
    (record,) = command(
        f"run {scene} --true-bearing -40 --samples 16384 --calibration cal.json", cwd=tmp_path
    ).records
    assert (record["bearing_deg"], record["flags"]) == (pytest.approx(-40, abs=0.5), [])
    (tmp_path / "cal.json").write_text(json.dumps({"version": 4}))
    assert "version 4" in refusal("run synthetic --calibration cal.json", cwd=tmp_path)


@pytest.mark.parametrize(
    "band", [{"channel_offset": [900e3, -200e3]}, {"channel_offset": 900e3, "survey": True}]
)
def test_a_calibration_from_one_channel_serves_its_list_or_survey(band, caplog, tmp_path):
    tone = np.exp(2j * np.pi * 0.37537 * np.arange(1 << 19))
    samples = ERRORS[:, None] * tone + scenes.noise(scenes.random(0), (5, len(tone)))
    settings = {"radius": "25cm", "sample_rate": 2.4e6, "channel_bandwidth": 25e3} | band
    lines = (f"{name} = {json.dumps(value)}\n" for name, value in settings.items())
    (config := tmp_path / "station.toml").write_text("".join(lines))
    calibration = onebit_doa.calibrate(samples, frequency="400M", config=config)
    onebit_doa.estimate(samples, frequency="400M", calibration=calibration, **settings)
    assert "calibrate again" not in caplog.text
    onebit_doa.estimate(samples, frequency="405M", calibration=calibration, **settings)
    assert "400.9 MHz and not" in caplog.text


def in_a_room(bearing_deg, seed, count=40_000):
    """Six elements, with three echoes that are new at every place."""
    rng = scenes.random(seed)
    echoes = [
        0.15 * np.exp(2j * np.pi * rng.random()) * scenes.line(6, rng.uniform(-80, 80))
        for _ in range(3)
    ]
    errors = np.exp(1j * np.radians([0, 37, 90, 180, -128, 12]))
    return scenes.receive(errors * (scenes.line(6, bearing_deg) + sum(echoes)), 10, count, seed)


def test_several_pilots_average_out_echoes_and_their_disagreement_enters_once(tmp_path):
    bearings_deg = range(-40, 41, 10)
    paths = [tmp_path / f"{n}.npy" for n in range(len(bearings_deg))]
    for seed, (path, bearing_deg) in enumerate(zip(paths, bearings_deg, strict=True)):
        np.save(path, in_a_room(bearing_deg, seed))
    done = command("calibrate --pilot-bearing -40:40:10 --output", tmp_path / "c.json", *paths)
    assert "the 9 pilots disagree by" in done.stderr
    pooled = onebit_doa.calibrate(paths, pilot_bearing=bearings_deg)
    assert json.loads((tmp_path / "c.json").read_text())["phases_deg"] == pooled.phases_deg
    assert 5 < pooled.disagreement_deg < 15

    places = [in_a_room(10, seed, 8192) for seed in range(100, 200)]

    def judged(calibration):
        return [
            onebit_doa.estimate(each, window="all", calibration=calibration)[0] for each in places
        ]

    records = judged(pooled)
    singles = [
        judged(onebit_doa.calibrate(paths[n], pilot_bearing=bearings_deg[n])) for n in range(9)
    ]
    rmse_deg = scenes.rms(scenes.errors_deg(records, 10))
    assert rmse_deg < scenes.rms([scenes.errors_deg(each, 10) for each in singles])
    assert scenes.coverage(records, 10) >= 0.92
    # Where a window shows the echoes itself, the pilots add nothing to that.
    bare = judged(pooled.phases_deg)
    widest = int(np.argmax([record.ci95_deg for record in bare]))
    assert records[widest].ci95_deg < 1.05 * bare[widest].ci95_deg
    assert "3 bearings for 9 captures" in refusal(
        "calibrate --pilot-bearing 1,2,3 --output", tmp_path / "d", *paths
    )
