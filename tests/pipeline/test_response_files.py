"""Runs through a table of the antennas' response, and that table as people save it."""

import json

import numpy as np
import pytest

import onebit_doa
from tests import antennas, scenes
from tests.antennas import RAILED_LINE, TOWER
from tests.support import SHARED, command, refusal

ROUND_DEG, AT_435 = np.arange(7, 360, 12), {"frequency": 435e6}
ERRORS = np.exp(1j * np.radians([0, 37, 90, 180, -128]))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tower") / "tower.npz"
    np.savez(path, **antennas.table_of(TOWER, range(0, 360, 4), np.arange(425e6, 446e6, 5e6)))
    return path


def holds(records, truths_deg, rmse_deg):
    assert scenes.rms(scenes.errors_deg(records, truths_deg)) < rmse_deg
    assert scenes.coverage(records, truths_deg) > 0.85
    assert np.mean([bool(record.flags) for record in records]) < 0.05


@pytest.mark.parametrize("kind", ["gaussian", "fm"])
def test_the_true_table_reaches_the_bound(table, kind):
    records, truths_deg = antennas.judged(TOWER, ROUND_DEG, 6, kind=kind, response=table)
    holds(records, truths_deg, 1.25 * scenes.rms([record.pcrlb_deg for record in records]))
    ideal, _ = antennas.judged(TOWER, ROUND_DEG, 6, kind=kind, array=TOWER.positions_m)
    assert scenes.rms(scenes.errors_deg(ideal, truths_deg)) > 1


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared arrays")
def test_a_solvers_table_between_its_frequencies():
    at = {"frequency_hz": 452.5e6, "response": SHARED / "data/arrays/mast.npz"}
    holds(*antennas.judged(antennas.Solved("mast"), ROUND_DEG, 3, **at), 0.2)


def test_the_bound_goes_through_the_response(table):
    def covariance(bearing_deg):
        (vector,) = TOWER([bearing_deg])
        return np.outer(vector, vector.conj()) + np.eye(5)

    turned = np.linalg.solve(covariance(50), covariance(50.01) - covariance(49.99)) / np.radians(
        0.02
    )
    bound = onebit_doa.bound(bearing=50, window=4096, response=table, **AT_435)
    assert bound.unquantised_information == pytest.approx(np.trace(turned @ turned).real, rel=0.01)
    (record,) = onebit_doa.estimate(
        antennas.heard(TOWER, 50, 4096, kind="gaussian", snr_db=0), response=table, **AT_435
    )
    assert record.pcrlb_deg == pytest.approx(bound.pcrlb_deg, rel=0.1)


def test_a_splitter_or_a_pilot_goes_on_top(table):
    def through(bearings_deg, frequency_hz):
        return ERRORS * TOWER(bearings_deg, frequency_hz)

    splitter = onebit_doa.calibrate(
        scenes.receive(ERRORS, 10, 1 << 17, kind="tone"), response=table, **AT_435
    )
    pilot = onebit_doa.calibrate(
        antennas.heard(through, 130, 1 << 17, kind="tone"),
        pilot_bearing=130,
        radius="26cm",
        **AT_435,
    )
    for calibration in (splitter, pilot):
        holds(
            *antennas.judged(through, ROUND_DEG, 2, response=table, calibration=calibration), 0.25
        )


def test_each_channel_of_a_survey_has_its_own_frequency(table, tmp_path):
    count, truth = 1 << 18, {-8e6: 100, 7.5e6: 250}
    samples = scenes.noise(scenes.random(0), (5, count))
    for offset_hz, bearing_deg in truth.items():
        tone = 0.6 * np.exp(2j * np.pi * (offset_hz + 13e3) / 20e6 * np.arange(count))
        samples += (TOWER([bearing_deg], 435e6 + offset_hz).T * tone).astype(np.complex64)
    band = {"sample_rate": 20e6, "survey": True, "channel_bandwidth": 500e3, "window": 2048}
    records = onebit_doa.estimate(
        samples, response=table, record=tmp_path / "x.1bit", **band | AT_435
    )
    assert {record.offset_hz for record in records} == set(truth)
    truths_deg = [truth[record.offset_hz] for record in records]
    assert np.abs(scenes.errors_deg(records, truths_deg)).max() < 0.8
    assert not any(record.flags for record in records)
    # The recording holds the response, so it needs no file.
    assert list(onebit_doa.stream(tmp_path / "x.1bit")) == records
    assert (tmp_path / "x.1bit").read_bytes()[8] == 4
    bare = list(onebit_doa.stream(tmp_path / "x.1bit", response="none"))
    assert scenes.share(bare, "poor_fit") == 1


def test_two_sources_are_counted(table):
    samples = scenes.together(list(TOWER([40, 200])), [8, 5], 20 * 4096)
    records = onebit_doa.estimate(samples, window=4096, sources="auto", response=table, **AT_435)
    assert scenes.counted(records, 2) > 0.9
    for truth_deg in (40, 200):
        holds(scenes.nearest(records, truth_deg), truth_deg, 0.5)


def test_a_line_tells_front_from_back_only_if_its_response_does(tmp_path):
    for name, array in (("railed", RAILED_LINE), ("bare", antennas.BARE_LINE)):
        np.savez(tmp_path / name, **antennas.table_of(array))
    bearings_deg = np.array([10, 35, 60, 125, 150, 170, 200, 235, 310])
    holds(*antennas.judged(RAILED_LINE, bearings_deg, 6, response=tmp_path / "railed.npz"), 0.3)
    near_endfire_deg = np.arange(75, 106, 3)
    judged = antennas.judged(RAILED_LINE, near_endfire_deg, 6, response=tmp_path / "railed.npz")
    assert scenes.coverage(*judged) > 0.85
    samples = scenes.together(list(RAILED_LINE([25, 215])), [10, 10], 10 * 8192)
    both = {"sources": 2, "window": 8192, "response": tmp_path / "railed.npz"}
    records = onebit_doa.estimate(samples, **both | AT_435)
    for truth_deg in (25, 215):
        assert (
            np.median(np.abs(scenes.errors_deg(scenes.nearest(records, truth_deg), truth_deg)))
            < 0.5
        )
    records, _ = antennas.judged(antennas.BARE_LINE, [-20, 150], 20, response=tmp_path / "bare.npz")
    holds(records, np.repeat([-20, 30], 20), 0.3)


def test_an_antenna_in_its_null_is_no_bad_channel_but_a_dead_one_is(tmp_path):
    def array(bearings_deg, frequency_hz):
        facing = np.cos(np.radians(np.array(bearings_deg)[:, None] - 72 * np.arange(5)))
        return TOWER(bearings_deg, frequency_hz) * (1.01 + facing)

    array.positions_m = TOWER.positions_m
    np.savez(tmp_path / "a.npz", **antennas.table_of(array))
    settings = {"response": tmp_path / "a.npz", "window": 16384, **AT_435}
    samples = antennas.heard(array, 181, 16384 * 4, snr_db=5)
    records = onebit_doa.estimate(samples, **settings)
    assert np.abs(scenes.errors_deg(records, 181)).max() < 0.5
    assert not any(record.flags for record in records)
    samples[2] = scenes.noise(scenes.random(9), samples.shape[1])
    assert scenes.share(onebit_doa.estimate(samples, **settings), "bad_channel") == 1


def test_outside_what_was_measured_it_is_uncalibrated_and_covered(table, tmp_path, caplog):
    np.savez(tmp_path / "half.npz", **antennas.table_of(TOWER, range(0, 181, 5)))
    records, truths_deg = antennas.judged(
        TOWER, ROUND_DEG, response=tmp_path / "half.npz", explain=True
    )
    outside = np.array(["uncalibrated" in record.flags for record in records])
    assert (outside == (truths_deg > 184)).all()
    assert scenes.coverage(records, truths_deg) >= 0.9
    widths_deg = {
        deg: record.error_budget["response"]
        for deg, record in zip(truths_deg, records, strict=True)
    }
    assert widths_deg[91] < 0.05 < widths_deg[187] < widths_deg[211]

    records, truths_deg = antennas.judged(TOWER, ROUND_DEG, frequency_hz=465e6, response=table)
    assert (scenes.share(records, "uncalibrated"), scenes.coverage(records, truths_deg)) == (1, 1)
    assert "the response holds from 420.8 to 449.4 MHz" in caplog.text


def test_the_synthetic_source_receives_through_a_response(table):
    line = "run synthetic --no-realtime --samples 16384 --frequency 435M --true-bearing 200"
    line += f" --true-snr-db 10 --true-response {table}"
    (record,) = command(line, "--response", table).records
    assert (record["bearing_deg"], record["flags"]) == (pytest.approx(200, abs=0.4), [])
    assert command(line).records[0]["flags"] == ["poor_fit"]
    assert "only at the horizon" in refusal(line, "--response", table, "--elevation", "0:90")
    assert "add --frequency" in refusal("run synthetic --response", table)
    assert "has 5 elements but the array has 4" in refusal(
        "run synthetic --elements 4 --frequency 435M --response", table
    )


def test_a_channel_map_leaves_antennas_out_of_the_table(table):
    holds(*antennas.judged(TOWER, ROUND_DEG, 4, response=table, channel_map=[0, 1, 3, 4]), 0.5)


VALUES = TOWER(np.arange(0, 360, 10))
ROWS = [(10 * b, k, value) for (b, k), value in np.ndenumerate(VALUES)]
PLAIN = "frequency_hz,bearing_deg,element,real,imag\n"
PLAIN += "".join(f"435000000,{b},{k},{v.real:.5f},{v.imag:.5f}\n" for b, k, v in ROWS)


def polar(header, row):
    return header + "".join(
        row.format(b, k + 1, 20 * np.log10(abs(v)), np.angle(v, deg=True)) for b, k, v in ROWS
    )


AS_SAVED = {
    "plain": PLAIN,
    "polar, from 1": polar(
        "bearing_deg,element,gain_db,phase_deg,frequency_hz\n", "{},{},{},{},435e6\n"
    ),
    "a spreadsheet's": polar(
        "Chamber run 7;;;;\r\n\r\n"
        "Bearing (°);Element no.;Magnitude (dB);Phase (deg);Frequency (MHz)\r\n",
        "{};{};{:.4f};{:.3f};435.0\r\n",
    ).replace(".", ","),
    "numpy's": polar("# bearing_deg element gain_db phase_deg\n", "{:.3e} {:.3e} {:e} {:e}\n"),
    "grouped digits": PLAIN.replace("435000000", '"435,000,000"'),
    "twice over": PLAIN + PLAIN,
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_a_csv_needs_no_positions(name, tmp_path):
    (tmp_path / "a.csv").write_text(AS_SAVED[name])
    holds(*antennas.judged(TOWER, ROUND_DEG, response=tmp_path / "a.csv"), 0.25)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN.replace(",10,2,", ",ten,2,"), "line 9 has 'ten' as its bearing"),
        (PLAIN.replace(",10,2,", ",10,1,"), "line 9 repeats .* of line 8"),
        (
            PLAIN.replace(",10,2,", ",15,2,"),
            "line 7 is at 10° and 435 MHz, where element 2 has no row",
        ),
        (PLAIN.replace(",10,2,", ",10,2,0,"), "line 9 has more cells"),
        (PLAIN[:-12], "line 181 has no imag"),
        (PLAIN.replace("real,imag", "gain,phase"), "no columns of values"),
        (PLAIN.replace("bearing_deg", "theta"), "no header row"),
        (PLAIN.partition("\n")[0], "no rows"),
        (PLAIN.replace("real,imag", "imag,real"), "phases have the opposite sign"),
        (PLAIN.replace("435000000,", "435000000,-"), "bearings run the other way"),
    ],
    ids=range(10),
)
def test_a_bad_csv_is_refused_by_its_row(text, cause, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(onebit_doa.InputError, match=cause):
        onebit_doa.bound(response=tmp_path / "a.csv", radius="26cm", **AT_435)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"response": VALUES.T}, "shape"),
        ({"response": np.abs(VALUES)}, "complex"),
        ({"response": np.where(VALUES[3, 1] == VALUES, np.nan, VALUES)}, "not finite, at 30°"),
        ({"response": np.array([None])}, "not numbers"),
        ({"bearings_deg": np.radians(np.arange(0, 360, 10))}, "radians"),
        ({"frequencies_hz": [435.0]}, "hertz"),
        ({"positions_m": np.zeros((4, 2))}, "positions_m"),
    ],
)
def test_a_bad_npz_is_refused(change, cause, tmp_path):
    np.savez(tmp_path / "a.npz", **antennas.table_of(TOWER, range(0, 360, 10)) | change)
    with pytest.raises(onebit_doa.InputError, match=cause):
        onebit_doa.bound(response=tmp_path / "a.npz", **AT_435)


def test_a_response_is_never_overwritten_and_outranks_the_geometry(table):
    line = f"bound --frequency 435M --response {table}"
    assert "also the input" in refusal(line, "--force", "--output", table)
    done = command(line, "--radius", "40cm")
    assert "options that give others are not used" in done.stderr
    elsewhere = command(line.replace("435M", "868M"), "--bearing", "0,10,20")
    assert elsewhere.stderr.count("the response holds from") == 1
    assert done.records == [json.loads(command(line).stdout)]
