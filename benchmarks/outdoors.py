"""Does the interval hold through fading, echoes and a receiver's faults? Part of `coverage`.

Arguments name the tables to print, from `TABLES`.

It takes about fifteen minutes. The scenes are on a circle of five with a radius of 0.37
wavelengths, and surveys are of 250 kS/s, in 12.5 kHz channels and 200 ms windows.

FM at 15 dB has twelve scatterers within the given angle, with Doppler shifts up to the given
frequency, and that far below it in all. A row is 20 tracks of 100 windows of 200 ms, less the first
five of each. Wrong is off by twice the interval, and need is the half-width that would just cover
95%. A drive is 40 s at 15 m/s, past an emitter 150 to 500 m from the road, and a row has 60. A
carrier lasts 10 s, and a row has 30. Their scatterers are 6 dB down.

The speech is synthetic, 1.5 m from a circle of six microphones with a radius of 4.5 cm, in rooms
that are made of their walls' images. It is surveyed in 250 Hz channels and 1 s windows. SRP-PHAT is
a steered-power search on the signs of a Fourier transform of the same samples.

Tags are at their SNR in a 12.5 kHz channel, in 24 scenes of ten 1 s windows. In a survey they lie
anywhere between two channels' centres, and the false alarms are shared among 19 channels.
"""

import itertools
import logging
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable
from multiprocessing.pool import Pool

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import onebit_doa
from benchmarks.report import heading, row, verdict, verdict_heading
from tests import bands, outdoors, scenes, triangulation
from tests.outdoors import SURVEY, WIDTH_HZ, circle

TRACKS, WINDOWS, SETTLING = 20, 100, 5
MOTIONS = {
    "still": lambda t: 0 * t,
    "at 5°/s": lambda t: 5 * t,
    "turning back at 8°/s": lambda t: 8 * np.abs(t - 9.1),
    "passing at up to 19°/s": lambda t: np.degrees(np.arctan((t - 10) / 3)),
    "jumping 60°": lambda t: 60.0 * (t > 10),
}


def _gathered(pool: Pool, measure: Callable, seeds: int, *arguments: object) -> np.ndarray:
    """Stacks the rows that each seed gives, and gives their columns."""
    results = pool.starmap(measure, [(seed, *arguments) for seed in range(seeds)], 1)
    return np.array([*itertools.chain(*results)], float).T


def _faded(seed: int, motion: str, spread_deg: float, doppler_hz: float, direct_db: float) -> list:
    first_deg, seed = (
        scenes.random(seed).uniform(0, 360),
        seed + 100 * round(spread_deg + 10 * doppler_hz + direct_db),
    )

    def bearing_deg(times_s: np.ndarray) -> np.ndarray:
        return first_deg + MOTIONS[motion](times_s)

    samples = outdoors.fading(bearing_deg, spread_deg, doppler_hz, direct_db, WINDOWS, seed)
    windows = scenes.by_window(onebit_doa.estimate(samples, **outdoors.FADING, explain=True))
    records = [window[0] for window in windows[SETTLING:] if window]
    truths_deg = bearing_deg(outdoors.middles_s(records))
    return [
        (
            *(abs(error), r.ci95_deg, bool(r.flags), "fading" in r.flags, "bad_channel" in r.flags),
            *(abs((r.track_deg - truth + 180) % 360 - 180), r.track_ci95_deg),
            r.ci95_deg / np.sqrt(r.ci95_deg**2 - r.error_budget.get("fading", 0) ** 2),
        )
        for r, error, truth in zip(
            records, scenes.errors_deg(records, truths_deg), truths_deg, strict=True
        )
    ]


def print_fading(pool: Pool) -> None:
    heading(
        *("Scatterers", "Covered", "Wrong, unflagged", "Median ÷ need", "`fading`"),
        *("RMSE", "Track's RMSE", "Track covered"),
    )
    grid = itertools.product(["still"], (20, 60, 180), (0.5, 2, 15), (6, 12))
    still = [*grid, ("still", 180, 10, 6), ("still", 60, 0.1, 6)]
    for motion, *scene in [*still, *((m, 20, 2, 6) for m in [*MOTIONS][1:])]:
        errors, widths, flagged, fading, dead, misses, track_widths, _ = _gathered(
            pool, _faded, TRACKS, motion, *scene
        )
        covered, wrong = np.mean(errors <= widths), np.mean((errors > 2 * widths) & (flagged == 0))
        excess = np.median(widths) / np.quantile(errors, 0.95)
        name = "±{}°, {} Hz, −{} dB".format(*scene) + f"; the source {motion}" * (motion != "still")
        row(
            *(name, f"{covered:.0%}", f"{wrong:.1%}", f"{excess:.1f}", f"{fading.mean():.0%}"),
            *(
                f"{scenes.rms(errors):.1f}°",
                f"{scenes.rms(misses):.1f}°",
                f"{np.mean(misses <= track_widths):.0%}",
            ),
        )
        if covered < 0.9 or wrong > 0.01 or excess > 2 or dead.any():
            print("missed: 90%, 1%, twice the need, and no dead channel", file=sys.stderr)
    verdict_heading()
    growths = [
        _gathered(pool, _faded, TRACKS, motion, 0, 0, 0)[[-1, 3]].mean(axis=1) for motion in MOTIONS
    ]
    growth, flagged = np.max(growths, axis=0)
    text = f"Intervals grow by {growth - 1:.1%} at most; {flagged:.1%} are flagged `fading`"
    verdict("Clean signals, in each of those five motions", text, "15%", growth <= 1.15)


def _driven(seed: int, spread_deg: float, doppler_hz: float) -> list:
    records, emitter = outdoors.drive(spread_deg, doppler_hz, 200, seed)
    fix = triangulation.fixes_of(records)[0]
    if fix.latitude is None:
        return [(False, np.inf, np.inf)]
    miss_m = triangulation.EARTH.Inverse(fix.latitude, fix.longitude, *emitter)["s12"]
    return [(triangulation.holds(fix, emitter), miss_m, fix.major95_m)]


def _carrier(seed: int, spread_deg: float, doppler_hz: float) -> list:
    rng = scenes.random(seed)
    bearing_deg, offset_hz = rng.uniform(0, 360), rng.uniform(2e4, 8e4)
    source = outdoors.signal(rng, "voice", 10, offset_hz)
    gains = outdoors.fading_gains(
        rng, bearing_deg, spread_deg, doppler_hz, 6, np.arange(20_000) / 2000
    )
    samples = outdoors.received(rng, (gains.repeat(125, axis=1), 5, source.astype(np.complex64)))
    records, events = outdoors.events_of(samples, **SURVEY)
    is_covered = scenes.coverage(events[-1:], bearing_deg)
    own = {r.emitter for r in records if abs(r.offset_hz - offset_hz) < 2 * WIDTH_HZ}
    return [(len(own), len(events), is_covered, events[-1].ci95_deg)]


def print_places(pool: Pool) -> None:
    verdict_heading()
    for scene in ((20, 0.5), (20, 2), (60, 2), (60, 15)):
        name = "±{}° at {} Hz".format(*scene)
        inside, misses_m, majors_m = _gathered(pool, _driven, 60, *scene)
        text = f"Truth inside {inside.mean():.0%}; median miss {np.median(misses_m):.0f} m"
        verdict(
            f"A drive, {name}",
            text + f", and half-axis {np.median(majors_m):.0f} m",
            "90%",
            inside.mean() >= 0.9,
        )
        emitters, events, covered, widths = _gathered(pool, _carrier, 30, *scene)
        text = f"One emitter in {np.mean(emitters == 1):.0%} of runs "
        text += f"and one event in {np.mean(events == 1):.0%}; "
        text += f"{covered.mean():.0%} of events covered, at ±{np.median(widths):.1f}°"
        verdict(
            f"A carrier in a survey, {name}",
            text,
            "one of each",
            max(emitters.max(), events.max()) == 1,
        )


def _surveyed(samples: np.ndarray, truths_deg: Iterable[float], **settings: object) -> list:
    """Gives for each window its emitters, its ghosts, and how many of the truths one covers."""
    records = onebit_doa.estimate(samples, **(SURVEY | settings))
    return [
        (
            *(len(real), len(window) - len(real), scenes.share(window, "clipped")),
            np.mean(
                [
                    any(abs(scenes.errors_deg([r], t)) <= r.ci95_deg for r in real)
                    for t in truths_deg
                ]
            ),
        )
        for window in bands.by_window(records)
        for real in [bands.unflagged(window)]
    ]


def _receiver(seed: int, fault: str, amount: float) -> list:
    rng, count = scenes.random(seed), 1 + (fault == "clipping")
    bearings_deg = rng.uniform(0, 360, count)
    offsets_hz = rng.uniform(2e4, 1e5, count) * [1, -0.6][:count]
    paths = [
        (
            circle(b),
            (amount if fault == "dc" else 33) - 3 * n,
            outdoors.signal(rng, "voice", 1.05, f),
        )
        for n, (b, f) in enumerate(zip(bearings_deg, offsets_hz, strict=True))
    ]
    samples = outdoors.received(rng, *paths)
    if fault == "image":
        samples = outdoors.imbalanced(
            samples, *(np.c_[[0.1, 1]] * (1 + amount * rng.uniform(-1, 1, (2, 5))))
        )
    if fault == "clipping":
        samples = outdoors.in_8_bits(samples * np.float32(amount * 128 / (10**1.65 + 10**1.5)))
    return _surveyed(samples, bearings_deg)


def _false_emitters(seed: int, window: int) -> list:
    samples = scenes.noise(scenes.random(seed), (5, 2_500_000))
    settings = SURVEY | {"channel_bandwidth": 500, "window": window, "false_alarm": 0.01}
    return [(len(onebit_doa.estimate(samples, **settings)), 0.01 * (6250 // window))]


def print_receivers(pool: Pool) -> None:
    heading(
        "Receiver", "Windows with just the real emitters", "Covered", "Ghosts a window", "`clipped`"
    )
    for name, *scene in (
        ("I/Q imbalance of 0.1 dB and 1°", "image", 0),
        ("The same, but each mixer's differs by up to 50%", "image", 0.5),
        *(
            (f"Two emitters that peak at {x} × an 8-bit ADC's range", "clipping", x)
            for x in (0.9, 1.05, 1.2, 1.8, 4)
        ),
        *((f"One emitter at {db} dB, beside the removal of DC", "dc", db) for db in (35, 55)),
    ):
        emitters, ghosts, clipped, covered = _gathered(pool, _receiver, 30, *scene)
        right = np.mean(emitters == 1 + (scene[0] == "clipping"))
        row(
            name,
            f"{right:.0%}",
            f"{covered.mean():.0%}",
            f"{ghosts.mean():.1f}",
            f"{clipped.mean():.0%}",
        )
    verdict_heading()
    for window in (12, 25, 50, 125):
        found, due = _gathered(pool, _false_emitters, 24, window).sum(axis=1)
        text = f"{found:.0f} false emitters, where {due:.0f} are allowed"
        verdict(
            f"Noise in 499 channels, in windows of {window} snapshots",
            text,
            "no more",
            found < due + 2 * due**0.5,
        )


def _wide(seed: int, kind: str, power_db: float, spread_deg: float, most_delay: float) -> list:
    rng = scenes.random(seed)
    bearing_deg, source = (
        rng.uniform(0, 360),
        outdoors.signal(rng, kind, 1.05, rng.uniform(-2e4, 2e4)),
    )
    samples = outdoors.received(rng, (circle(bearing_deg), power_db, source))
    if most_delay:
        samples = outdoors.through_echoes(
            rng, source, bearing_deg, power_db, spread_deg, most_delay
        )
    return [
        (
            len(window),
            widest.bandwidth_hz,
            *abs(scenes.errors_deg([widest], bearing_deg)),
            widest.ci95_deg,
        )
        for window in bands.by_window(onebit_doa.estimate(samples, **SURVEY))
        for widest in [max(window, key=lambda record: record.bandwidth_hz)]
    ]


def _neighbours(
    seed: int, shape: str, first_deg: float, turn_deg: float, phase_error_deg: float
) -> list:
    rng = scenes.random(seed)
    truths_deg = np.array([0, turn_deg]) + (first_deg or rng.uniform(0, 360))
    errors = np.exp(1j * np.radians(rng.normal(0, phase_error_deg, 5)))
    paths = [
        (
            errors * (circle(b) if shape == "circle" else scenes.line(5, b)),
            db,
            outdoors.signal(rng, "voice", 1.05, f),
        )
        for b, db, f in zip(
            rng.permutation(truths_deg), (8, rng.uniform(0, 8)), (5e4, 5e4 + WIDTH_HZ), strict=True
        )
    ]
    line = {"array": "ula", "radius": None} if shape == "line" else {}
    return _surveyed(outdoors.received(rng, *paths), truths_deg, **line)


def _talker(seed: int, reflection: float) -> list:
    rng = scenes.random(seed)
    samples = outdoors.in_a_room(
        rng, outdoors.speech(rng, 3.1), bearing_deg := rng.uniform(0, 360), reflection
    )
    rows = []
    for n, window in enumerate(bands.by_window(onebit_doa.estimate(samples, **outdoors.ROOM))):
        strongest = max(window, key=lambda record: record.power_db)
        peer_deg = outdoors.steered_power_deg(samples[:, 16_000 * n :][:, :16_000])
        errors_deg = (
            scenes.errors_deg([strongest], bearing_deg)[0],
            (peer_deg - bearing_deg + 180) % 360 - 180,
        )
        rows.append(
            (
                len(window),
                *errors_deg,
                strongest.ci95_deg,
                scenes.rms(scenes.errors_deg(window, bearing_deg)),
            )
        )
    return rows


def print_transmitters(pool: Pool) -> None:
    heading(
        "A signal of 125 kHz",
        "One emitter",
        "Width within a channel or two",
        "Covered",
        "RMSE",
        "Median half-width",
    )
    for name, *scene in (
        ("Noise", "wide", 10, 0, 0),
        ("Noise, with echoes up to 32 µs late", "wide", 15, 180, 8),
        ("The same at 0 dB", "wide", 0, 180, 8),
        ("Noise, with echoes up to 4 µs late", "wide", 15, 180, 1),
        ("Noise, with echoes within ±20° and 32 µs", "wide", 15, 20, 8),
        *((f"LoRa at spreading factor {n}", f"chirp {n}", 15, 0, 0) for n in (7, 10, 12)),
        ("LoRa at 9, with echoes up to 8 µs late", "chirp 9", 15, 180, 2),
    ):
        counts, widths_hz, errors, widths = _gathered(pool, _wide, 30, *scene)
        shares = counts == 1, abs(widths_hz - 125e3) <= 2 * WIDTH_HZ, errors <= widths
        row(
            name,
            *(f"{np.mean(each):.0%}" for each in shares),
            f"{scenes.rms(errors):.2f}°",
            f"±{np.median(widths):.2f}°",
        )
    verdict_heading()
    for name, *scene in (
        ("10° apart on the circle", "circle", 0, 10, 0),
        ("20° apart, with 5° rms of phase error", "circle", 0, 20, 5),
        ("at 72° and 86° on a line", "line", 72, 14, 0),
        ("at −80° and 80° on a line", "line", -80, 160, 0),
    ):
        emitters, _, _, covered = _gathered(pool, _neighbours, 30, *scene)
        text = f"Both found {np.mean(emitters == 2):.0%}; coverage {covered.mean():.0%}"
        verdict(
            f"Neighbours in adjacent channels, {name}", text, "95%", np.mean(emitters == 2) >= 0.95
        )
    for reflection in (0.5, 0.8):
        counts, ours, peers, widths, everyones = _gathered(pool, _talker, 30, reflection)
        text = f"RMSE {scenes.rms(ours):.1f}°, and SRP-PHAT's {scenes.rms(peers):.1f}°; "
        text += f"coverage {np.mean(abs(ours) <= widths):.0%}; "
        text += f"one emitter in {np.mean(counts == 1):.0%} of windows; "
        text += f"RMSE of all records {scenes.rms(everyones):.1f}°"
        verdict(
            f"Speech in a room whose walls reflect {reflection}",
            text,
            "its RMSE",
            scenes.rms(ours) < 1.2 * scenes.rms(peers),
        )


def _tag(seed: int, snr_db: float, length_s: float, is_survey: bool) -> list:
    rng = scenes.random(seed)
    bearing_deg, offset_hz = (
        rng.uniform(0, 360),
        5e4 + rng.uniform(-1, 1) * (6250 if is_survey else 3000),
    )
    period_s, power_db = (
        rng.uniform(1.0, 1.3),
        snr_db - 10 * np.log10(outdoors.BAND_RATE_HZ / WIDTH_HZ),
    )
    source = outdoors.tag(rng, 10.1, outdoors.BAND_RATE_HZ, offset_hz, length_s, period_s)
    samples = outdoors.received(rng, (circle(bearing_deg), power_db, source.astype(np.complex64)))
    channel = {} if is_survey else {"survey": False, "channel_offset": 5e4}
    records, events = outdoors.events_of(
        samples, **SURVEY | channel | {"window": "1s", "pulse": f"{length_s}s"}
    )
    begins_s = np.arange(0.3, 10 - length_s, period_s)
    found = [r for r in records if r.detected and abs(r.offset_hz - offset_hz) < WIDTH_HZ]
    whole = {int(s) for s in begins_s if int(s) == int(s + length_s)}
    found = [r for r in found if r.sample // r.snapshots in whole]
    timed = any(abs((event.period_s or 0) - period_s) < 0.005 for event in events)
    powers = sum(abs(r.power_db - power_db) <= 1 for r in found)
    covered = sum(abs(scenes.errors_deg([r], bearing_deg)[0]) <= r.ci95_deg for r in found)
    return [
        (
            len(whole),
            len({r.sample for r in found}),
            len(found),
            covered,
            powers,
            timed and len(events) == 1,
        )
    ]


def _false_pulses(seed: int) -> list:
    samples = scenes.noise(scenes.random(seed), (5, 5_050_000))
    settings = SURVEY | {"window": "1s", "pulse": "20ms", "false_alarm": 0.1}
    return [(len(onebit_doa.estimate(samples, **settings)), 2)]


def _power(seed: int, kind: str) -> list:
    rng = scenes.random(seed)
    power_db, source = (
        rng.uniform(-13, 30),
        outdoors.signal(rng, kind, 0.65, rng.uniform(-5e4, 5e4)),
    )
    power_db += 10 * (kind not in ("tone", "voice"))
    records = onebit_doa.estimate(outdoors.received(rng, (circle(40), power_db, source)), **SURVEY)
    return [(max(r.power_db for r in window) - power_db,) for window in bands.by_window(records)]


def print_pulses(pool: Pool) -> None:
    heading(
        "A tag, with `--pulse`",
        "Found",
        "Covered",
        "Power within 1 dB",
        "One event, with its period",
    )
    cases = [(-12, 0.02), (-12, 0.01), (-9, 0.01), (0, 0.01), (10, 0.01), (40, 0.02)]
    for is_survey, (snr_db, length_s) in itertools.product((False, True), cases):
        due, windows, found, covered, powers, timed = _gathered(
            pool, _tag, 24, snr_db, length_s, is_survey
        ).mean(axis=1)
        where = "a survey" if is_survey else "its channel"
        name = f"{1000 * length_s:g} ms at {snr_db} dB, in {where}"
        row(
            name,
            *(f"{share:.0%}" for share in (windows / due, covered / found, powers / found, timed)),
        )
    verdict_heading()
    found, due = _gathered(pool, _false_pulses, 40).sum(axis=1)
    verdict(
        "Noise, surveyed with `--pulse`",
        f"{found:.0f} false emitters, where {due:.0f} are allowed",
        "no more",
        found < due + 2 * due**0.5,
    )
    for kind in ("tone", "voice", "wide", "chirp 7", "chirp 12"):
        (errors_db,) = _gathered(pool, _power, 60, kind)
        text = f"{np.mean(abs(errors_db) <= 1):.0%} within 1 dB, "
        text += f"from {errors_db.min():+.1f} to {errors_db.max():+.1f} dB"
        verdict(
            f"`power_db` of a steady `{kind}` in a survey", text, "1 dB", abs(errors_db).max() <= 1
        )


TABLES = {
    "fading": print_fading,
    "places": print_places,
    "receivers": print_receivers,
    "transmitters": print_transmitters,
    "pulses": print_pulses,
}


def print_outdoors(names: Iterable[str] = TABLES) -> None:
    with multiprocessing.Pool(2, logging.disable) as pool:
        for name in names:
            TABLES[name](pool)


if __name__ == "__main__":
    print_outdoors(sys.argv[1:] or TABLES)
