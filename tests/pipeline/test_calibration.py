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

    onebit_doa.estimate(
        samples[:, :999], calibration=path, **ARRAY | {"frequency": "433M", "radius": 0.35}
    )
    assert "400 MHz and not 433 MHz" in caplog.text
    assert "another array geometry" in caplog.text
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
    (tmp_path / "cal.json").write_text(json.dumps({"version": 2}))
    assert "version 2" in refusal("run synthetic --calibration cal.json", cwd=tmp_path)
