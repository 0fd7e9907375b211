"""Python, as a researcher uses it."""

import pydoc
import subprocess
import sys
import threading

import numpy as np
import pytest
import threadpoolctl

import onebit_doa
import write_typed
from blocks.estimation.weights import table
from onebit_doa import InputError, keywords
from tests import scenes
from tests.support import ROOT, command

SAMPLES = scenes.receive(scenes.line(4, 20), 5, 9000)
SIGNS = np.sign(np.vstack([SAMPLES.real, SAMPLES.imag]))
CHANNEL = {"sample_rate": 100e3, "channel_offset": 20e3, "channel_bandwidth": 10e3}


@pytest.mark.parametrize(
    "settings",
    [
        {"window": 1000, "hop": 300},
        {"window": 20_000},
        {"window": 500, "start_sample": 700, "samples": 4000, "channel_map": [2, 1, 0]},
        {"window": 200, **CHANNEL},
    ],
)
def test_samples_in_memory_give_the_pipelines_records_with_no_thread(
    settings, tmp_path, monkeypatch
):
    samples = SAMPLES.copy()
    samples[1, 3000:3010] = np.nan
    np.save(tmp_path / "x.npy", samples)
    expected = list(onebit_doa.stream(tmp_path / "x.npy", **settings))
    monkeypatch.setattr(threading.Thread, "start", None)
    assert onebit_doa.estimate(samples, **settings) == expected


@pytest.mark.parametrize("turn", [lambda chunk: chunk, np.transpose])
@pytest.mark.parametrize("cuts", [[3000, 6000], [2, 2, 3, 5000, 8999], range(8, 9000, 8)])
def test_chunks_are_one_stream(cuts, turn):
    chunks = (turn(chunk) for chunk in np.split(SAMPLES, cuts, axis=1))
    assert list(onebit_doa.stream(chunks, window=1000)) == onebit_doa.estimate(SAMPLES, window=1000)


def test_chunks_may_share_one_buffer_and_never_end():
    def chunks():
        buffer = np.empty((4, 50), np.complex64)
        while True:
            for chunk in np.hsplit(SAMPLES, 180):
                buffer[:] = chunk
                yield buffer

    records = onebit_doa.stream(chunks(), window=1000)
    assert [next(records) for _ in range(9)] == onebit_doa.estimate(SAMPLES, window=1000)


def test_what_goes_wrong_with_chunks():
    with pytest.raises(InputError, match=r"chunk 1 \(3×9000\) does not follow chunk 0 \(4×9000\)"):
        list(onebit_doa.stream([SAMPLES, SAMPLES[:3]]))
    with pytest.raises(ZeroDivisionError):
        list(onebit_doa.stream(SAMPLES * (1 // n) for n in (1, 0)))
    with pytest.raises(InputError, match="known length"):
        list(onebit_doa.stream(iter([SAMPLES]), window="all"))
    whole = onebit_doa.stream(np.hsplit(SAMPLES, 3), window="all")
    assert list(whole) == onebit_doa.estimate(SAMPLES, window="all")


@pytest.mark.parametrize(
    "z", [SIGNS, SIGNS.T, SIGNS > 0, (SIGNS > 0).astype(np.uint8), SIGNS.astype(int)]
)
def test_the_papers_matrix_of_signs(z):
    assert onebit_doa.estimate(z, bit_layout="planar") == onebit_doa.estimate(SAMPLES)


def test_positions_in_wavelengths_or_in_metres():
    points = np.array([[0.3, 0, 1], [0.1, -0.3, 0], [-0.3, -0.1, 2], [-0.1, 0.25, 0]])
    look = [np.cos(np.radians(140)), -np.sin(np.radians(140))]
    samples = scenes.receive(np.exp(2j * np.pi * points[:, :2] @ look), 5, 16384)
    for given in (
        {"positions": points},
        {"positions": points[:, :2].tolist(), "frequency": "1G"},
        {"array": 2 * points, "frequency": 299_792_458 / 2},
    ):
        (record,) = onebit_doa.estimate(samples, **given)
        assert (record.bearing_deg, record.flags) == (pytest.approx(140, abs=0.5), [])
    assert onebit_doa.bound(positions=points).elements == 4
    for bad in (points.T, points[:, 0], points * np.nan, points * 1j, [[0, 0], [1]], "ula"):
        with pytest.raises(InputError, match=r"^positions is .*: give a row of \[x, y\]"):
            onebit_doa.estimate(samples, positions=bad)


def test_a_calibration_as_a_result_a_file_or_phases(tmp_path):
    errors_deg = np.array([0, 37, -90, 160])
    errors = np.exp(1j * np.radians(errors_deg))
    pilot = scenes.receive(errors * scenes.line(4, -10), 8, 200_000)
    found = onebit_doa.calibrate(pilot, pilot_bearing=-10, output=tmp_path / "cal.json")
    assert found.phases_deg == pytest.approx(errors_deg, abs=0.5)
    np.save(tmp_path / "x.npy", pilot)
    for source in (tmp_path / "x.npy", np.hsplit(pilot, 4), list(pilot)):
        assert onebit_doa.calibrate(source, pilot_bearing=-10).phases_deg == found.phases_deg
    samples = errors[:, None] * SAMPLES
    for given in (found, tmp_path / "cal.json", errors_deg + 720, found.phases_deg):
        (record,) = onebit_doa.estimate(samples, calibration=given, window="all")
        assert (record.bearing_deg, record.flags) == (pytest.approx(20, abs=0.3), [])
    assert list(onebit_doa.stream(tmp_path / "x.npy", calibration=found, processes=True))


@pytest.mark.parametrize(
    ("settings", "window"),
    [({}, 9000), ({"start_sample": 1000}, 8000), ({"samples": 5000}, 5000), (CHANNEL, 1110)],
)
def test_a_window_of_all(settings, window, caplog):
    whole = onebit_doa.estimate(SAMPLES, window="all", **settings)
    assert whole == onebit_doa.estimate(SAMPLES, window=window, **settings)
    assert (len(whole), whole[0].flags, caplog.text) == (1, [], "")


def test_a_window_of_a_whole_recording():
    (record,) = command("replay --window all", ROOT / "replay_data/samples/echo.1bit").records
    assert (record["snapshots"], record["flags"]) == (40960, ["poor_fit"])


@pytest.mark.parametrize(
    ("window", "hop", "unused"),
    [(5000, None, "4,000"), (8200, None, ""), (5000, 1000, ""), (1000, 3000, "6,000")],
)
def test_samples_that_fall_in_no_window_are_counted(window, hop, unused, caplog):
    onebit_doa.estimate(SAMPLES, window=window, hop=hop)
    assert [
        text.partition(" of 9,000 snapshots fell in no window")[0] for text in caplog.messages
    ] == [unused] * bool(unused)


def test_to_columns():
    records = onebit_doa.estimate(SAMPLES, window=3000)
    columns = onebit_doa.to_columns(iter(records))
    assert (columns["sample"], columns["time"]) == ([0, 3000, 6000], [None] * 3)
    always = [*records[0].__struct_fields__[:11], "emitter", "track_ci95_deg", "emitter_id"]
    assert list(columns) == list(onebit_doa.to_columns([])) == always
    assert onebit_doa.to_columns([onebit_doa.bound(4), onebit_doa.bound(8)])["elements"] == [4, 8]


def test_errors_and_warnings_name_keywords(caplog):
    for settings, text in (
        ({"window": "5ms"}, "`window` is a time, .*: add `sample_rate`$"),
        ({"radius": 1, "array": "ula"}, 'use `spacing`, or `array="uca"`'),
        ({"zzz": 1}, r"help\(\) lists"),
        ({"config": "a --window.toml"}, "cannot read a --window.toml"),
    ):
        with pytest.raises(InputError, match=text):
            onebit_doa.estimate(SAMPLES, **settings)
    onebit_doa.estimate(SAMPLES, spacing=0.7)
    assert "limit the search with `sector`" in caplog.text


def test_help_and_the_types_follow_the_settings():
    shown = pydoc.render_doc(onebit_doa.stream)
    assert all(f" {name}: " in shown for name in keywords.STREAM)
    assert "--" not in shown
    assert (ROOT / "onebit_doa/typed.py").read_text() == write_typed.typed_source(), "make keywords"


def test_a_table_is_built_on_one_blas_thread_and_the_callers_come_back(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    seen, build = set(), table.mean_derivatives
    monkeypatch.setattr(
        table, "mean_derivatives", lambda *given: seen.update(threads()) or build(*given)
    )
    with threadpoolctl.threadpool_limits(2):
        onebit_doa.estimate(SAMPLES, spacing=0.4321)
        assert (seen, threads()) == ({1}, {2})


def test_the_example_redraws_the_papers_curve(tmp_path):
    example = [sys.executable, ROOT / "examples/paper_rmse.py", tmp_path / "x.png"]
    printed = subprocess.run(example, capture_output=True, text=True, check=True).stdout
    assert np.array(printed.partition("[")[2].strip("]\n").split(), float) == pytest.approx(
        [1] * 7, abs=0.08
    )
    assert (tmp_path / "x.png").stat().st_size
