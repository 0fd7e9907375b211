"""Hundreds of elements, and more sources than elements."""

import numpy as np
import pytest

import onebit_doa
from blocks.estimation.weights.bounds import StatedSource, one_bit_variances
from onebit_doa import InputError
from tests import scenes, sparse
from tests.scenes import line
from tests.streams import stream_of
from tests.support import command


def test_128_elements_reach_the_bound():
    records = scenes.bearings(scenes.receive(line(128, 20), 0, 256 * 200), 256)
    bound_deg = onebit_doa.bound(128, 20, 0, 256).pcrlb_deg
    assert scenes.rms(scenes.errors_deg(records, 20)) == pytest.approx(bound_deg, rel=0.15)
    assert np.median([record.pcrlb_deg for record in records]) == pytest.approx(bound_deg, rel=0.03)
    assert scenes.coverage(records, 20) > 0.9


def test_256_elements_are_recorded_and_replayed(tmp_path):
    path = tmp_path / "x.1bit"
    scene = {"true_bearing": -7, "waveform": "fm", "samples": 4000, "realtime": False}
    live = list(onebit_doa.stream("synthetic", elements=256, window=2000, record=path, **scene))
    assert np.abs(scenes.errors_deg(live, -7)).max() < 0.003
    assert list(onebit_doa.stream(path)) == live


@pytest.mark.parametrize("snr_db", [-10, 20])
def test_a_large_arrays_bound_runs_on_from_a_small_ones(snr_db):
    logs = [np.log(onebit_doa.bound(k, 20, snr_db).pcrlb_deg) for k in (63, 64, 65)]
    assert logs[2] == pytest.approx(2 * logs[1] - logs[0], abs=0.004)


@pytest.mark.parametrize("snrs_db", [(0, 0), (20, 5)])
def test_the_quick_bound_of_two_sources_is_near_the_exact_one(snrs_db):
    geometry = stream_of(0, 20).geometry
    sources = [StatedSource(b, None, snr_db) for b, snr_db in zip((10, 35), snrs_db, strict=True)]
    quick, exact = (one_bit_variances(geometry, sources, each) for each in (True, False))
    assert np.sqrt(quick / exact) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("truths", "snrs_db", "kind"),
    [([10], [20], "fm"), ([10, 11.5], [0, 0], "gaussian"), ([10, 35], [10, -5], "fm")],
)
def test_sources_are_counted_on_32_elements(truths, snrs_db, kind):
    samples = scenes.together([line(32, truth) for truth in truths], snrs_db, 4096 * 25, kind=kind)
    records = scenes.bearings(samples, 4096, sources="auto")
    assert scenes.counted(records, len(truths)) >= 0.9
    assert np.mean([bool(record.flags) for record in records]) < 0.2
    assert scenes.coverage(scenes.nearest(records, truths[-1]), truths[-1]) > 0.8


def test_a_large_square_finds_elevation():
    square = [(x / 2, y / 2) for x in range(9) for y in range(9)]
    array = {"positions": square, "frequency": 299_792_458}
    samples = onebit_doa.simulate(true_bearing=70, true_elevation=30, samples=8000, **array)
    bound = onebit_doa.bound(bearing=70, elevation=30, window=2000, **array)
    for record in onebit_doa.estimate(samples, window=2000, elevation=(0, 90), **array):
        assert record.pcrlb_deg == pytest.approx(bound.pcrlb_deg, rel=0.08)
        assert abs(record.bearing_deg - 70) < 4 * bound.pcrlb_deg
        assert abs(record.elevation_deg - 30) < 4 * bound.elevation_pcrlb_deg


@pytest.mark.parametrize("sources", [8, "auto"])
def test_eight_sources_on_six_elements(sources):
    trial = sparse.trial([-58, -41, -30, -9, 3, 21, 38, 55], sources, windows=40)
    assert trial.found >= 0.95
    assert trial.covered >= 0.9
    assert trial.rmse_deg < min(trial.music_rmse_deg, 1.3 * trial.bound_deg)


def test_a_few_sources_on_a_sparse_line_stay_a_few():
    samples = scenes.together([sparse.steering(b) for b in (-40, 5, 30)], [10, 10, 10], 4096 * 20)
    for sources in (8, "auto"):
        records = scenes.bearings(samples, 4096, layout=sparse.LAYOUT, sources=sources)
        assert scenes.counted(records, 3) >= 0.9


def test_eight_sources_keep_their_tracks_and_the_page_its_view(tmp_path):
    truths = np.linspace(-60, 60, 8)
    np.save(tmp_path / "x.npy", scenes.together([*map(sparse.steering, truths)], [0] * 8, 1 << 17))
    (tmp_path / "xy.txt").write_text("".join(f"0 {place / 2}\n" for place in sparse.PLACES))
    line = "replay x.npy --array xy.txt --frequency 299792458 --sources 8 --http 0"
    records = command(line, cwd=tmp_path).records
    assert len({record["emitter"] for record in records}) == 8
    assert sorted(r["track_deg"] for r in records[-8:]) == pytest.approx(truths, abs=1)


@pytest.mark.parametrize(
    ("array", "most"),
    [
        (sparse.KEYWORDS, 11),
        ({"elements": 6}, 5),
        ({"elements": 5, "array": "uca"}, 10),
        ({"elements": 5, "array": "uca", "elevation": 30}, 6),
    ],
)
def test_a_refusal_says_how_far_the_geometry_goes(array, most):
    bearings = np.linspace(-60, 60, most + 1)
    assert len(onebit_doa.bound(bearing=bearings[1:], sources=most, **array)) == most
    with pytest.raises(InputError, match=f"at most {most} sources"):
        onebit_doa.bound(bearing=bearings, sources=most + 1, **array)


def test_chunks_of_many_elements_and_of_few():
    samples = scenes.receive(line(100, 20), 0, 600)
    for chunks in (np.hsplit(samples, 2), np.vsplit(samples.T, 2)):
        (record,) = onebit_doa.stream(iter(chunks), window=600, elements=100)
        assert record.bearing_deg == pytest.approx(20, abs=0.02)
    given = []
    chunks = (given.append(each) or each for each in np.hsplit(samples[:4], 6))
    next(onebit_doa.stream(chunks, window=100))
    assert len(given) == 1


def test_a_narrow_interval_never_reads_as_zero():
    table = command("run synthetic --elements 200 --no-realtime --samples 16384 --format table")
    assert table.stdout.splitlines()[1].split()[2:5] == ["20.00", "<0.001", "<0.001"]
