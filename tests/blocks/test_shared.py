"""Who is who on a shared channel, with default settings. `benchmarks/shared.py` has many seeds."""

import numpy as np
import pytest

import onebit_doa
from tests import outdoors, scenes, talkers
from tests.scenes import errors_deg, random
from tests.talkers import SURVEY, emissions_of

CHANNEL_RATE_HZ = talkers.RATE_HZ / 6
LISTED = talkers.RADIO | {"channel_offset": 25e3}


@pytest.mark.parametrize(
    ("bearings_deg", "snrs_db", "gap_s", "settings"),
    [
        ((75, 90), (18, 12), 0.12, SURVEY),
        ((300, 40, 170), (25, 18, 10), 0.05, SURVEY),
        ((200, 230), (15, 15), 0.12, LISTED),  # in windows of a second
    ],
)
def test_quick_replies_are_emissions_of_their_own(bearings_deg, snrs_db, gap_s, settings):
    samples, overs = talkers.conversation(random(1), bearings_deg, snrs_db, gap_s)
    _, emissions = emissions_of(samples, **settings)
    assert max(talkers.timing_errors_s(emissions, overs, bearings_deg, CHANNEL_RATE_HZ)) < 0.1
    truths_deg = [bearings_deg[talker] for talker, *_ in overs]
    assert np.abs(errors_deg(emissions, truths_deg)).max() < 0.5


def test_an_interferer_under_another_has_its_own_times():
    rng, t = random(0), talkers.times_s(4)
    first = 140, 24, talkers.on_in(t, (0.3, 3.5)) * talkers.voice(rng, t, 25e3)
    second = 215, 19, talkers.on_in(t, (1.3, 2.7)) * talkers.voice(rng, t, 25e3)
    _, emissions = emissions_of(talkers.heard(rng, first, second), **SURVEY)
    overs = [(0, 0.3, 3.5), (1, 1.3, 2.7)]
    assert max(talkers.timing_errors_s(emissions, overs, (140, 215), CHANNEL_RATE_HZ)) < 0.1
    assert np.abs(errors_deg(emissions, [140, 215])).max() < 1.5


@pytest.mark.parametrize("sources", ["auto", 1])
def test_radios_in_time_slots_are_never_blended(sources):
    samples = talkers.slots(random(0), (33, 43), (22, 16), 0.03)
    records, emissions = emissions_of(samples, **SURVEY, sources=sources)
    assert np.minimum(*(np.abs(errors_deg(records, deg)) for deg in (33, 43))).max() < 1
    if sources == "auto":
        emissions.sort(key=lambda each: each.bearing_deg)
        assert [round(each.bearing_deg) for each in emissions] == [33, 43]
        assert [each.period_s for each in emissions] == pytest.approx([0.06, 0.06], abs=1e-3)
        powers_db = [each.peak_power_db + 10 * np.log10(8) for each in emissions]
        assert powers_db == pytest.approx([22, 16], abs=1)


@pytest.mark.parametrize(("snrs_db", "least_share"), [((24, 17), 0.9), ((20, 10), 0.7)])
@pytest.mark.parametrize("apart_deg", [30, 75, 160])
def test_weak_fm_is_found_under_strong(snrs_db, least_share, apart_deg):
    found = []
    for seed, deg in enumerate(range(0, 72, 9)):
        steerings = outdoors.circle([deg, deg + apart_deg])
        samples = scenes.together(steerings, snrs_db, 4 * outdoors.WINDOW, seed, "fm")
        records = scenes.nearest(onebit_doa.estimate(samples, **outdoors.FADING), deg + apart_deg)
        found += list(np.abs(errors_deg(records, deg + apart_deg)) < 12)
    assert np.mean(found) >= least_share


@pytest.mark.parametrize(("spread_deg", "doppler_hz"), [(20, 2), (60, 5), (180, 10)])
def test_fading_makes_no_second_emitter(spread_deg, doppler_hz):
    samples = outdoors.fading(100, spread_deg, doppler_hz, 4, 150)
    records, emissions = emissions_of(samples, **outdoors.FADING)
    assert scenes.counted(records, 2) < 0.025
    assert len(emissions) == 1


def test_talkers_keep_their_numbers_on_unequal_cables(caplog):
    rng, bearings_deg = random(2), (10, 100, 235)
    samples, overs = talkers.conversation(rng, bearings_deg, (18, 18, 18), 0.3)
    _, emissions = emissions_of(talkers.through_cables(rng, samples), **SURVEY)
    assert max(talkers.timing_errors_s(emissions, overs, bearings_deg, CHANNEL_RATE_HZ)) < 0.1
    assert "calibrat" in caplog.messages[0]


@pytest.mark.parametrize("on_s", [0.08, 1])
def test_wide_fsk_is_one_emitter(on_s):
    samples = talkers.wide_fsk(random(0), 250, 22, 90e3, on_s)
    _, emissions = emissions_of(samples, **SURVEY | {"sample_rate": 250e3})
    assert {each.emitter_id for each in emissions} == {1}
    assert all(90e3 < each.bandwidth_hz < 130e3 for each in emissions)


def test_two_that_share_only_a_direction_stay_two():
    rng, t = random(0), talkers.times_s(3)
    always = 80, 20, talkers.voice(rng, t, -25e3)
    later = 80, 20, talkers.on_in(t, (1.1, 4)) * talkers.voice(rng, t, 25e3)
    _, emissions = emissions_of(talkers.heard(rng, always, later), **SURVEY)
    assert [(e.offset_hz, e.bandwidth_hz) for e in emissions] == [(-25e3, 12.5e3), (25e3, 12.5e3)]


def test_a_strong_transmitters_noise_hides_no_neighbour():
    samples = talkers.beside_a_noisy_one(random(0), (190, 230, 20), 8, 5)
    _, emissions = emissions_of(samples, **SURVEY)
    found = {(round(e.bearing_deg / 10) * 10, e.offset_hz, e.windows > 17) for e in emissions}
    assert found == {(190, 12.5e3, False), (230, -25e3, True), (20, 37.5e3, True)}
    assert len(emissions) == 3


@pytest.mark.parametrize("stale_s", [0.01, 0.08, 0.3])
def test_stale_samples_make_no_emitter(stale_s, tmp_path):
    path = talkers.with_stale_samples(random(0), tmp_path / "x", stale_s)
    assert talkers.frequencies_in(path) == {25, 987.5}


@pytest.mark.parametrize("is_heard_first", [False, True])
def test_an_alias_from_beyond_the_edge_makes_no_emitter(is_heard_first, tmp_path):
    path = talkers.with_an_edge_alias(random(0), tmp_path / "x", is_heard_first)
    assert talkers.frequencies_in(path) == {62.5}


@pytest.mark.parametrize(("bearing_deg", "lowest_hz"), [(60, 100), (-35, 3000)])
def test_a_wide_source_on_a_wide_line_has_one_bearing(bearing_deg, lowest_hz):
    samples = talkers.on_a_wide_line(random(0), bearing_deg, lowest_hz)
    records = onebit_doa.estimate(samples, **talkers.MICROPHONES)
    assert [(r.emitter_id, round(r.bearing_deg), r.flags) for r in records] == [
        (1, bearing_deg, [])
    ] * 3


def test_a_coded_tag_is_one_emission_with_the_period_of_its_bursts():
    _, (emission,) = emissions_of(talkers.coded_tag(random(0), 310, 15, 5.3), **SURVEY)
    assert emission.period_s == pytest.approx(5.3, abs=0.01)


def test_a_surveys_window_is_a_time():
    for width_hz in (6.25e3, 25e3):
        settings = SURVEY | {"channel_bandwidth": width_hz}
        rng = random(0)
        samples = talkers.heard(rng, (5, 20, talkers.voice(rng, talkers.times_s(1.1), 25e3)))
        assert len({record.sample for record in onebit_doa.estimate(samples, **settings)}) == 5


def test_an_even_slope_of_the_gains_may_be_a_near_echo():
    steering = scenes.line(4, 10) + 0.6j * np.exp(0.8j) * scenes.line(4, 22)
    records = scenes.bearings(scenes.receive(steering, 0, 40 * 4096), 4096)
    assert abs(errors_deg(records, 10).mean()) > 1
    assert scenes.coverage(records, 10) > 0.85


def test_two_strong_carriers_keep_their_difference_in_power():
    rng, t = random(0), talkers.times_s(3)
    arrivals = [(deg, db, talkers.voice(rng, t, 25e3)) for deg, db in ((318, 22), (11, 18))]
    records = onebit_doa.estimate(talkers.heard(rng, *arrivals), **LISTED, window="200ms")
    differences_db = [one.power_db - other.power_db for one, other in scenes.by_window(records)]
    assert differences_db == pytest.approx([4] * 14, abs=0.7)


def odd_channel(rng):
    """Gives samples and settings: a few keyed talkers on any array, perhaps with a dead element."""
    elements, window = int(rng.choice([2, 3, 4, 5, 8, 17])), int(rng.choice([256, 700, 1100, 4000]))
    count = 3 * window
    samples = scenes.noise(rng, (elements, count)) * rng.choice([0, 1, 1, 1])
    for _ in range(rng.integers(1, 5)):
        steering = scenes.circle(elements, rng.uniform(0, 360), 0.4)
        steering = steering * np.exp(rng.choice([0, 0, 0.5]) * scenes.noise(rng, elements))
        on = scenes.chips(
            int(rng.integers(20, 2 * window)), rng.random(), count, int(rng.integers(99))
        )
        source = scenes.waveform(rng, rng.choice(["gaussian", "tone", "fm", "qpsk"]), count) * on
        samples = samples + np.outer(steering, source) * 10 ** rng.uniform(-0.5, 2)
    samples[0] *= rng.choice([0, 1, 1, 1, 1])
    settings = {
        "window": window,
        "hop": int(rng.choice([window, window // 3])),
        "sources": ("auto", "auto", 1, 2)[rng.integers(4 if elements > 2 else 3)],
    }
    settings |= {"radius": 0.4} if elements > 2 else {}
    settings |= (
        {},
        {"sample_rate": 16e3},
        {"sample_rate": 16e3, "channel_bandwidth": 8e3, "channel_offset": 1e3},
    )[rng.integers(3)]
    return (samples + 1e-9 * scenes.noise(rng, samples.shape)).astype(np.complex64), settings


@pytest.mark.parametrize("seed", range(3))
def test_any_mixture_of_talkers_gives_finite_records_in_any_chunks(seed):
    rng = random(seed)
    for _ in range(15):
        samples, settings = odd_channel(rng)
        records = onebit_doa.estimate(samples, **settings)
        assert all(0 < r.ci95_deg <= 180 and np.isfinite(r.snr_db) for r in records if r.detected)
        assert list(onebit_doa.stream(np.array_split(samples, 7, axis=1), **settings)) == records


def test_a_rooms_reflections_are_no_talkers():
    rng = random(0)
    records = onebit_doa.estimate(
        outdoors.in_a_room(rng, outdoors.speech(rng, 4.2), 130), **outdoors.ROOM
    )
    assert scenes.counted(records, 1) == scenes.coverage(records, 130) == 1
