"""Records of stations that hear an emitter. geographiclib gives every true azimuth."""

import math
from types import SimpleNamespace

import numpy as np
from geographiclib.geodesic import Geodesic

from blocks.core.times import iso_time
from blocks.places.locator import Locator
from blocks.places.observations import observations_of

EARTH, START_S = Geodesic.WGS84, 1_800_000_000


def away(place, azimuth_deg, distance_m):
    end = EARTH.Direct(*place, azimuth_deg, distance_m)
    return end["lat2"], end["lon2"]


def records(rng, name, places, emitter, ci95_deg=1.5, heading_error_deg=2, echoes=0.1, **more):
    """One for each place. `line` is the heading of a line, which has a mirror image."""
    error_deg, line_deg, made = rng.normal(0, heading_error_deg / 1.96), more.pop("line", None), []
    azimuths_deg = {place: EARTH.Inverse(*place, *emitter)["azi1"] for place in set(places)}
    for n, place in enumerate(places):
        azimuth_deg = azimuths_deg[place] + error_deg + rng.normal(0, ci95_deg / 1.96)
        if rng.random() < echoes:
            azimuth_deg += rng.choice([-1, 1]) * rng.uniform(5, 120)
        mirror_deg = None
        if line_deg is not None:
            mirror_deg = (2 * line_deg + 180 - azimuth_deg) % 360
            if math.cos(math.radians(azimuth_deg - line_deg)) < 0:
                azimuth_deg, mirror_deg = mirror_deg, azimuth_deg % 360
        record = {
            "time": iso_time((START_S + n) * 10**9),
            "ci95_deg": ci95_deg,
            "track_ci95_deg": None,
            "flags": [],
            "frequency_hz": 433.92e6,
            "bandwidth_hz": 12.5e3,
            "azimuth_deg": azimuth_deg % 360,
            "azimuth_ci95_deg": math.hypot(ci95_deg, heading_error_deg),
            "mirror_azimuth_deg": mirror_deg,
            "heading_deg": None,
            "station": name,
            "latitude": place[0],
            "longitude": place[1],
        }
        made.append(record | more)
    return made


def fixed_scene(rng, emitter, stations, each=20, **how):
    """Stations 2 to 15 km away, of which the first two cross at 30° or more."""
    azimuths_deg = rng.uniform(0, 360, stations)
    azimuths_deg[1] = azimuths_deg[0] + rng.uniform(30, 150)
    places = [away(emitter, azimuth, rng.uniform(2e3, 15e3)) for azimuth in azimuths_deg]
    return [
        r for n, p in enumerate(places) for r in records(rng, f"s{n}", [p] * each, emitter, **how)
    ]


def vehicle_scene(rng, emitter, count=120, **how):
    """A drive of 2 to 6 km, with one bend, that begins 2 to 6 km from the emitter."""
    towards_deg = rng.uniform(0, 360)
    places = [away(emitter, towards_deg + 180, rng.uniform(2e3, 6e3))]
    course_deg, step_m = (
        towards_deg + rng.choice([-1, 1]) * rng.uniform(40, 110),
        rng.uniform(2e3, 6e3) / count,
    )
    bend_deg = rng.uniform(-40, 40)
    for n in range(count - 1):
        places.append(away(places[-1], course_deg + bend_deg * (n > count / 2), step_m))
    return records(rng, "car", places, emitter, **how)


def fixes_of(made, span_s=None):
    locator = Locator(span_s)
    timed = ((n % 1000 + START_S, SimpleNamespace(**record)) for n, record in enumerate(made))
    locator.add(observations_of(timed, locator.stations, "test"))
    return list(locator.fixes(locator.observations))


def miss_in_axes(fix, truth):
    """Along the major and the minor axis, as shares of them."""
    fix = SimpleNamespace(**fix) if isinstance(fix, dict) else fix
    line = EARTH.Inverse(fix.latitude, fix.longitude, *truth)
    turn = math.radians(line["azi1"] - fix.major_azimuth_deg)
    return line["s12"] * np.array([math.cos(turn) / fix.major95_m, math.sin(turn) / fix.minor95_m])


def holds(fix, truth):
    return bool(np.linalg.norm(miss_in_axes(fix, truth)) <= 1)
