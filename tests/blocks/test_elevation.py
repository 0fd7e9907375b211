"""Elevation, on flat and solid arrays."""

import csv
import json

import numpy as np
import pytest

import onebit_doa
from blocks.core.layout import Layout
from blocks.estimation.plain import several
from tests import scenes
from tests.scenes import towards
from tests.support import SHARED, command, refusal

WINDOW, RING = 4096, scenes.ring(5, 0.4)
SOLID = [(0, 0, 0), (0.4, 0, 0), (0, 0.4, 0), (0, 0, 0.4), (0.3, 0.3, 0.3)]
PANEL = [(0, y, z) for y in (0, 0.45, 0.9) for z in (0, 0.45)]
NEARLY_FLAT = RING + np.outer([0, 1, 0, 1, 0], [0, 0, 0.01])


@pytest.mark.parametrize(
    ("points", "elevation_deg", "widest_deg", "more"),
    [
        (RING, 0, 9, {}),
        (RING, 45, 1.2, {}),
        (RING, 90, 1, {}),
        (RING, 30, 1.2, {"snr_db": 10, "kind": "fm"}),
        (SOLID, -40, 1.5, {"elevation_deg": (-90, 90)}),
        (NEARLY_FLAT, 1, 9, {}),
        (PANEL, 20, 1.2, {"sector_deg": (270, 90)}),
    ],
)
def test_both_angles_are_covered(points, elevation_deg, widest_deg, more):
    more = dict(more)
    analysis = {"elevation_deg": more.pop("elevation_deg", (0, 90))}
    steering = towards(points, 330, elevation_deg)
    samples = scenes.receive(
        steering, more.pop("snr_db", 0), WINDOW * 150, kind=more.pop("kind", "gaussian")
    )
    layout = Layout.listing(np.asarray(points, float).tolist(), False)
    records = scenes.bearings(samples, WINDOW, layout=layout, **analysis, **more)
    assert scenes.coverage(records, 330) > 0.88
    assert scenes.elevation_coverage(records, elevation_deg) > 0.88
    assert np.median([record.elevation_ci95_deg for record in records]) < widest_deg
    assert elevation_deg == 90 or np.median([record.ci95_deg for record in records]) < 1.6
    assert np.mean([bool(record.flags) for record in records]) < 0.04


def estimated(points, bearing_deg, elevation_deg, **settings):
    samples = scenes.receive(towards(points, bearing_deg, elevation_deg), 5, 16384)
    (record,) = onebit_doa.estimate(samples, positions=points, **settings)
    return record


def test_a_mirror_image_is_ambiguous_until_a_range_decides():
    flat = estimated(RING, 70, -30, elevation=(-90, 90))
    assert flat.flags == ["ambiguous"]
    assert scenes.elevation_coverage([flat], -30) == scenes.elevation_coverage([flat], 30) == 1
    assert estimated(RING, 70, -30, elevation=(-90, 0)).elevation_deg == pytest.approx(-30, abs=1)
    panel = estimated(PANEL, 150, 20, elevation=(0, 90))
    assert (panel.flags, scenes.coverage([panel], 150)) == (["ambiguous"], 1)
    behind = estimated(PANEL, 150, 20, elevation=(0, 90), sector=(90, 270))
    assert behind.bearing_deg == pytest.approx(150, abs=0.5)


def test_a_source_beyond_the_range_is_flagged_and_covered():
    record = estimated(RING, 70, 60, elevation=(0, 30))
    assert (record.flags, record.elevation_deg) == (["poor_fit"], pytest.approx(30))
    assert scenes.elevation_coverage([record], 60) == scenes.coverage([record], 70) == 1


def test_without_the_option_a_solid_array_finds_a_source_at_the_horizon():
    record = estimated(SOLID, 200, 0)
    assert (record.bearing_deg, record.elevation_deg) == (pytest.approx(200, abs=1), None)


def test_two_at_one_bearing_and_different_heights():
    ring = scenes.ring(8, 0.6)
    samples = scenes.together([towards(ring, 70, 20), towards(ring, 70, 65)], [3, 0], 16384)
    records = onebit_doa.estimate(samples, positions=ring, elevation=(0, 90), sources="auto")
    assert [r.elevation_deg for r in records[:2]] == pytest.approx([20, 65], abs=1.5)


def test_the_bound_is_the_papers():
    def heard_at(unknowns):
        return unknowns[2] * towards(SOLID[:4], *np.degrees(unknowns[:2]))[None]

    plain_deg = np.degrees(np.sqrt(several.pcrlb(heard_at, np.r_[np.radians([70, 30]), 1], 1000)))
    bound = onebit_doa.bound(bearing=70, elevation=30, window=1000, positions=SOLID[:4])
    assert [bound.pcrlb_deg, bound.elevation_pcrlb_deg] == pytest.approx(plain_deg[:2], rel=1e-3)
    level = onebit_doa.bound(bearing=70, elevation=0, window=1000, positions=RING)
    known = onebit_doa.bound(bearing=70, window=1000, positions=RING)
    assert level.elevation_pcrlb_deg == 180
    assert level.unquantised_crlb_deg == pytest.approx(known.unquantised_crlb_deg)
    assert level.pcrlb_deg == pytest.approx(known.pcrlb_deg, rel=0.01)


def test_the_bound_command_takes_sources_and_elevations(tmp_path):
    rows = command(
        "bound --elements 8 --sources 2 --bearing 10,14 --snr-db 0:5:5 --window 4096"
    ).records
    assert [(row["source"], row["snr_db"]) for row in rows] == [(0, 0), (1, 0), (0, 5), (1, 5)]
    assert rows[0]["pcrlb_deg"] == pytest.approx(0.325, abs=0.001)
    plot = tmp_path / "up.png"
    rows = command("bound --array uca --elements 5 --elevation 10:90:40 --plot", plot).records
    assert [row["elevation_deg"] for row in rows] == [10, 50, 90]
    assert rows[-1]["pcrlb_deg"] is None
    assert plot.stat().st_size > 10_000


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("run synthetic --elevation 0:90", "a line measures only the cone"),
        ("run synthetic --array uca --elevation 50:10", "rising within"),
        ("run synthetic --sources 4", "--sources 3 or fewer"),
        ("bound --elements 8 --sources 2 --bearing 10", "N bearings"),
    ],
)
def test_what_cannot_be_is_refused(line, text):
    assert text in refusal(line)


@pytest.mark.parametrize(
    ("header", "scale"), [("x,y,z", 1), ("forward,left,down", -1), ("x,y,z\nm,m,cm", 100)]
)
def test_heights_come_from_a_table_and_stay_in_captures(header, scale, tmp_path):
    table, capture = tmp_path / "array.csv", tmp_path / "up.1bit"
    table.write_text("\n".join([header, *(f"{x},{y},{z * scale}" for x, y, z in SOLID)]))
    samples = scenes.receive(towards(SOLID, 70, -35), 10, 16384)
    settings = {"array": table, "frequency": 299_792_458, "elevation": (-90, 90)}
    (record,) = onebit_doa.estimate(samples, record=capture, **settings)
    assert (record.bearing_deg, record.elevation_deg) == pytest.approx((70, -35), abs=1)
    assert list(onebit_doa.stream(capture)) == [record]


def test_a_damaged_height_matters_only_with_elevation(tmp_path):
    (table := tmp_path / "array.csv").write_text("x,y,z\n0,0,0\n0.3,0,\n0,0.3,0.1\n")
    samples, settings = scenes.noise(scenes.random(0), (3, 999)), {"array": table, "frequency": 3e8}
    assert onebit_doa.estimate(samples, **settings)
    with pytest.raises(onebit_doa.InputError, match="no clear height"):
        onebit_doa.estimate(samples, elevation=(0, 90), **settings)


def test_heights_come_from_sigmf_and_roll_with_it(tmp_path):
    samples = scenes.receive(towards(SOLID, 70, 35), 10, 16384)
    samples.T.tofile(tmp_path / "up.sigmf-data")
    before_the_roll = [{"point": [x, z, -y]} for x, y, z in SOLID]
    about = {"core:datatype": "cf32_le", "core:num_channels": 5, "spatial:aperture_rotation": 90}
    part = {"core:frequency": 299_792_458, "spatial:element_geometry": before_the_roll}
    (meta := tmp_path / "up.sigmf-meta").write_text(
        json.dumps({"global": about, "captures": [part]})
    )
    (record,) = onebit_doa.stream(meta, elevation=(-90, 90))
    assert (record.bearing_deg, record.elevation_deg) == pytest.approx((70, 35), abs=1)


def test_a_pilot_may_be_overhead():
    scene = {"radius": 0.4, "elements": 5, "phase_error": 90, "realtime": False, "samples": 65536}
    pilot = {"pilot_bearing": 20, "pilot_elevation": 60, "true_elevation": 60, "true_snr_db": 10}
    calibration = onebit_doa.calibrate("synthetic", **scene, **pilot)
    source = {"true_bearing": 250, "true_elevation": 30, "elevation": (0, 90), "window": "all"}
    (record,) = onebit_doa.stream("synthetic", calibration=calibration, **scene, **source)
    assert (record.bearing_deg, record.elevation_deg) == pytest.approx((250, 30), abs=0.7)


def test_silence_has_every_field_and_the_sky_is_drawn(tmp_path):
    steerings = [towards(RING, 70, 20), towards(RING, 200, 50)]
    samples = np.hstack([scenes.together(steerings, [snr, snr], 8192) for snr in (-99, 3)])
    np.save(capture := tmp_path / "two.npy", samples)
    line = "replay --radius 0.4 --window 8192 --elevation 0:90 --sources 2 --false-alarm 1e-9"
    text = command(line, "--format", "csv", capture, "--plot", tmp_path / "sky.svg").stdout
    silent, *heard = csv.DictReader(text.splitlines())
    assert (silent["detected"], silent["elevation_deg"], silent["emitter"]) == ("false", "", "")
    assert sorted(float(row["elevation_deg"]) for row in heard) == pytest.approx([20, 50], abs=3)
    assert (tmp_path / "sky.svg").read_text().count("<!-- #1 -->") == 2


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared recordings")
def test_the_telescope_finds_satellites():
    tart = SHARED / "data/tart"
    line = (
        "replay --real --sample-type bits --bit-order msb --sample-rate 16.368M --window all "
        "--frequency 1575.42M --intermediate-frequency 4.092M --channel-bandwidth 2.5M "
        "--elevation 0:90 --sources 16 --array"
    )
    calibration = ("--calibration", tart / "calibration.json")
    records = command(line, tart / "antennas.csv", *calibration, tart / "mg-tana-raw.hdf").records

    def unit(bearing_deg, elevation_deg):
        b, e = np.radians([bearing_deg, elevation_deg])
        return np.array([np.cos(b) * np.cos(e), np.sin(b) * np.cos(e), np.sin(e)]).T

    listed = unit(*np.loadtxt(tart / "satellites.csv", delimiter=",", skiprows=1).T[1:])
    ours = np.array([unit(record["bearing_deg"], record["elevation_deg"]) for record in records])
    assert np.sum((listed @ ours.T).max(axis=1) > np.cos(np.radians(2))) >= 4
