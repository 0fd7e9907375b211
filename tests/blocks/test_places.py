"""Azimuths, a moving station, and fixes."""

import numpy as np
import pytest

import onebit_doa
from blocks.core.analysis import Analysis
from blocks.core.layout import Layout
from blocks.core.site import Site, Waypoint
from blocks.emitters import Emitters
from blocks.places import locator as locating
from blocks.places.geodesy import around, frames_at, seen_from
from blocks.places.observations import OBSERVATION
from tests import scenes, triangulation
from tests.detections import detection, window
from tests.streams import stream_of
from tests.triangulation import away, fixes_of, holds, records

HERE = 48.5, -2.25
WEST, EAST, SOUTH = (away(HERE, azimuth, 8e3) for azimuth in (240, 130, 180))


def test_a_heading_gives_the_azimuth_and_leaves_the_bearing():
    samples = scenes.receive(scenes.line(4, 17.7), 10, 16384)
    (plain,) = onebit_doa.estimate(samples)
    site = {"heading": 120, "latitude": 48.5, "longitude": -2.25, "frequency": 433e6}
    (record,) = onebit_doa.estimate(samples, **site)
    assert (record.bearing_deg, record.ci95_deg) == (plain.bearing_deg, plain.ci95_deg)
    assert (record.azimuth_deg, record.mirror_azimuth_deg) == pytest.approx((137.7, 282.3), abs=0.2)
    assert record.azimuth_ci95_deg == pytest.approx(np.hypot(2, plain.ci95_deg))
    assert (record.station, record.longitude, record.frequency_hz) == ("onebit-doa", -2.25, 433e6)
    assert (plain.azimuth_deg, plain.station) == (None, None)


def test_the_old_example_settings_are_no_place(caplog):
    samples = scenes.receive(scenes.line(4, 17.7), 10, 999)
    (record,) = onebit_doa.estimate(samples, latitude=0, longitude=0, heading=0)
    assert (record.azimuth_deg, record.latitude) == (None, None)
    assert "all 0" in caplog.text


def driven(heading_at, reported, seconds=12, error_deg=1.0, sources=1):
    """Ten windows a second of an emitter due east, with reports that come 0.3 s late."""
    analysis, site = Analysis(100, 100, sources=sources), Site(heading_deg=90, moves=True)
    poses = [
        Waypoint(
            second * 10**9,
            (48.5, (179.9995 + 1e-4 * second + 180) % 360 - 180),
            heading_at(second) % 360,
            error_deg,
        )
        for second in reported
    ]
    tracker, out = Emitters(), []
    for n in range(10 * seconds):
        route = tuple(pose for pose in poses if pose.unix_ns < (n - 2) * 10**8)[-2:]
        stream = stream_of(
            1, 5, 1e3, None, 0, layout=Layout("uca"), analysis=analysis, site=site, route=route
        )
        bearing_deg = -heading_at((n + 0.5) / 10) % 360
        out += tracker.process(window(stream, 100 * n, [detection(bearing_deg, snr_db=3.0)]))
    return [record for message in [*out, *tracker.finish()] for record in message.records]


def test_each_window_has_the_heading_of_its_own_time_and_a_turn_breaks_no_track():
    found = driven(lambda t: 340 + 25 * np.clip(t - 4.4, 0, 4), range(13), sources=2)
    assert [record.sample for record in found] == list(range(0, 12_000, 100))
    known = [record for record in found if record.azimuth_deg is not None]
    assert known == found[3:]  # the first report comes after those
    assert all(abs(r.azimuth_deg - 90) < r.azimuth_ci95_deg for r in known)
    assert found[65].azimuth_deg == pytest.approx(90)
    assert found[65].azimuth_ci95_deg > 3 * found[20].azimuth_ci95_deg
    assert found[65].longitude == pytest.approx(-179.999845)
    assert {record.emitter for record in found} == {0}
    assert all(abs((r.track_deg + r.heading_deg) % 360 - 90) < r.azimuth_ci95_deg for r in known)


def test_a_stale_fix_gives_nulls():
    found = driven(lambda _: 10, [0, 1, 2, 3, 9, 10, 11, 12])
    known = [record.latitude is not None for record in found]
    assert known == [False] * 3 + [True] * 27 + [False] * 63 + [True] * 27
    assert [record.azimuth_deg is not None for record in found] == known


@pytest.mark.parametrize("start", [HERE, (-17, 179.99), (80, 15), (89.9, 0)])
def test_azimuths_are_the_geodesics(start):
    for azimuth_deg in (10, 100, 225):
        there = frames_at(*away(start, azimuth_deg, 3e5)).point
        seen_deg = np.degrees(np.arctan2(*seen_from(frames_at(*start), there))).item() % 360
        assert seen_deg == pytest.approx(azimuth_deg, abs=1e-3)


@pytest.mark.parametrize(("stations", "emitter"), [(2, (80, 15)), (4, (-17, 179.99)), (0, HERE)])
def test_the_ellipse_holds_and_is_no_larger_than_it_must_be(stations, emitter):
    rng, misses = scenes.random(stations), []
    for _ in range(100):
        made = (
            triangulation.fixed_scene(rng, emitter, stations)
            if stations
            else triangulation.vehicle_scene(rng, emitter, 60)
        )
        (fix,) = fixes_of(made)
        if fix.latitude is not None:
            misses.append(triangulation.miss_in_axes(fix, emitter))
    assert np.sum(np.linalg.norm(misses, axis=1) <= 1) >= 88
    assert (np.sqrt(np.mean(np.square(misses), axis=0)) > 1 / 2.448 / 1.5).all()


def heard(emitters, places, each=40, seed=0, **how):
    """Each station has one heading error for all the emitters."""
    made = []
    for n, place in enumerate(places):
        for emitter in emitters:
            made += records(scenes.random(seed + n), f"s{n}", [place] * each, emitter, **how)
    return made


def test_a_heading_error_does_not_average_out():
    few, many = (fixes_of(heard([HERE], [WEST, EAST], each))[0] for each in (30, 3000))
    assert many.major95_m > 0.9 * few.major95_m
    assert (many.stations, many.bearings) == (2, pytest.approx(5400, rel=0.06))
    exact = fixes_of(heard([HERE], [WEST, EAST], 300, heading_error_deg=0))[0]
    assert exact.major95_m < 0.1 * many.major95_m


def aimed(errors_deg, truth=HERE, **more):
    """Stations evenly around, whose headings are out by so much, and say ±2°."""
    rng, made = scenes.random(0), []
    for n, error_deg in enumerate(errors_deg):
        place = away(HERE, 10 + 360 * n / len(errors_deg), 7e3)
        for record in records(rng, f"s{n}", [place] * 40, truth, 0.5, 0, **more):
            azimuth_deg = (record["azimuth_deg"] + error_deg) % 360
            made.append(record | {"azimuth_deg": azimuth_deg, "azimuth_ci95_deg": 2.06})
    return made


@pytest.mark.parametrize("stations", [3, 5, 7])
@pytest.mark.parametrize("error_deg", [8, -15])
def test_a_heading_that_is_out_is_flagged_and_named(stations, error_deg):
    (fix,) = fixes_of(aimed([0.4, error_deg, -0.5, 0.3, 0, -0.2, 0.6][:stations]))
    assert ("bad_heading" in fix.flags, holds(fix, HERE)) == (True, True)
    assert fix.suspects["s1"] == pytest.approx(error_deg, abs=1.5)
    assert len(fix.suspects) == (3 if stations == 3 else 1)  # of three, any may be the one
    (fix,) = fixes_of(aimed([1.5, -1, 1, 0.3, -1.5, 0, 1][:stations]))
    assert (fix.flags, fix.suspects) == ([], {})


@pytest.mark.parametrize(("is_turned", "change_deg"), [(False, -12), (False, 180), (True, 12)])
def test_a_new_heading_corrects_older_bearings_unless_the_array_was_turned(is_turned, change_deg):
    """Only the first frequency is heard after the change."""
    other, rng = away(HERE, 0, 2e3), scenes.random(1)
    made = records(rng, "east", [EAST] * 30, HERE, 0.5, 0.2, 0)
    made += records(rng, "east", [EAST] * 30, other, 0.5, 0.2, 0, frequency_hz=146e6)
    for truth, frequency_hz in ((HERE, 433.92e6), (other, 146e6)):
        for old in records(rng, "west", [WEST] * 300, truth, 0.5, 0.2, 0, heading_deg=50):
            azimuth_deg = old["azimuth_deg"] - change_deg * (not is_turned)
            made.append(old | {"azimuth_deg": azimuth_deg, "frequency_hz": frequency_hz})
    made += records(rng, "west", [WEST] * 5, HERE, 0.5, 0.2, 0, heading_deg=50 + change_deg)
    for fix, truth in zip(fixes_of(made), (other, HERE), strict=True):
        assert triangulation.EARTH.Inverse(fix.latitude, fix.longitude, *truth)["s12"] < 100
        assert (fix.bearings > 300, fix.flags) == (True, [])


def test_a_change_of_heading_that_nothing_explains_widens_older_bearings():
    rng = scenes.random(1)
    made = records(rng, "east", [EAST] * 30, HERE, 0.5, 0.5, 0)
    for old in records(rng, "west", [WEST] * 30, HERE, 0.5, 0.5, 0, heading_deg=50):
        made.append(old | {"azimuth_deg": old["azimuth_deg"] + 10})
    assert not holds(fixes_of(made)[0], HERE)
    made += records(rng, "west", [WEST], HERE, heading_deg=40, frequency_hz=500e6)
    assert holds(fixes_of(made)[0], HERE)


@pytest.mark.parametrize("centre", [HERE, (-17, 179.99), (89.9, 10)])
def test_outlines_lie_on_the_geodesics(centre):
    azimuths_deg = np.arange(0.0, 360, 45)
    outline = around(centre, azimuths_deg, np.full(8, 50e3))
    for place, azimuth_deg in zip(outline, azimuths_deg, strict=True):
        assert triangulation.EARTH.Inverse(*place, *away(centre, azimuth_deg, 50e3))["s12"] < 1


def test_what_gives_no_fix_gives_a_reason():
    def reason(made):
        (fix,) = fixes_of(made)
        assert fix.latitude is fix.major95_m is None
        return fix.flags

    assert reason(heard([HERE], [WEST])) == reason(heard([HERE], [WEST, WEST])) == ["one_spot"]
    assert reason(heard([away(HERE, 0, 2e6)], [WEST, EAST], heading_error_deg=1)) == ["parallel"]
    assert reason(heard([HERE], [SOUTH, away(HERE, 180, 2e4)])) == ["parallel"]
    apart = [
        heard([away(p, azimuth, 1e4)], [p] * n)[-40:]
        for n, (p, azimuth) in enumerate([(WEST, 300), (EAST, 60)], 1)
    ]
    assert reason(apart[0] + apart[1]) == ["diverging"]


def test_two_emitters_on_one_frequency():
    both = [HERE, away(HERE, 95, 4e3)]
    fixes = fixes_of(
        heard(both, [WEST, EAST, away(HERE, 340, 9e3)], ci95_deg=0.5, heading_error_deg=1)
    )
    assert sorted([holds(fix, each) for each in both] for fix in fixes) == [
        [False, True],
        [True, False],
    ]
    assert not any(fix.flags for fix in fixes)
    # Two stations cannot tell which of their bearings belong together.
    both = [HERE, away(HERE, 10, 4e3)]
    fixes = fixes_of(heard(both, [WEST, EAST]))
    assert all("ambiguous" in fix.flags for fix in fixes)
    assert all(any(holds(fix, each) for fix in fixes) for each in both)


def test_an_emitter_behind_a_line_is_found_by_its_mirror_image():
    made = []
    for n, (place, heading_deg) in enumerate([(WEST, 200), (EAST, 330), (away(HERE, 0, 6e3), 20)]):
        made += records(
            scenes.random(n), f"s{n}", [place] * 30, HERE, line=heading_deg, heading_error_deg=1
        )
    (fix,) = fixes_of(made)
    assert (holds(fix, HERE), fix.flags, fix.stations) == (True, [], 3)


def test_frequencies_group_within_a_channel_and_times_within_a_span():
    other, made = away(HERE, 70, 4e3), []
    for n, (place, tuned_hz) in enumerate([(WEST, 0), (EAST, 3e3)]):
        for emitter, hertz in ((HERE, 433e6), (other, 433.0125e6)):
            made += records(
                scenes.random(n), f"s{n}", [place] * 250, emitter, frequency_hz=hertz + tuned_hz
            )
    low, high = fixes_of(made)
    assert triangulation.EARTH.Inverse(low.latitude, low.longitude, *HERE)["s12"] < 600
    assert triangulation.EARTH.Inverse(high.latitude, high.longitude, *other)["s12"] < 600
    assert [fix.flags for fix in fixes_of(made, span_s=500)] == [["one_spot"]] * 4


def test_live_memory_is_bounded_and_keeps_the_whole_route(monkeypatch):
    monkeypatch.setattr(locating, "MOST_OBSERVATIONS", 2000)
    locator = locating.Locator(is_live=True)
    for batch in range(200):
        observations = np.zeros(500, OBSERVATION)
        observations["unix_s"], observations["count"] = np.arange(500) + 500 * batch, 1
        observations["frequency_hz"] = 1e8 + 1e5 * (np.arange(500) % 2)
        locator.add(observations)
        assert len(locator.observations) <= 2500
    assert locator.observations["count"].sum() == 100_000
    assert np.histogram(locator.observations["unix_s"], 5, (0, 1e5))[0].min() > 80
