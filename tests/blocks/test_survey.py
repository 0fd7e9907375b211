"""From a band to its emitters. These bands are 48 channels wide; the benchmark's have 191."""

import numpy as np
import pytest

import onebit_doa
from blocks.survey import intermodulation
from tests import bands, scenes
from tests.bands import WIDTH_HZ, Emitter
from tests.scenes import random

RATE_HZ = 600e3


def survey(emitters, seconds=1.01, shape="circle", signs=False, **settings):
    samples = bands.receive(emitters, seconds, shape, RATE_HZ)
    settings = bands.settings(shape, RATE_HZ, survey=True) | settings
    return onebit_doa.estimate(bands.signs(samples) if signs else samples, **settings)


def assert_within_4_sigmas(records, emitter):
    errors_deg = np.abs(scenes.errors_deg(records, emitter.bearing_deg))
    assert (errors_deg < [2 * record.ci95_deg for record in records]).all(), emitter


def assert_each_is_found_once(emitters, records, windows=5):
    for emitter in emitters:
        own = bands.records_of(emitter, records)
        assert [len(window) for window in bands.by_window(own)] == [1] * windows, emitter
        assert len({record.emitter for record in own}) == 1
        assert_within_4_sigmas(own, emitter)


def test_emitters_50_db_apart_on_and_off_the_raster_are_each_found_once():
    emitters = bands.scattered(np.linspace(-4, 46, 10), rate_hz=RATE_HZ)
    records = survey(emitters)
    assert_each_is_found_once(emitters, records)
    assert len(records) == 50
    assert len({record.emitter for record in records}) == 10
    assert np.median([record.ci95_deg for record in records]) < 0.6
    assert all(r.frequency_hz == bands.CENTRE_HZ + r.offset_hz for r in records)


@pytest.mark.parametrize(
    ("emitter", "channels"),
    [
        (Emitter(4 * WIDTH_HZ, 70, 40), [1]),
        (Emitter(4.5 * WIDTH_HZ, 70, 40), [2]),
        (Emitter(-53e3, 70, 25, "wide"), [16, 17, 18]),
        (Emitter(-53e3, 70, -8, "wide"), [15, 16, 17, 18]),
        (Emitter(-53e3, 70, 40, "broadcast"), range(9, 17)),
        (Emitter(-53e3, 70, 35, "square"), range(5, 9)),
    ],
    ids=str,
)
def test_an_emitter_is_one_record_with_its_centre_and_width(emitter, channels):
    if emitter.kind == "wide":
        emitter = emitter._replace(snr_db=emitter.snr_db + 12)  # so much in each of 16 channels
    records = survey([emitter])
    assert_each_is_found_once([emitter], records)
    assert len(records) == 5
    assert all(abs(record.offset_hz - emitter.offset_hz) <= WIDTH_HZ for record in records)
    assert {record.bandwidth_hz / WIDTH_HZ for record in records} <= set(channels)


def test_neighbours_stay_apart_by_their_bearings_or_by_the_dip_between_them():
    adjacent = [Emitter(-10 * WIDTH_HZ, 100, 25), Emitter(-9 * WIDTH_HZ, 160, 18)]
    one_mast = [Emitter(5 * WIDTH_HZ, 300, 35), Emitter(8 * WIDTH_HZ, 300, 10)]
    records = survey(adjacent + one_mast)
    assert_each_is_found_once(one_mast, records)
    for emitter in adjacent:
        own = [record for record in records if record.offset_hz == emitter.offset_hz]
        assert len(own) == 5
        assert_within_4_sigmas(own, emitter)


def test_a_neighbours_skirt_widens_the_interval_by_what_it_may_pull():
    weak = Emitter(WIDTH_HZ, 112, 14)
    records = survey([Emitter(0.1 * WIDTH_HZ, 100, 35), weak], seconds=4, sources=1)
    own = [record for record in records if record.offset_hz == weak.offset_hz]
    assert abs(scenes.errors_deg(own, 112).mean()) > 0.5
    assert scenes.coverage(own, 112) > 0.9


def test_a_narrow_emitter_on_a_wide_one_does_not_cut_it_in_two():
    wide, narrow = Emitter(0, 40, 22, "wide"), Emitter(2 * WIDTH_HZ, 200, 30)
    for window in bands.by_window(survey([wide, narrow])):
        assert sorted(round(record.bearing_deg, -1) for record in window) == [40, 200]


def test_a_hopper_has_one_bearing_and_a_tag_every_pulse():
    hops = [
        Emitter(channel * WIDTH_HZ, 250, 20, on=lambda t, n=n: t // 0.02 % 4 == n)
        for n, channel in enumerate((3, 17, 8, 21))
    ]
    tag = Emitter(-151e3, 33, 20, "tone", lambda t: (t - 0.05) % 0.23 < 0.01)
    records = survey([*hops, tag, Emitter(-50e3, 120, 40)])
    assert_each_is_found_once([*hops, tag], records)
    assert np.abs(scenes.errors_deg([r for r in records if r.offset_hz > 0], 250)).max() < 3


def test_false_alarms_count_over_the_band_and_dc_is_no_emitter():
    white = scenes.noise(random(1), (5, 3_000_001))
    samples = white[:, 1:] + np.complex64(0.6j) * white[:, :-1] + np.complex64(9 - 4j)
    records = onebit_doa.estimate(
        samples, **bands.settings(rate_hz=RATE_HZ, survey=True, false_alarm=0.2, window=256)
    )
    assert 0.1 < len(records) / 308 < 0.4
    assert sum(record.offset_hz == 0 for record in records) < 8


def test_an_emitter_beside_the_dc_spike_is_found():
    emitter = Emitter(900, 77, 5)
    samples = bands.receive([emitter], 1.01, rate_hz=RATE_HZ) + np.complex64(9 - 4j)
    records = onebit_doa.estimate(samples, **bands.settings(rate_hz=RATE_HZ, survey=True))
    assert_each_is_found_once([emitter], records)


def test_no_tone_locks_to_a_banks_clock():
    rate_hz = RATE_HZ / 38  # of a channel, so these sit at 0, a quarter and a tenth of it
    tones = [Emitter(n * rate_hz, 28, 35, "tone") for n in (-9, 4.25, 12.1)]
    records = survey(tones, shape="line")
    assert_each_is_found_once(tones, records)
    assert max(record.ci95_deg for record in records) < 1


def test_the_squelch():
    emitters = [Emitter(-50e3, 10, -3), Emitter(50e3, 200, 15)]
    assert {record.offset_hz for record in survey(emitters, min_snr_db=5)} == {50e3}
    listed = survey(emitters, min_snr_db=5, survey=False, channel_offset=[-50e3, 50e3])
    assert [(r.detected, r.snr_db is None) for r in listed] == [(False, True), (True, False)] * 5


def test_two_talkers_on_one_channel_keep_their_own_numbers():
    talkers = [
        Emitter(50e3, bearing_deg, 15, on=lambda t, n=n: (t // 0.2 % 2 == n) & (t % 0.2 > 0.01))
        for n, bearing_deg in enumerate((40, 190))
    ]
    records = survey(talkers, seconds=1.61)
    assert [record.emitter for record in records] == [0, 1] * 4
    assert [round(record.track_deg, -1) for record in records] == [40, 190] * 4


def test_a_dead_element_is_left_out_of_every_emitter():
    emitters = [Emitter(-50e3, 10, 10), Emitter(50e3, 200, 25)]
    samples = bands.receive(emitters, 1.01, rate_hz=RATE_HZ)
    samples[3] = scenes.noise(random(5), samples.shape[1])
    records = onebit_doa.estimate(samples, **bands.settings(rate_hz=RATE_HZ, survey=True))
    assert_each_is_found_once(emitters, records)
    assert scenes.share(records, "bad_channel") == 1


def test_weak_emitters_are_found_in_signs():
    snrs_db = bands.over_whole_band(np.linspace(-19, -12, 8), RATE_HZ)
    emitters = bands.scattered(snrs_db, rate_hz=RATE_HZ)
    records = survey(emitters, signs=True)
    assert_each_is_found_once(emitters, records)
    assert len(records) == 40


STRONG = [
    Emitter(channel * WIDTH_HZ, bearing_deg, bands.over_whole_band(snr_db, RATE_HZ))
    for channel, bearing_deg, snr_db in ((3, 20, 0), (-4.3, -35, -3), (15, 50, -14))
]


@pytest.mark.parametrize("shape", ["line", "circle"])
def test_the_limiters_products_are_flagged_and_the_emitters_are_not(shape, caplog):
    records = survey(STRONG, shape=shape, signs=True)
    assert_each_is_found_once(STRONG, bands.unflagged(records))
    assert len(bands.unflagged(records)) <= 15 + 2
    ghosts_at = {round(r.offset_hz / WIDTH_HZ) for r in records if "ghost" in r.flags}
    assert {-9, 10} <= ghosts_at  # −3 f₁ and 2 f₁ − f₂
    assert "saturated" not in caplog.text
    assert not any(record.flags == ["ghost"] for record in survey(STRONG, shape=shape))


def test_a_listed_channel_is_known_for_a_ghost_of_emitters_elsewhere():
    records = survey(STRONG, shape="line", signs=True, survey=False, channel_offset=-9 * WIDTH_HZ)
    assert [record.flags for record in records] == [["ghost"]] * 5


def test_a_saturated_band_is_said_to_be(caplog):
    survey([STRONG[0]._replace(snr_db=STRONG[0].snr_db + 12)], seconds=0.3, signs=True)
    assert caplog.text.count("has saturated this one-bit band") == 1


@pytest.mark.parametrize(("level", "gain"), [(0, 1), (2, 2), (10, 7)])
def test_the_products_amplitudes_are_those_of_a_real_limiter_or_adc(level, gain):
    rng, amplitudes, count = random(0), gain * np.array([1.4, 0.9, 0.4]), 1_000_000
    phases = rng.uniform(0, 2 * np.pi, (3, count))
    samples = amplitudes @ np.exp(1j * phases) + scenes.noise(rng, count)
    signs = (samples.view(float) / (level or 1e-9)).clip(-1, 1).view(complex)
    multiples = np.array(
        [[1, 0, 0], [0, 1, 0], [0, 0, 1], [-3, 0, 0], [2, -1, 0], [1, 1, -1], [3, -2, 0]]
    )
    seen = np.abs(np.exp(-1j * multiples @ phases) @ signs) / count
    limiter = intermodulation.LimiterModel(seen[:3], level)
    assert limiter.amplitudes == pytest.approx(amplitudes, rel=0.03)
    assert limiter.output_amplitudes(multiples) == pytest.approx(seen, abs=4e-3)
