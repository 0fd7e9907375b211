"""Accuracy, detection and intervals: a seeded, quick part of benchmarks/coverage.py."""

import numpy as np
import pytest
import scipy.io

import onebit_doa
from blocks.core.layout import Layout
from tests.scenes import (
    SCENARIOS,
    bearings,
    circle,
    coverage,
    errors_deg,
    line,
    noise,
    random,
    receive,
    rms,
    scenario,
    share,
)
from tests.support import SHARED

RECORDINGS = SHARED / "data" / "nflopnet"
needs_recordings = pytest.mark.skipif(not RECORDINGS.exists(), reason="no outside data")


@pytest.mark.parametrize(
    ("elements", "snr_db", "known", "limit"),
    [(4, -6, True, 1.05), (4, 0, False, 1.05), (8, 20, False, 1.09)],
)
def test_rmse_reaches_the_bound(elements, snr_db, known, limit):
    records = bearings(
        receive(line(elements, 5), snr_db, 3_000_000),
        1000,
        known_snr_db=snr_db if known else None,
        false_alarm=1,
    )
    assert (
        0.95
        < rms(errors_deg(records, 5)) / onebit_doa.bound(elements, 5, snr_db, 1000).pcrlb_deg
        < limit
    )
    assert np.median([record.snr_db for record in records]) == pytest.approx(snr_db, abs=0.5)


@pytest.mark.parametrize("bearing", [0.05, 123, 290])
def test_a_circle_reaches_the_bound(bearing):
    records = bearings(
        receive(circle(5, bearing, 0.4), 5, 2_000_000), 2000, layout=Layout("uca", 0.4)
    )
    bound = onebit_doa.bound(5, bearing, 5, 2000, array="uca", radius=0.4)
    assert rms(errors_deg(records, bearing)) < 1.09 * bound.pcrlb_deg
    assert all(0 <= record.bearing_deg < 360 and not record.flags for record in records[:100])


def test_sixty_four_elements():
    (record,) = bearings(receive(line(64, -37), -10, 4096), 4096)
    assert record.bearing_deg == pytest.approx(-37, abs=4 * record.pcrlb_deg)
    assert record.pcrlb_deg == pytest.approx(
        onebit_doa.bound(64, -37, record.snr_db, 4096).pcrlb_deg, 0.02
    )


@pytest.mark.parametrize(("oversampling", "offset"), [(1, 0), (8, 0), (1, 0.5 + 0.5j)])
def test_noise_is_detected_at_the_false_alarm_rate(oversampling, offset):
    records = bearings(
        noise(random(0), (4, 4000 * 2048), oversampling) + offset,
        2048,
        false_alarm=0.02,
    )
    assert 0.01 < np.mean([record.detected for record in records]) < 0.04
    quiet = next(record for record in records if not record.detected)
    assert (quiet.bearing_deg, quiet.pcrlb_deg, quiet.ci95_deg, quiet.snr_db, quiet.flags) == (
        None,
        None,
        None,
        None,
        [],
    )


def test_a_weak_source_is_found():
    assert (
        np.mean(
            [record.detected for record in bearings(receive(line(4, 20), -12, 200 * 8192), 8192)]
        )
        >= 0.99
    )


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize(("elements", "snr_db"), [(2, 10), (4, 0), (5, 20), (8, 5)])
def test_the_interval_holds_and_is_not_padded(name, elements, snr_db):
    records = bearings(scenario(name, elements, -17, snr_db, 600 * 4096), 4096)
    assert coverage(records, -17) >= 0.92
    width = np.mean([record.ci95_deg for record in records]) / (
        1.96 * rms(errors_deg(records, -17))
    )
    assert width <= (2 if name == "tone" else 1.5)
    assert (
        share(records, "poor_fit") + share(records, "bad_channel") + share(records, "ambiguous")
        < 0.01
    )


@pytest.mark.parametrize("kind", ["gaussian", "tone"])
@pytest.mark.parametrize("snr_db", [-10, 3])
def test_integer_ties_leave_no_bias(kind, snr_db):
    records = bearings(np.round(receive(line(4, 20), snr_db, 200 * 16384, kind=kind)), 16384)
    errors = errors_deg(records, 20)
    assert abs(errors.mean()) < 0.25 * errors.std()
    assert coverage(records, 20) >= 0.92


@pytest.mark.parametrize("bearing", [80, 88, -90])
def test_near_endfire_the_interval_is_finite_and_covers(bearing):
    records = bearings(receive(line(4, bearing), 0, 400 * 2048), 2048)
    assert coverage(records, bearing) >= 0.92
    assert all(0 < record.ci95_deg <= 180 and 0 < record.pcrlb_deg <= 180 for record in records)


@pytest.mark.parametrize("bearing", [90, -90])
def test_an_interval_that_reaches_endfire_holds_it_beyond_rounding(bearing):
    records = bearings(receive(line(4, bearing, 0.4), 0, 200 * 2048), 2048, layout=Layout(size=0.4))
    margins = np.array([record.ci95_deg - abs(record.bearing_deg - bearing) for record in records])
    assert np.mean(margins > 1e-12) >= 0.92


@pytest.mark.parametrize("elements", [4, 8])
@pytest.mark.parametrize("trouble", ["echo", "second emitter", "stale calibration", "swap"])
def test_trouble_is_flagged_and_covered(trouble, elements):
    rng, steering = random(elements), line(elements, 10)
    if trouble == "echo":
        steering = steering + 0.5j * line(elements, -35)
    if trouble == "stale calibration":
        steering = steering * np.exp(1j * np.resize([0.1, -0.4, 0.35, 0.2, -0.15], elements))
    if trouble == "swap":
        steering[[1, 2]] = steering[[2, 1]]
    samples = receive(steering, 5, 40 * 8192)
    if trouble == "second emitter":
        samples += line(elements, -35)[:, None] * noise(rng, samples.shape[1])
    records = bearings(samples, 8192, sources=1 if trouble == "second emitter" else "auto")
    assert share(records, "poor_fit") == 1
    assert coverage(records, 10) >= 0.92


def test_a_burst_is_measured_while_it_is_on():
    samples = receive(line(4, 12), 15, 100 * 8192)
    off = np.arange(samples.shape[1]) % 8192 >= 1024
    samples[:, off] = noise(random(1), (4, off.sum()))
    records = bearings(samples, 8192)
    assert abs(errors_deg(records, 12).mean()) < 0.15
    assert np.median([record.snr_db for record in records]) > 10


@pytest.mark.parametrize("fault", ["stuck", "one comparator stuck", "dead", "out of step"])
def test_a_bad_channel_is_named_and_left_out(fault, caplog):
    samples = receive(line(5, 33), 3, 50 * 8192)
    samples[3] = {
        "stuck": 0,
        "one comparator stuck": samples[3].real - 1j,
        "dead": noise(random(1), samples.shape[1]),
        "out of step": np.roll(samples[3], 300),
    }[fault]
    records = bearings(samples, 8192)
    assert share(records, "bad_channel") == 1
    assert rms(errors_deg(records, 33)) < 0.2
    assert [message[:9] for message in caplog.messages] == ["channel 3"]


@pytest.mark.parametrize("value", [0, 1 + 1j])
def test_constant_input_is_no_source(value):
    (record,) = bearings(np.full((4, 4096), value), 4096)
    assert (record.detected, record.flags) == (False, ["bad_channel"])


@pytest.mark.parametrize("bearing", [0, 1, 30, -47])
@pytest.mark.parametrize("kind", ["gaussian", "tone"])
def test_input_with_no_noise(bearing, kind):
    # White signs that never differ are QPSK's too, from a range of bearings, unless we are told.
    told = {"signal": "gaussian"} if kind == "gaussian" and bearing % 30 == 0 else {}
    for record in bearings(receive(line(4, bearing), 120, 20 * 8192, kind=kind), 8192, **told):
        assert record.bearing_deg == pytest.approx(bearing, abs=0.3)
        assert 0 < record.ci95_deg < 1
        assert not record.flags


def test_grating_lobes_are_ambiguous_until_a_sector_is_given():
    samples, wide = receive(line(4, 40, spacing=1), 5, 8192), Layout(size=1.0)
    (open_,), (limited,) = (
        bearings(samples, 8192, layout=wide),
        bearings(samples, 8192, layout=wide, sector_deg=(10, 70)),
    )
    assert (open_.flags, limited.flags) == (["ambiguous"], [])
    assert coverage([open_], 40) == 1
    assert limited.bearing_deg == pytest.approx(40, abs=0.2)


def test_a_source_outside_the_sector_is_a_poor_fit():
    (record,) = bearings(
        receive(circle(5, 25, 0.4), 5, 8192), 8192, layout=Layout("uca", 0.4), sector_deg=(340, 20)
    )
    assert (record.bearing_deg, "poor_fit" in record.flags) == (pytest.approx(20), True)
    assert record.ci95_deg > 5


@needs_recordings
def test_the_real_recordings():
    errors, widths = [], []
    for number in range(92, 105):
        path = RECORDINGS / f"signal{number}.mat"
        (record,) = onebit_doa.stream(path, window=81920, element_order="left-to-right")
        errors.append(record.bearing_deg - np.degrees(scipy.io.loadmat(path)["theta_rad"].item()))
        widths.append(record.ci95_deg)
    assert rms(errors) <= 3.5
    assert (np.abs(errors) <= widths).sum() >= 10
    assert np.median(widths) <= 10


@needs_recordings
def test_the_real_fault(caplog):
    (record,) = onebit_doa.stream(RECORDINGS / "signal7.mat", window=81920)
    assert "bad_channel" in record.flags
    assert [text[:9] for text in caplog.messages if text.startswith("channel")] == [
        "channel 1",
        "channel 2",
        "channel 4",
    ]


@pytest.mark.parametrize("spacing", [2, 3, 17.3])
def test_the_interval_reaches_the_farthest_alias(spacing):
    records = bearings(
        receive(line(4, 50, spacing), 0, 10 * 8192), 8192, layout=Layout(size=spacing)
    )
    assert share(records, "ambiguous") == coverage(records, 50) == 1


def test_tiny_windows_blame_no_channel():
    assert share(bearings(receive(line(4, 20), 0, 800), 4), "bad_channel") == 0


@pytest.mark.parametrize("seed", range(12))
def test_odd_input_gives_finite_records(seed):
    rng = random(seed)
    elements = int(rng.integers(2, 7))
    scattered = Layout(
        "custom", points=tuple(map(tuple, rng.uniform(-1, 1, (elements, 2)).tolist()))
    )
    forward = Layout("custom", points=tuple((0.3 * k, 0.0) for k in range(elements)))
    layout = [Layout(), Layout("uca", 0.3), scattered, forward][seed % 4]
    for _ in range(40):
        steering = np.exp(2j * np.pi * rng.choice([0, 0.25, rng.random()], elements))
        snr_db = rng.choice([-60, -10, 10, 100], rng.choice([1, elements]))
        window = int(rng.choice([2, 3, 17, 100, 2000]))
        samples = receive(steering, snr_db, 8 * window, seed, rng.choice(["gaussian", "tone"]))
        samples += rng.choice([0, 0, 2]) * noise(rng, (elements, 1))
        analysis = {
            "false_alarm": 1,
            "signal": rng.choice(["auto", "gaussian", "constant-envelope"]),
            "known_snr_db": [None, None, 30.0][rng.integers(3)],
            "sector_deg": [None, (-20.0, 0.0)][rng.integers(2)],
        }
        for record in bearings(samples, window, layout=layout, **analysis):
            if record.detected:
                assert np.isfinite([record.bearing_deg, record.pcrlb_deg, record.snr_db]).all()
                assert 0 < record.ci95_deg <= 180


def test_a_carriers_model_is_dropped_when_another_signal_takes_its_place():
    carrier, after = (
        receive(line(8, b), 10, 8 * 4096, b, kind) for b, kind in ((20, "fm"), (50, "gaussian"))
    )
    records = bearings(np.hstack([carrier, after]), 4096)
    assert coverage(records[:8], 20) > 0.7
    alone = [record.bearing_deg for record in bearings(after, 4096)]
    assert [record.bearing_deg for record in records[8:]] == alone
