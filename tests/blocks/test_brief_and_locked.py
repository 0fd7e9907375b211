"""Bursts, keying and locked signals: a seeded, quick part of benchmarks/brief_and_locked.py."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import onebit_doa
from blocks.core.chunks import Bits
from blocks.core.layout import Layout
from blocks.kernels.quadrants import mean_product_reference, mean_products
from tests import scenes
from tests.scenes import (
    bearings,
    chips,
    circle,
    coverage,
    keyed,
    line,
    locked,
    pulses,
    random,
    share,
)
from tests.streams import stream_of

WINDOW = 16384
CIRCLE = Layout("uca", 0.35)
CARRIER = {"signal": "constant-envelope"}


@given(st.integers(0, 200), st.integers(0, 700), st.integers(0, 99))
def test_mean_products_equal_their_reference(first, count, seed):
    rng = random(seed)
    signs = rng.random((6, first + count + 1)) < 0.4
    products = np.stack(
        [rng.integers(3, size=(5, 4)), rng.integers(130, size=(5, 4)), rng.integers(-1, 2, (5, 4))],
        axis=2,
    )
    found = mean_products(Bits.pack(stream_of(0, 3), 0, signs).words, first, count, products)
    expected = [
        mean_product_reference(signs[:, first : first + count], factors) for factors in products
    ]
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("kind", "offset"), [("tone", 0), ("gaussian", 0), ("fm", 0.5 - 0.5j)])
def test_150_strong_samples_anywhere_in_a_window(kind, offset):
    samples = keyed(circle(5, 70, 0.35), 15, pulses(150, WINDOW, 200), 1, kind) + offset
    records = [record for record in bearings(samples, WINDOW, layout=CIRCLE) if record.detected]
    assert len(records) >= 190
    assert coverage(records, 70) >= 0.9
    assert np.median([record.ci95_deg for record in records]) < 5
    assert share(records, "poor_fit") + share(records, "bad_channel") < 0.05


def test_a_wildlife_tag_behind_the_channel_filter():
    on = pulses(625, 40_000, 20).reshape(20, -1)
    on = np.pad(on, [(0, 0), (5000, 5000)]).ravel() * np.exp(0.2955j * np.pi * np.arange(10**6))
    records = onebit_doa.estimate(
        keyed(circle(5, 70, 0.35), 20, on, 1),
        radius=0.35,
        sample_rate="250k",
        channel_offset="40k",
        channel_bandwidth="12.5k",
        window="200ms",
    )
    assert len(records) == 19
    assert all(abs(record.bearing_deg - 70) < 2 * record.ci95_deg < 20 for record in records)


@pytest.mark.parametrize(
    ("length", "duty", "offset"),
    [(1, 0.5, 0), (8, 0.2, 0), (8, 0.5, 0.5), (960, 0.5, 0), (100, 0.9, 0)],
)
def test_keying_at_any_speed_is_no_poor_fit(length, duty, offset):
    samples = keyed(circle(5, 70, 0.35), 20, chips(length, duty, 100 * WINDOW), 1) + offset
    records = bearings(samples, WINDOW, layout=CIRCLE)
    assert share(records, "poor_fit") + share(records, "locked_tone") <= 0.04
    assert coverage(records, 70) >= 0.88
    assert np.median([record.ci95_deg for record in records]) < 1


@pytest.mark.parametrize(("elements", "bearing"), [(2, 8), (3, -1), (4, 29)])
def test_keying_where_the_pairs_alone_cannot_tell(elements, bearing):
    samples = keyed(line(elements, bearing), 20, chips(8, 0.5, 150 * WINDOW), 1)
    assert coverage(bearings(samples, WINDOW), bearing) >= 0.85


@pytest.mark.parametrize("cycles", [1 / 2, 1 / 3, 1 / 4, 1 / 10, 2 / 7])
@pytest.mark.parametrize(("elements", "snr_db"), [(2, 30), (4, 3), (4, 40)])
def test_a_tone_locked_to_the_clock(cycles, elements, snr_db, caplog):
    records = bearings(locked(line(elements, 28), snr_db, 4096, 100, cycles), 4096, **CARRIER)
    assert coverage(records, 28) >= 0.9
    if snr_db > 10:
        assert (share(records, "locked_tone"), share(records, "poor_fit")) == (1, 0)
        assert "of the sample rate, so the signs round its phases: move it" in caplog.text


@pytest.mark.parametrize("cycles", [0, 1 / 4, 1 / 8])
def test_a_short_burst_that_is_locked(cycles):
    samples = locked(line(5, -16), 20, WINDOW, 100, cycles)
    off = ~pulses(150, WINDOW, 100, 1)
    samples[:, off] = scenes.noise(random(2), (5, off.sum()))
    assert coverage([record for record in bearings(samples, WINDOW) if record.detected], -16) >= 0.9


def test_a_tone_that_is_moved_as_advised_is_sharp_again():
    records = bearings(locked(line(2, 28), 30, WINDOW, 40, 0.101), WINDOW, **CARRIER)
    assert share(records, "locked_tone") == 0
    assert max(abs(scenes.errors_deg(records, 28))) < 0.1


def test_a_tone_that_drifts_into_lock_is_caught():
    free, held = (locked(line(2, 28), 30, 4096, 20, cycles) for cycles in (0.1013, 0.1))
    records = bearings(np.hstack([free, held]), 4096, **CARRIER)
    assert (share(records[:20], "locked_tone"), share(records[21:], "locked_tone")) == (0, 1)


@pytest.mark.parametrize(
    "psk", [(2, 1, False), (4, 1, False), (4, 8, False), (8, 8, False), (4, 4, True)]
)
@pytest.mark.parametrize(("elements", "snr_db"), [(2, 20), (4, 10), (5, 30)])
def test_psk_with_no_carrier_offset(psk, elements, snr_db):
    samples = locked(line(elements, 28), snr_db, WINDOW, 30, psk=psk)
    records = bearings(samples, WINDOW, **CARRIER if elements == 2 else {})
    assert min(coverage(records, 28), share(records, "locked_tone")) >= 0.9


@pytest.mark.parametrize("elements", [2, 3])
@pytest.mark.parametrize(("carrier_deg", "bearing_deg"), [(0, 4.6), (20, 14.5), (65, 11)])
def test_white_qpsk_on_few_elements_shows_in_its_kurtosis(elements, carrier_deg, bearing_deg):
    rng = random(0)
    symbols = np.exp(1j * np.radians(90 * rng.integers(4, size=4 * WINDOW) + carrier_deg))
    samples = np.outer(line(elements, bearing_deg), 2.5 * symbols)
    records = bearings(samples + scenes.noise(rng, samples.shape), WINDOW)
    assert (coverage(records, bearing_deg), share(records, "locked_tone")) == (1, 1)


@pytest.mark.parametrize("bearing_deg", [3, 9, -38])
def test_a_strong_white_carrier_of_every_phase_is_not_taken_for_qpsk(bearing_deg):
    rng, window = random(0), 1 << 19
    samples = np.outer(line(2, bearing_deg), 40 * np.exp(2j * np.pi * rng.random(window)))
    records = bearings(samples + scenes.noise(rng, samples.shape), window)
    assert share(records, "locked_tone") == 0


def test_resampled_noise_is_not_taken_for_psk_in_a_long_window():
    samples = scenes.scenario("oversampled 16", 4, 22, 10, 4 * 131072)
    assert share(bearings(samples, 131072), "locked_tone") == 0


@pytest.mark.parametrize("told", [{}, CARRIER])
def test_shaped_qpsk_on_two_elements_in_a_long_window(told):
    records = bearings(scenes.receive(line(2, 22), 5, 20 * 131072, kind="qpsk"), 131072, **told)
    assert (coverage(records, 22) >= 0.9, share(records, "locked_tone")) == (True, 0)


def test_signs_that_never_differ_could_be_from_either_of_two_bearings():
    symbols = np.exp(0.5j * np.pi * (random(0).integers(4, size=8192) + 0.5))
    near, exact = (bearings(np.outer(line(4, bearing), symbols), 8192) for bearing in (28, 30))
    assert near == exact
    assert (coverage(near, 28), near[0].flags) == (1, ["locked_tone"])


def test_a_carrier_near_0_hz_blames_no_receiver(caplog):
    records = bearings(
        locked(circle(5, 70, 0.35), 10, 50 * WINDOW, 1, 30 / 2.4e6), WINDOW, layout=CIRCLE
    )
    assert (share(records, "bad_channel"), share(records, "locked_tone")) == (0, 1)
    assert "a carrier may sit at 0 Hz" in caplog.text
    assert "stuck" not in caplog.text


@pytest.mark.parametrize("signal", [{"cycles": 0.1}, {"cycles": 0.25}, {"psk": (4, 8, False)}])
@pytest.mark.parametrize("snr_db", [3, 30])
def test_calibrate_is_right_or_refuses(signal, snr_db):
    errors_deg = np.array([0, 31, -77, 128])
    samples = locked(np.exp(1j * np.radians(errors_deg)), snr_db, 400_000, 1, **signal)
    if signal == {"cycles": 0.1} and snr_db == 3:  # the noise is dither enough
        assert onebit_doa.calibrate(samples).phases_deg == pytest.approx(errors_deg, abs=0.4)
    else:
        with pytest.raises(onebit_doa.InputError, match="so the signs round its phases"):
            onebit_doa.calibrate(samples)


def test_calibrate_from_a_keyed_pilot():
    errors_deg = np.array([0, 22, -70, 112])
    samples = keyed(np.exp(1j * np.radians(errors_deg)), 20, chips(8, 0.5, 800_000), 1)
    assert onebit_doa.calibrate(samples).phases_deg == pytest.approx(errors_deg, abs=0.6)
