"""Does a survey find every emitter once, with an interval that covers?

It takes about ten minutes. It simulates five elements on a circle of 0.39 wavelengths or a line of
0.43, at 2.4 MS/s with 12.5 kHz channels and 200 ms windows. A row is 40 random bands of five
windows each. Emitters are FM with 1.5 kHz rms of deviation, half of them off the raster, and three
or more channels apart. SNRs are in a channel, or for signs over the whole band. An emitter that is
flagged `ghost` counts as not found.
"""

import logging
import multiprocessing
import sys
from collections import Counter

import numpy as np

import onebit_doa
from benchmarks.report import verdict, verdict_heading
from tests import bands, scenes
from tests.bands import WIDTH_HZ, Emitter

WINDOWS = 5
SECONDS = 0.2 * WINDOWS + 0.01
BANDS = int(sys.argv[1]) if sys.argv[1:] else 40
FOUR_DB = (0, -3, -10, -20)


def survey(samples: np.ndarray, shape: str = "circle", **settings: object) -> list:
    logging.disable()
    return onebit_doa.estimate(samples, survey=True, **bands.settings(shape, **settings))


def tally(emitters: list[Emitter], records: list, label: str = "") -> Counter:
    counts = Counter(windows=WINDOWS, ghosts=len(records) - len(bands.unflagged(records)))
    records = bands.unflagged(records)
    claimed, worst = set(), WINDOWS
    for emitter in emitters:
        own = bands.records_of(emitter, records)
        others = [other for other in emitters if other is not emitter]
        own = [each for each in own if all(_nearer(each, emitter, other) for other in others)]
        once = [window[0] for window in bands.by_window(own) if len(window) == 1]
        claimed |= set(map(id, own))
        counts += Counter(wanted=WINDOWS, once=len(once), tracks=len({r.emitter for r in own}))
        if once:
            counts["covered"] += round(len(once) * scenes.coverage(once, emitter.bearing_deg))
            counts["flagged"] += sum(bool(record.flags) for record in once)
        worst = min(worst, len(once))
        if len(once) < WINDOWS - 1:
            print(f"missed: {label} {emitter}, in {len(once)} windows", file=sys.stderr)
    counts["false"] = sum(id(record) not in claimed for record in records)
    return counts


def _nearer(record, emitter: Emitter, other: Emitter) -> bool:
    """Of two emitters in one record's channels, it belongs to the one whose bearing it gives."""
    if not bands.records_of(other, [record]):
        return True
    ours, theirs = (abs(scenes.errors_deg([record], e.bearing_deg)[0]) for e in (emitter, other))
    return ours <= theirs


def crowd(
    seed: int, snrs_db: np.ndarray, shape: str, signs: bool, rate_hz: float = 2.4e6
) -> Counter:
    emitters = bands.scattered(snrs_db, shape, rate_hz, seed)
    samples = bands.receive(emitters, SECONDS, shape, rate_hz, seed)
    records = survey(bands.signs(samples) if signs else samples, shape, rate_hz=rate_hz)
    return tally(emitters, records, f"band {seed}, {shape}")


def neighbours(seed: int) -> Counter:
    """Pairs in adjacent channels, up to 10 dB and from 10° to 180° apart."""
    rng, emitters = scenes.random(seed), []
    for channel in range(-18, 18, 6):
        bearing_deg, snr_db = rng.uniform(0, 360), rng.uniform(10, 30)
        turn_deg = 10 * 18 ** rng.random()
        emitters += [
            Emitter(channel * WIDTH_HZ, bearing_deg, snr_db),
            Emitter((channel + 1) * WIDTH_HZ, bearing_deg + turn_deg, snr_db - rng.uniform(0, 10)),
        ]
    samples = bands.receive(emitters, SECONDS, rate_hz=600e3, seed=seed)
    return tally(emitters, survey(samples, rate_hz=600e3), f"pairs {seed}")


def false_emitters(seed: int, rate: float, seconds: float) -> tuple[int, int]:
    """Each element's passband slopes by 12 dB, and its DC is 35 dB over a channel's noise."""
    rng = scenes.random(seed)
    spikes = 6 * np.exp(2j * np.pi * rng.random((5, 1))).astype(np.complex64)

    def chunks():
        for _ in range(round(seconds / 0.1)):
            white = scenes.noise(rng, (5, 240_001))
            yield white[:, 1:] + np.complex64(0.6j) * white[:, :-1] + spikes

    settings = bands.settings(survey=True, false_alarm=rate)
    return len(list(onebit_doa.stream(chunks(), **settings))), int(seconds / 0.2 - 0.01)


def awkward(seed: int) -> Counter:
    rng = scenes.random(seed)
    wide_deg, hopper_deg, tag_deg = rng.uniform(0, 360, 3)
    wide = Emitter(
        -8e5 + rng.uniform(0, 12.5e3),
        wide_deg,
        rng.uniform(10, 45),
        ("wide", "broadcast")[seed % 2],
    )
    tag = Emitter(
        -4e5 + rng.uniform(0, 12.5e3), tag_deg, 20, "tone", lambda t: (t - 0.05) % 0.23 < 0.01
    )
    channels = rng.choice(np.arange(40, 90, 3), 50)  # 20 ms in each
    hops = [
        Emitter(
            c * WIDTH_HZ,
            hopper_deg,
            20,
            on=lambda t, c=c: channels[(t / 0.02).astype(int) % 50] == c,
        )
        for c in np.unique(channels)
    ]
    others = bands.scattered(rng.uniform(0, 40, 8), rate_hz=600e3, seed=seed)
    records = survey(bands.receive([wide, tag, *hops, *others], SECONDS, seed=seed))
    broad = [record for record in records if record.offset_hz < -5e5]
    hopping = [record for record in records if record.offset_hz > 4.5e5]
    pulses = bands.records_of(tag, records)
    return Counter(
        windows=WINDOWS,
        wide_once=sum(len(window) == 1 for window in bands.by_window(broad)),
        wide_covered=round(len(broad) * scenes.coverage(broad, wide_deg)),
        wide=len(broad),
        hops=len(hopping),
        hops_made=sum(len(set(channels[10 * n : 10 * n + 10])) for n in range(WINDOWS)),
        hops_covered=round(len(hopping) * scenes.coverage(hopping, hopper_deg)),
        hops_astray=int((np.abs(scenes.errors_deg(hopping, hopper_deg)) > 5).sum()),
        pulses=len(bands.by_window(pulses)),
        pulses_covered=round(len(pulses) * scenes.coverage(pulses, tag_deg)),
    )


def report(scene: str, total: Counter, most_false: float = 1) -> None:
    once, covered = total["once"] / total["wanted"], total["covered"] / total["once"]
    false = total["false"] / total["windows"]
    text = f"Found once {once:.1%}; coverage {covered:.1%}; {false:.2f} other records a window"
    if total["ghosts"]:
        text += f", and {total['ghosts'] / total['windows']:.1f} flagged `ghost`"
    met = once >= 0.95 and covered >= 0.92 and false <= most_false
    verdict(scene, text, f"95%, 92% and {most_false}", met)


def main() -> None:
    seeds = range(BANDS)
    with multiprocessing.Pool(2) as pool:

        def total(measure, *arguments) -> Counter:
            return sum(pool.starmap(measure, [(seed, *arguments) for seed in seeds], 1), Counter())

        verdict_heading()
        report(
            "20 FM emitters, −4 to 46 dB", total(crowd, np.linspace(-4, 46, 20), "circle", False)
        )
        report(
            "10 of them in 48 channels",
            total(crowd, np.linspace(-4, 46, 10), "circle", False, 600e3),
        )
        report("Pairs in adjacent channels", total(neighbours))
        weak = bands.over_whole_band(np.linspace(-25, -18, 20))
        report("Signs only: 20 emitters, −25 to −18 dB", total(crowd, weak, "circle", True))
        for shape in ("line", "circle"):
            strong = bands.over_whole_band(np.array(FOUR_DB))
            report(
                f"Signs only: 0, −3, −10 and −20 dB, on a {shape}",
                total(crowd, strong, shape, True),
            )
        strong = bands.over_whole_band(np.array((10, 0, -5, -10)))
        report(
            "Signs only, saturated: 10, 0, −5 and −10 dB",
            total(crowd, strong, "circle", True),
            np.inf,
        )
        seen = total(awkward)
        once, covered = seen["wide_once"] / seen["windows"], seen["wide_covered"] / seen["wide"]
        verdict(
            "200 kHz of noise or FM",
            f"Found once {once:.1%}; coverage {covered:.1%}",
            "95%",
            once >= 0.95,
        )
        verdict(
            "A hopper, 20 ms a hop",
            f"{seen['hops']:,} records of {seen['hops_made']:,} hops; coverage "
            f"{seen['hops_covered'] / seen['hops']:.1%}; {seen['hops_astray']} over 5° out",
            "one bearing",
            not seen["hops_astray"],
        )
        verdict(
            "A tag, 10 ms a pulse",
            f"{seen['pulses']} of {seen['windows']} pulses; "
            f"coverage {seen['pulses_covered'] / seen['pulses']:.1%}",
            "every pulse",
            seen["pulses"] == seen["windows"],
        )
        for rate, seconds in ((0.1, 4), (0.01, 20)):
            found, windows = np.sum(
                pool.starmap(false_emitters, [(s, rate, seconds) for s in seeds], 1), 0
            )
            verdict(
                f"DC spike and sloping noise, `--false-alarm {rate}`",
                f"{found} false emitters in {windows:,} windows",
                "a factor of 2",
                0.5 < found / windows / rate < 2,
            )


if __name__ == "__main__":
    main()
