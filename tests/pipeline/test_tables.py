"""Tables as solvers, spreadsheets and people write them give the right answer, or say why not."""

import numpy as np
import pytest

import onebit_doa
from onebit_doa import InputError
from pipeline.array_files.geometry_file import read_positions
from pipeline.settings.load import load_settings
from tests import antennas, scenes, triangulation
from tests.antennas import TOWER
from tests.replay_data.test_released import FIXTURES
from tests.support import command, refusal

AT_435 = {"frequency": 435e6, "window": 8192}


def write_response(path, header, angles_of, cuts=((),)):
    """`angles_of` gives the table's own angle from a bearing. `cuts` are the cells that follow."""
    rows = [
        (angles_of(bearing_deg), *cut, element, value.real, value.imag)
        for cut in cuts
        for bearing_deg in range(0, 360, 5)
        for element, value in enumerate(TOWER([bearing_deg])[0])
    ]
    path.write_text(f"{header}\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def bearing_through(path, **array):
    (record,) = onebit_doa.estimate(
        antennas.heard(TOWER, 40, 8192), response=path, **AT_435 | array
    )
    return record.bearing_deg


def anticlockwise(bearing_deg):
    return -bearing_deg % 360


@pytest.mark.parametrize(
    ("header", "angles_of", "cuts"),
    [
        ("phi,element,real,imag", anticlockwise, [()]),
        ("PHI (deg),THETA (deg),port,re,im", anticlockwise, [[90]]),
        ("phi,theta,element,real,imag", lambda b: anticlockwise(b) - 180, [[-90]]),
        ("bearing_deg,elevation_deg,element,real,imag", int, [[-5], [0], [5]]),
        ("bearing,element,real,imag\ndeg,,V,V", int, [()]),
    ],
)
def test_a_responses_angles_are_read_as_they_are_meant(header, angles_of, cuts, tmp_path):
    path = write_response(tmp_path / "x.csv", header, angles_of, cuts)
    assert bearing_through(path) == pytest.approx(40, abs=0.5)


@pytest.mark.parametrize("name", ["angle", "azimuth", "bearing"])
def test_an_anticlockwise_table_is_never_read_as_clockwise(name, tmp_path):
    path = write_response(tmp_path / "x.csv", f"{name},element,real,imag", anticlockwise)
    for array in ({}, {"array": TOWER.positions_m}):
        with pytest.raises(InputError, match=r"clockwise|which way round"):
            bearing_through(path, **array)


def test_the_array_settles_which_way_an_azimuth_runs(tmp_path):
    path = write_response(tmp_path / "x.csv", "azimuth,element,real,imag", int)
    with pytest.raises(InputError, match="which way round"):
        bearing_through(path)
    assert bearing_through(path, array=TOWER.positions_m) == pytest.approx(40, abs=0.5)


TRUTHS = {145.5e6: (52.05, 4.05), 433.92e6: (51.97, 4.02)}


def write_bearings(path, header, cells_of):
    rows = [
        f"{name};{place[0]};{place[1]};{azimuth_deg % 360:.3f};2;{cells_of(frequency_hz)}\n"
        for name, place in {"a": (52.0, 4.0), "b": (52.0, 4.1)}.items()
        for frequency_hz, truth in TRUTHS.items()
        for azimuth_deg in [triangulation.EARTH.Inverse(*place, *truth)["azi1"]]
    ]
    path.write_text(f"station;latitude;longitude;azimuth_deg;azimuth_ci95_deg;{header}\n")
    with path.open("a") as file:
        file.writelines(rows)
    return path


@pytest.mark.parametrize(
    ("header", "cells_of"),
    [
        ("Frequency (Hz);timestamp", lambda hz: f"{hz:,.0f};2026-12-25 12:00:00"),
        ("frequency_mhz;Time (UTC)", lambda hz: f"{hz / 1e6};2026-12-25T12:00:00Z"),
        ("freq_hz;time;day;site;time_zone", lambda hz: f"{hz};2026-12-25T12:00Z;Fri;roof;UTC"),
        ("MHz;date;time", lambda hz: f"{hz / 1e6:.3f};2026-12-25;12:00".replace(".", ",")),
        ("Freq;unix_time", lambda hz: f"{hz / 1e6} MHz;1798200000"),
        ("frequency;time\n;deg;deg;deg;deg;kHz;", lambda hz: f"{hz / 1e3};2026-12-25 12:00"),
    ],
)
def test_locate_reads_a_frequency_and_a_time_however_they_are_headed(header, cells_of, tmp_path):
    fixes = command("locate", write_bearings(tmp_path / "x.csv", header, cells_of)).records
    assert {fix["frequency_hz"]: (fix["latitude"], fix["longitude"]) for fix in fixes} == {
        hz: pytest.approx(truth, abs=1e-3) for hz, truth in TRUTHS.items()
    }
    assert {fix["time"][:16] for fix in fixes} == {"2026-12-25T12:00"}


@pytest.mark.parametrize("name", ["tx frequency", "RF (MHz)", "carrier_hz"])
def test_locate_drops_no_column_that_seems_meant(name, tmp_path):
    path = write_bearings(tmp_path / "x.csv", name, lambda hz: hz)
    assert "may or may not be the frequency" in refusal("locate", path)


def test_a_comma_that_may_group_digits_is_not_taken_for_a_decimal_one(tmp_path):
    path = write_bearings(tmp_path / "x.csv", "frequency (kHz)", lambda hz: f"{hz / 1e3:,.0f}")
    assert "145500 or 145.500" in refusal("locate", path)
    path.write_text('x_mm,y_mm\n0,0\n0,625\n0,"1,250"\n')
    assert "1250 or 1.250" in refusal("bound --frequency 200M --array", path)
    path.write_text("x;y\n0;0\n0;0,625\n0;1,250\n")
    assert read_positions(path)[2] == (0, 1.25)


@pytest.mark.parametrize("text", ["25,500", "-25,500", "12,5k", "0,050k"])
def test_a_number_with_a_comma_is_never_taken_for_a_list(text):
    with pytest.raises(InputError, match="channel-offset"):
        load_settings({"channel_offset": text})
    assert load_settings({"channel_offset": "25, 500"}).channel_offset == (25, 500)
    assert load_settings({"frequency": "433,920,000"}).frequency == 433.92e6


def test_a_pilots_listed_frequency_must_not_contradict_its_capture(tmp_path):
    np.save(tmp_path / "p.npy", scenes.receive(scenes.circle(5, 20, 0.36), 10, 1 << 15))
    command("convert p.npy p.1bit --radius 25cm --frequency 435M --sample-rate 1M", cwd=tmp_path)
    for frequency, status in (("435MHz", 0), ("446MHz", 2)):
        (tmp_path / "pilots.csv").write_text(f"file,bearing,frequency\np.1bit,20,{frequency}\n")
        done = command(
            "calibrate --pilots pilots.csv --output c.json --force", status=status, cwd=tmp_path
        )
    assert "listed at 446 MHz, but was recorded at 435 MHz" in done.stderr


def test_a_learnt_response_is_refused_under_another_channel_map():
    bearings_deg, order = range(0, 360, 30), [0, 2, 1, 3, 4]
    pilots = [antennas.heard(TOWER, each, 1 << 14)[order] for each in bearings_deg]
    response = onebit_doa.calibrate(
        pilots, pilot_bearing=[*bearings_deg], channel_map=order, radius="26cm", frequency=435e6
    )
    samples = antennas.heard(TOWER, 40, 8192)[order]
    (record,) = onebit_doa.estimate(samples, response=response, channel_map=order, **AT_435)
    assert abs(record.bearing_deg - 40) < record.ci95_deg
    with pytest.raises(InputError, match='give `channel_map="0,2,1,3,4"`'):
        onebit_doa.estimate(samples, response=response, **AT_435)


@pytest.mark.parametrize("kept", ["x.1bit", "x.sigmf-meta"])
def test_a_channel_map_is_not_applied_to_its_own_recording_again(kept, tmp_path):
    samples = scenes.receive(scenes.line(4, 30), 5, 8192)
    np.save(
        tmp_path / "x.npy", np.vstack([samples[::-1], scenes.noise(scenes.random(1), (1, 8192))])
    )
    (tmp_path / "a.toml").write_text('elements = 5\nchannel_map = "3,2,1,0"\nwindow = 8192\n')
    command(f"convert x.npy {kept} --config a.toml", cwd=tmp_path)
    for options, truth_deg in (("--config a.toml", 30), ("", 30), ("--channel-map 0,1,2,3", -30)):
        (record,) = command(f"replay {kept} {options}", cwd=tmp_path).records
        assert record["bearing_deg"] == pytest.approx(truth_deg, abs=0.5)
    assert "were kept" in refusal(f"replay {kept} --channel-map 1,2,3,4", cwd=tmp_path)


def test_an_older_recording_may_have_had_its_calibrations_map():
    recording = FIXTURES / "e118035/version4-tone.1bit"
    (first, *_), elements = onebit_doa.stream(recording), len(onebit_doa.read(recording))
    mapped = onebit_doa.Calibration(
        phases_deg=[0.0] * elements, channel_map=[*reversed(range(elements))]
    )
    again = next(onebit_doa.stream(recording, calibration=mapped))
    assert again.bearing_deg == pytest.approx(first.bearing_deg)
