"""Small scenes of `benchmarks.outdoors`: fading, receivers' faults, wide signals and tags."""

import numpy as np
import pytest

import onebit_doa
from tests import bands, outdoors, scenes, triangulation
from tests.outdoors import CIRCLE, FADING, SURVEY, WIDTH_HZ, circle
from tests.scenes import coverage, errors_deg, random, rms, share


def survey(samples, **settings):
    return onebit_doa.estimate(samples, **SURVEY | settings)


def track_errors_deg(records, truth_deg):
    return (np.array([record.track_deg for record in records]) - truth_deg + 180) % 360 - 180


@pytest.mark.parametrize(("spread_deg", "doppler_hz"), [(20, 0.5), (20, 2), (180, 2)])
def test_fading_is_covered_and_flagged_and_the_track_averages_it(spread_deg, doppler_hz):
    runs = [outdoors.fading(247, spread_deg, doppler_hz, 6, 60, seed) for seed in range(4)]
    windows = [w for run in runs for w in scenes.by_window(onebit_doa.estimate(run, **FADING))[5:]]
    assert np.mean([len(window) > 1 for window in windows]) < 0.015
    records = [strongest for strongest, *_ in windows]
    errors, misses = np.abs(errors_deg(records, 247)), np.abs(track_errors_deg(records, 247))
    assert coverage(records, 247) >= 0.9
    assert outdoors.wrong_and_unflagged(records, 247) <= 0.02
    assert np.median([record.ci95_deg for record in records]) < 2 * np.quantile(errors, 0.95)
    assert share(records, "fading") > 0.7
    assert rms(misses) < 0.8 * rms(errors)
    assert np.mean(misses <= [record.track_ci95_deg for record in records]) > 0.8


@pytest.mark.parametrize(
    "motion",
    [
        lambda t: 0 * t,
        lambda t: 8 * np.abs(t - 5.1),
        lambda t: 40.0 * (t > 5),
        lambda t: 6 * (t // 0.6),
    ],
    ids=["still", "turning", "jumping", "in steps"],
)
def test_a_clean_source_is_followed_and_keeps_its_interval(motion):
    records = onebit_doa.estimate(outdoors.fading(motion, 0, 0, 0, 60), **FADING, explain=True)
    assert share(records, "fading") == 0
    assert np.mean(["fading" in record.error_budget for record in records]) < 0.1
    misses = np.abs(track_errors_deg(records, motion(outdoors.middles_s(records))))
    assert np.mean(misses <= [record.track_ci95_deg for record in records]) > 0.8
    assert misses[-1] < 0.5


def test_a_steady_turn_in_short_windows_is_no_fading():
    scene = {"elements": 8, "sample_rate": 1e6}
    samples = onebit_doa.simulate(**scene, true_bearing=-10, sweep_rate=3.9, samples=800 * 4096)
    assert share(onebit_doa.estimate(samples, **scene, window=4096), "fading") < 0.02


def test_a_stated_site_error_widens_every_interval_and_no_track_averages_it():
    samples = outdoors.fading(40, 0, 0, 0, 20)
    plain, stated = (onebit_doa.estimate(samples, **FADING, site_error=deg) for deg in (0, 3))
    assert [r.ci95_deg for r in stated] == pytest.approx([np.hypot(r.ci95_deg, 3) for r in plain])
    assert plain[-1].track_ci95_deg < 0.6 * plain[-1].ci95_deg
    assert stated[-1].track_ci95_deg == pytest.approx(3, abs=0.05)


def test_an_element_in_a_fade_is_not_dead_until_it_stays_deaf(caplog):
    def flags_of(deaf_windows):
        gains = np.ones((5, 20, 1))
        gains[2, 3 : 3 + deaf_windows] = 0.01
        rng, shape = random(0), (5, 20 * outdoors.WINDOW)
        paths = (circle(70)[:, None, None] * gains).repeat(outdoors.WINDOW, axis=2).reshape(shape)
        samples = outdoors.received(rng, (paths, 7, scenes.waveform(rng, "fm", shape[1])))
        return [record.flags for record in onebit_doa.estimate(samples, **FADING)]

    assert flags_of(3)[2:7] == [[], *[["fading"]] * 3, []]
    assert "dead" not in caplog.text
    assert flags_of(17)[-5:] == [["bad_channel"]] * 5
    assert "channel 2 is dead" in caplog.text
    assert "shifted" not in caplog.text


def test_a_dead_first_channel_of_a_circle_may_be_a_shift(caplog):
    heard = scenes.receive(circle(70), 10, 20_000)
    samples = np.vstack([scenes.noise(random(1), (1, 20_000)), heard[:4]])
    (record,) = onebit_doa.estimate(samples, **CIRCLE)
    assert record.bearing_deg == pytest.approx(70 + 72, abs=1)
    assert "shifted along by one would look the same, and turn every bearing by 72°" in caplog.text


def test_a_fading_carrier_is_one_emitter_and_one_event_that_is_sharper_than_its_windows():
    rng = random(2)
    gains = outdoors.fading_gains(rng, 120, 60, 2, 6, np.arange(12_000) / 2000)
    source = outdoors.signal(rng, "voice", 6, 52e3).astype(np.complex64)
    samples = outdoors.received(rng, (gains.repeat(125, axis=1), 5, source))
    records, (event,) = outdoors.events_of(samples, **SURVEY, false_alarm=1e-6)
    assert {record.emitter for record in records} == {0}
    assert "fading" in event.flags
    assert (
        abs(event.bearing_deg - 120)
        < event.ci95_deg
        < 0.8 * np.median([r.ci95_deg for r in records])
    )


def test_fading_widens_the_elevations_interval_too():
    samples = outdoors.fading(247, 20, 2, 6, 20)
    records = onebit_doa.estimate(samples, **FADING, elevation=(0, 90), explain=True)
    faded = [record for record in records if "fading" in record.error_budget]
    assert len(faded) > 5
    assert all(r.elevation_ci95_deg >= r.error_budget["fading"] for r in faded)


def test_a_new_source_beside_a_fading_one_may_be_its_echo_at_first():
    samples, late = outdoors.fading(100, 20, 2, 12, 24, kind="gaussian"), 18 * outdoors.WINDOW
    second = scenes.noise(random(7), samples.shape[1] - late)
    samples[:, late:] += 3 * circle(230)[:, None] * second
    records = onebit_doa.estimate(samples, **FADING, sources="auto")
    first, *_, last = [r for r in records if r.sample >= late and abs(r.bearing_deg - 230) < 20]
    assert "fading" in first.flags
    assert first.ci95_deg > 100 > last.ci95_deg


def test_a_jump_amid_fading_begins_another_event():
    samples = outdoors.fading(lambda t: 100 + 70.0 * (t > 6), 20, 2, 6, 60)
    _, events = outdoors.events_of(samples, **FADING)
    assert [event.bearing_deg for event in events] == pytest.approx([100, 170], abs=5)


def test_two_tags_by_turns_in_one_channel_are_not_one_that_fades():
    rng = random(0)
    tags = [
        (circle(deg), 10, outdoors.tag(rng, 12, outdoors.RATE_HZ, 1170 + 9 * deg, 0.02, period_s))
        for deg, period_s in ((70, 1.13), (120, 1.5))
    ]
    samples = outdoors.received(rng, *tags)[:, 8000:]
    records, events = outdoors.events_of(samples, **FADING, channel_bandwidth=12_500)
    assert share(records, "fading") == 0
    assert {round(event.bearing_deg, -1) for event in events if not event.flags} == {70, 120}


def test_a_drive_through_fading_counts_only_independent_fades():
    drives = [outdoors.drive(20, 0.5, 100, seed) for seed in range(8)]
    fixes = [(triangulation.fixes_of(records)[0], emitter) for records, emitter in drives]
    assert sum(triangulation.holds(*each) for each in fixes) >= 6
    assert np.median([fix.minor95_m for fix, _ in fixes]) < 60


def test_the_synthetic_source_fades():
    scene = {
        "fading": 3,
        "true_snr_db": 10,
        "sample_rate": "16k",
        "window": "200ms",
        "duration": 12,
    }
    records = list(onebit_doa.stream("synthetic", realtime=False, **scene))[5:]
    assert rms(errors_deg(records, 20)) > 1
    assert min(coverage(records, 20), share(records, "fading")) > 0.85


def voice(rng, bearing_deg, power_db, offset_hz, seconds=0.65):
    return circle(bearing_deg), power_db, outdoors.signal(rng, "voice", seconds, offset_hz)


def heard(records):
    """Gives the offset in kHz and the rough bearing of each real emitter."""
    return {(r.offset_hz / 1e3, round(r.bearing_deg, -1)) for r in bands.unflagged(records)}


def test_a_mixers_image_is_a_ghost_and_a_real_emitter_in_its_place_is_none():
    rng = random(0)
    strong = voice(rng, 60, 35, 50e3)
    records = survey(outdoors.imbalanced(outdoors.received(rng, strong), [0.1], [1]))
    assert heard(records) == {(50, 60)}
    assert [r.offset_hz for r in records if "ghost" in r.flags] == [-50e3] * 3
    both = outdoors.received(rng, strong, voice(rng, 150, 0, -50e3))
    assert heard(survey(both)) == {(50, 60), (-50, 150)}


def test_removing_dc_leaves_nothing_of_a_strong_emitter_there():
    rng = random(0)
    samples = outdoors.received(rng, voice(rng, 60, 50, 50e3)) + np.complex64(30 - 20j)
    assert [record.offset_hz for record in survey(samples)] == [50e3] * 3


@pytest.mark.parametrize("is_float", [False, True])
def test_clipping_is_flagged_and_its_products_are_ghosts(is_float, caplog):
    rng = random(0)
    samples = outdoors.received(rng, voice(rng, 60, 33, 25e3), voice(rng, 200, 30, -37.5e3))
    assert share(survey(outdoors.in_8_bits(samples)), "clipped") == 0
    assert "clipping" not in caplog.text
    clipped = outdoors.in_8_bits(3 * samples)
    records = survey((clipped @ [0.013, 0.013j]) if is_float else clipped)
    assert heard(records) == {(25, 60), (-37.5, 200)}
    assert len(records) > 20
    assert share(records, "clipped") == 1
    assert caplog.text.count("lower the radio's gain") == 1


@pytest.mark.parametrize("channels", [{}, {"survey": False, "channel_offset": 25e3}], ids=str)
def test_only_windows_that_clip_are_flagged_whatever_the_chunks(channels, tmp_path):
    rng = random(0)
    samples = outdoors.received(rng, voice(rng, 60, 33, 25e3, 1.05))
    samples[:, 110_000:130_000] *= 4
    samples, settings = outdoors.in_8_bits(samples) @ [1, 1j], SURVEY | channels
    records = onebit_doa.estimate(samples, **settings)
    assert ["clipped" in r.flags for r in bands.unflagged(records)] == [
        False,
        False,
        True,
        False,
        False,
    ]
    chunks = np.array_split(samples, 37, axis=1)
    assert list(onebit_doa.stream(chunks, **settings, record=tmp_path / "x.1bit")) == records
    assert list(onebit_doa.stream(tmp_path / "x.1bit")) == records


def test_short_windows_keep_the_false_alarm_rate_or_are_refused():
    samples = scenes.noise(random(0), (5, 500_000))
    assert len(survey(samples, channel_bandwidth=500, window=13)) <= 1
    with pytest.raises(onebit_doa.InputError, match="lengthen `window` to 12"):
        survey(samples, channel_bandwidth=500, window=8)


def test_a_wide_signal_through_echoes_is_one_emitter_and_pooling_averages_them():
    rng = random(0)
    source = outdoors.signal(rng, "wide", 0.65, width_hz=175e3)
    late = (circle(190), 10, np.roll(source, 3)), (circle(20), 8, np.roll(source, 7))
    samples = outdoors.received(rng, (circle(110), 15, source), *late)
    records = survey(samples)
    assert [record.bandwidth_hz for record in records] == pytest.approx([175e3] * 3, abs=WIDTH_HZ)
    assert coverage(records, 110) == 1
    assert [record.power_db for record in records] == pytest.approx([16.8] * 3, abs=1)
    apart = survey(samples, survey=False, channel_offset=WIDTH_HZ * np.arange(-6, 7))
    assert rms(errors_deg(records, 110)) < rms(errors_deg(apart, 110)) / 3


@pytest.mark.parametrize("kind", ["chirp 7", "chirp 12"])
def test_a_lora_chirp_is_one_emitter(kind):
    rng = random(0)
    records = survey(outdoors.received(rng, (circle(300), 15, outdoors.signal(rng, kind, 0.65))))
    assert [record.bandwidth_hz for record in records] == pytest.approx([125e3] * 3, abs=WIDTH_HZ)
    assert [record.power_db for record in records] == pytest.approx([15] * 3, abs=1)
    assert np.abs(errors_deg(records, 300)).max() < 1


def test_neighbours_near_a_lines_endfire_stay_apart():
    rng, truths = random(0), {50e3: 74, 62.5e3: 87}
    paths = [
        (scenes.line(5, b), 5, outdoors.signal(rng, "voice", 0.65, f)) for f, b in truths.items()
    ]
    records = survey(outdoors.received(rng, *paths), array="ula", radius=None)
    assert [record.offset_hz for record in records] == [*truths] * 3
    assert all(abs(r.bearing_deg - truths[r.offset_hz]) < 2 * r.ci95_deg for r in records)


def test_an_emitter_between_two_others_is_no_mixture_of_them():
    rng, truths = random(0), {25: 100, 37.5: 110, 50: 120}
    paths = [voice(rng, b, 7 - (b == 110), 1e3 * khz) for khz, b in truths.items()]
    records = survey(outdoors.received(rng, *paths))
    assert heard(records) == set(truths.items())
    assert len(records) == 9


def test_speech_in_a_room_is_found_about_as_well_as_by_steered_power():
    rng = random(0)
    samples = outdoors.in_a_room(rng, outdoors.speech(rng, 4.1), 215)
    windows = bands.by_window(onebit_doa.estimate(samples, **outdoors.ROOM))
    loudest = [max(window, key=lambda record: record.power_db) for window in windows]
    assert abs(outdoors.steered_power_deg(samples) - 215) < 4
    assert rms(errors_deg(loudest, 215)) < 4
    assert min(record.bandwidth_hz for record in loudest) >= 750


def test_a_survey_leaves_out_what_is_beyond_its_sector():
    rng = random(0)
    samples = outdoors.received(rng, voice(rng, 200, 0, 50e3), voice(rng, 40, 0, -25e3))
    assert heard(survey(samples, sector=(0, 90))) == {(-25, 40)}
    assert heard(survey(samples, sector=(100, 10))) == {(50, 200)}


def tag(snr_db, seconds=12, length_s=0.02):
    """One on the circle at 70°, in noise of unit power at 16 kS/s."""
    rng = random(0)
    source = outdoors.tag(rng, seconds, outdoors.RATE_HZ, 1170, length_s, period_s=1.04)
    return outdoors.received(rng, (circle(70), snr_db, source))


def test_weak_pulses_are_found_and_make_one_event_with_their_period():
    settings = FADING | {"window": "1s"}
    assert not any(record.detected for record in onebit_doa.estimate(tag(-12), **settings))
    records, (event,) = outdoors.events_of(tag(-12), **settings, pulse="20ms")
    found = [record for record in records if record.detected]
    assert len(found) >= 11
    assert coverage(found, 70) > 0.8
    assert np.median([record.snr_db for record in found]) == pytest.approx(-12, abs=1.5)
    assert event.period_s == pytest.approx(1.04, abs=0.002)
    always = onebit_doa.estimate(tag(-12), **settings, pulse="20ms", false_alarm=1)
    assert np.median(np.abs(errors_deg(always, 70))) < 6


def test_looking_for_pulses_keeps_the_false_alarm_rate_beside_spurs_and_offsets():
    spurs = 0.3 * np.exp(2j * np.pi * np.outer(np.linspace(0.1, 0.3, 5), np.arange(1_000_000)))
    samples = scenes.noise(random(0), (5, 1_000_000), 2) + spurs + 0.4
    records = onebit_doa.estimate(samples, **FADING, pulse="20ms", false_alarm=0.05)
    assert np.mean([record.detected for record in records]) < 0.09


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"channel_bandwidth": 500}, "at 5k or more"),
        ({"window": "50ms"}, "lengthen `window`"),
        ({"window": "10s"}, "shorten `window`"),
    ],
)
def test_a_pulse_that_cannot_be_looked_for_is_refused(settings, remedy):
    with pytest.raises(onebit_doa.InputError, match=remedy):
        onebit_doa.estimate(tag(0, 1), **FADING | settings, pulse="20ms")


@pytest.mark.parametrize("channels", [{"channel_offset": 1000}, {"survey": True}], ids=str)
@pytest.mark.parametrize("snr_db", [10, 25, 40])
def test_a_tags_power_is_that_while_it_is_on(snr_db, channels):
    settings = FADING | {"window": "200ms", "channel_bandwidth": 12_500} | channels
    records, (event,) = outdoors.events_of(tag(snr_db, 5, 0.01), **settings, false_alarm=1e-6)
    assert [r.power_db for r in records if r.detected] == pytest.approx([snr_db] * 5, abs=1)
    assert (event.peak_power_db, event.period_s) == pytest.approx((snr_db, 1.04), rel=0.03)


def test_power_is_the_same_on_the_edge_between_channels_and_signs_have_none():
    rng = random(0)
    samples = outdoors.received(rng, voice(rng, 60, -3, 50e3), voice(rng, 200, -3, -31.25e3))
    assert [record.power_db for record in survey(samples)] == pytest.approx([-3] * 6, abs=1)
    assert {record.power_db for record in survey(bands.signs(samples))} == {None}
