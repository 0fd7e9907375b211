"""Several sources in one channel."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import onebit_doa
from blocks.core.layout import Layout
from blocks.estimation.plain import several
from blocks.estimation.selection import selector
from pipeline.plots.emitters import draw_emitters
from tests import bands, scenes
from tests.scenes import circle, line
from tests.streams import stream_of

WINDOW, CIRCLE = 4096, Layout("uca", 0.4)


def counted(steerings, snrs_db, kind="gaussian", windows=100, **analysis):
    samples = scenes.together(steerings, snrs_db, WINDOW * windows, kind=kind)
    return scenes.bearings(samples, WINDOW, **({"sources": "auto"} | analysis))


def on_a_line(unknowns, elements=4):
    """Bearings in radians, and then amplitudes."""
    bearings, amplitudes = np.split(unknowns, 2)
    return np.array(
        [a * line(elements, np.degrees(b)) for a, b in zip(amplitudes, bearings, strict=True)]
    )


@pytest.mark.parametrize("snr_db", [-5, 5, 20])
def test_the_bound_is_the_papers(snr_db):
    unknowns = np.r_[np.radians([10, 35]), 10 ** (snr_db / 20), 10 ** (snr_db / 20 - 0.15)]
    plain_deg = np.degrees(np.sqrt(several.pcrlb(on_a_line, unknowns, 1000)[:2]))
    bounds = onebit_doa.bound(4, [10, 35], [snr_db, snr_db - 3], 1000, sources=2)
    assert [bound.pcrlb_deg for bound in bounds] == pytest.approx(plain_deg, rel=1e-3)
    assert all(bound.loss_db < -1 for bound in bounds)


def test_the_estimate_is_the_root_of_the_papers_equation():
    samples = scenes.together([line(4, 10), line(4, 40)], [3, 0], 1 << 16)
    z = np.where(np.vstack([samples.real, samples.imag]) >= 0, 1.0, -1.0)
    root = several.cmle(z, on_a_line, np.r_[np.radians([10, 40]), 1.4, 1])
    records = onebit_doa.estimate(samples, window="all", sources=2, signal="gaussian")
    for record, bearing_deg in zip(records, np.degrees(root[:2]), strict=True):
        assert abs(record.bearing_deg - bearing_deg) < 0.3 * record.pcrlb_deg


@pytest.mark.parametrize(
    ("truths", "snrs_db", "kind", "layout"),
    [
        ([10, 14], [0, 0], "gaussian", None),
        ([20, 70, 200], [5, 5, 5], "gaussian", CIRCLE),
        ([-20, 15], [10, 0], "fm", None),
        ([40, 130], [20, 10], "fm", CIRCLE),
        ([40, 130], [10, 4], "qpsk", CIRCLE),
    ],
)
def test_sources_are_counted_and_covered(truths, snrs_db, kind, layout):
    steerings = [circle(5, truth, 0.4) if layout else line(8, truth) for truth in truths]
    records = counted(steerings, snrs_db, kind, layout=layout)
    assert scenes.counted(records, len(truths)) >= 0.9
    for truth, snr_db in zip(truths, snrs_db, strict=True):
        own = scenes.nearest(records, truth)
        assert scenes.coverage(own, truth) > 0.86
        assert np.median([record.ci95_deg for record in own]) < 3
        assert np.median([record.snr_db for record in own]) == pytest.approx(snr_db, abs=1.5)
    for window in scenes.by_window(records):
        assert window == sorted(window, key=lambda record: -record.snr_db)


def test_a_records_bound_is_that_of_both_sources():
    records = counted([line(8, 10), line(8, 14)], [0, 0], windows=30)
    assert np.median([record.pcrlb_deg for record in records]) == pytest.approx(0.33, abs=0.03)


def test_one_fewer_than_the_elements():
    truths = range(-54, 55, 18)  # they leave the beam flat
    records = counted([line(8, truth) for truth in truths], [5] * 7, windows=10, sources=7)
    assert scenes.counted(records, 7) >= 0.8
    assert np.median(np.abs(scenes.errors_deg(scenes.nearest(records, 36), 36))) < 0.5


@pytest.mark.parametrize("name", scenes.SCENARIOS)
def test_one_source_stays_one(name):
    windows = []
    for elements, snr_db in ((3, 5), (5, 10), (8, 20)):
        samples = scenes.scenario(name, elements, 23, snr_db, WINDOW * 20)
        windows += scenes.by_window(scenes.bearings(samples, WINDOW, sources="auto"))
    assert sum(len(window) != 1 for window in windows) <= 1


def test_a_lone_source_has_the_bearing_that_it_has_by_default():
    samples = scenes.receive(line(6, 23), 5, WINDOW * 10, kind="fm")
    default, auto = (scenes.bearings(samples, WINDOW, sources=each) for each in (1, "auto"))
    assert [record.bearing_deg for record in auto] == [record.bearing_deg for record in default]


def test_keying_makes_no_second_source_and_hides_none():
    on = scenes.chips(8, 0.3, WINDOW * 20)
    keyed = scenes.bearings(scenes.keyed(line(8, 23), 15, on), WINDOW, sources="auto")
    assert scenes.counted(keyed, 1) >= 0.95
    turns = scenes.chips(300, 0.5, WINDOW * 20)
    both = scenes.keyed(line(8, 23), 13, turns) + scenes.keyed(line(8, -40), 13, ~turns, 5)
    records = scenes.bearings(both, WINDOW, sources="auto")
    assert scenes.counted(records, 2) >= 0.9
    assert np.median(np.abs(scenes.errors_deg(scenes.nearest(records, -40), -40))) < 0.2


def test_an_extra_source_comes_at_about_the_rate_that_is_set_for_it(monkeypatch):
    monkeypatch.setattr(selector, "_FALSE_SOURCES_SHARE", 1.0)
    records = counted([circle(5, 23, 0.4)], [0], windows=500, layout=CIRCLE, false_alarm=0.1)
    assert 0.02 < scenes.counted(records, 2) < 0.13


@pytest.mark.parametrize(("second", "sources"), [(12, "auto"), (11, 2), (10.3, 2)])
def test_sources_that_cannot_be_told_apart_are_one_record_that_covers_both(second, sources):
    records = counted([line(8, 10), line(8, second)], [0, 0], windows=50, sources=sources)
    assert scenes.counted(records, 1) > 0.85
    assert scenes.share(records, "ambiguous") > 0.85
    assert min(scenes.coverage(scenes.nearest(records, t), t) for t in (10, second)) > 0.85


@pytest.mark.parametrize("sources", [2, "auto"])
@pytest.mark.parametrize(("gain", "kind"), [(0.5, "gaussian"), (0.9j, "fm"), (-0.7, "qpsk")])
def test_an_echo_is_one_flagged_record(gain, kind, sources):
    records = counted([line(8, 23) + gain * line(8, -30)], [10], kind, 10, sources=sources)
    assert scenes.counted(records, 1) == scenes.share(records, "poor_fit") == 1
    assert scenes.coverage(records, 23) == 1


@pytest.mark.parametrize(
    ("echo", "option"),
    [
        (0.7 * circle(5, 60, 0.425), {"sources": 1, "elevation_deg": (0, 90)}),
        (0.5 * np.exp(1.47j) * circle(5, 215, 0.425), {}),
    ],
)
def test_an_echo_that_only_tilts_the_wavefront_shows_in_the_gains(echo, option):
    heard = circle(5, 20, 0.425) + echo
    records = counted([heard], [3], windows=40, layout=Layout("uca", 0.425), **option)
    assert np.abs(scenes.errors_deg(records, 20)).min() > 5
    assert min(scenes.share(records, "poor_fit"), scenes.coverage(records, 20)) > 0.85


def test_uneven_gains_are_no_echo():
    heard = circle(5, 20, 0.4) * 10 ** (np.array([2, -1, 0, 1.5, -2.5]) / 20)
    records = counted([heard], [0], windows=20, layout=CIRCLE)
    assert scenes.share(records, "poor_fit") < 0.15


def test_a_miscalibrated_array_invents_no_source():
    errors = np.exp(1j * np.array([0.1, -0.15, 0.05, 0.2, -0.1, 0, 0.12, -0.08]))
    records = counted([line(8, 23) * errors, line(8, -40) * errors], [5, 5], windows=20)
    assert scenes.counted(records, 2) == scenes.share(records, "poor_fit") == 1
    assert scenes.coverage(scenes.nearest(records, -40), -40) == 1


def test_a_source_outside_the_sector_is_fitted_and_left_out():
    records = counted([line(8, -40), line(8, 5)], [5, 0], windows=20, sector_deg=(0, 60))
    assert scenes.counted(records, 1) >= 0.95
    assert scenes.rms(scenes.errors_deg(scenes.nearest(records, 5), 5)) < 0.2


def test_tracks_keep_their_numbers_through_a_crossing_and_a_fade():
    count = WINDOW * 120
    moving_deg = np.linspace(-20, 40, count)
    moving = np.exp(-1j * np.pi * np.outer(np.arange(8), np.sin(np.radians(moving_deg))))
    fading = line(8, 10)[:, None] * (np.abs(np.arange(count) // WINDOW - 100) > 5)
    samples = scenes.together([moving, fading], [0, 0], count)
    records = onebit_doa.estimate(samples, window=WINDOW, sources="auto")
    apart = [r for r in records if abs(moving_deg[r.sample] - 10) > 6]
    still = {r.emitter for r in apart if abs(r.bearing_deg - 10) < 1}
    others = {r.emitter for r in apart if abs(r.bearing_deg - moving_deg[r.sample]) < 1}
    assert len(still) == len(others) == 1
    assert still != others
    crossing = [r for r in records if abs(moving_deg[r.sample + WINDOW // 2] - 10) < 1]
    assert scenes.coverage(crossing, 10) >= 0.75

    draw_emitters(figure := Figure(), records, stream_of(0, 8))
    tracks = [each.get_ydata() for each in figure.axes[0].lines if each.get_linestyle() == "-"]
    ends_deg = sorted([track[0], track[-1]] for track in tracks[:2])
    assert np.abs(np.subtract(ends_deg, [[-20, 40], [10, 10]])).max() < 2


def test_each_channel_of_a_survey_may_hold_two():
    emitters = [
        bands.Emitter(25e3, 40, 12),
        bands.Emitter(25e3, 200, 8),
        bands.Emitter(-37.5e3, 100, 15),
        bands.Emitter(-50e3, 300, 15),
    ]
    samples = bands.receive(emitters, 0.65, rate_hz=200e3)
    settings = bands.settings(rate_hz=200e3, survey=True, sources="auto")
    windows = scenes.by_window(onebit_doa.estimate(samples, **settings))
    assert len(windows) == 3
    for window in windows:
        found = sorted((record.bearing_deg, record.offset_hz) for record in window)
        truths = sorted((each.bearing_deg, each.offset_hz) for each in emitters)
        assert (np.abs(np.subtract(found, truths)) < [4, 7e3]).all()
    assert len({record.emitter for window in windows for record in window}) == 4


def test_the_default_hints_at_what_would_explain_a_poor_fit(caplog):
    def hint(samples, **array):
        caplog.clear()
        (record,) = onebit_doa.estimate(samples, **array)
        assert "poor_fit" in record.flags
        return caplog.text

    two = scenes.together([line(8, 10), line(8, 14)], [0, 0], 16384)
    assert "drop `sources=1`" in hint(two, sources=1)
    cables = np.exp(1j * np.array([0, 2.1, -0.9, 0.4, -2.6]))
    assert "calibrat" in hint(scenes.receive(circle(5, 70, 0.35) * cables, 10, 16384), radius=0.35)
    high = scenes.towards(scenes.ring(5, 0.35), 70, 45)
    assert '`elevation="0:90"`' in hint(scenes.receive(high, 10, 16384), radius=0.35)
    echo = circle(5, 70, 0.35) + 0.5j * circle(5, 200, 0.35)
    assert not hint(scenes.receive(echo, 10, 16384), radius=0.35)
