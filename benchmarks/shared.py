"""Who is who on a shared channel, with default settings.

All but the microphones are on a circle of five, in channels of 12.5 kHz and windows of 200 ms. The
scenes are those of `tests/talkers.py`, at random bearings.
"""

import itertools
import logging
import multiprocessing
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import onebit_doa
from benchmarks.report import heading, row
from tests import antennas, outdoors, scenes, talkers
from tests.talkers import SURVEY, emissions_of

SEEDS = 20
CHANNEL_RATE_HZ = talkers.RATE_HZ / 6


def spaced_deg(rng: np.random.Generator, apart_deg: float, count: int) -> np.ndarray:
    return (rng.uniform(0, 360) + rng.choice([-1, 1]) * apart_deg * np.arange(count)) % 360


def weak_under_strong(seed: int, snrs_db: tuple, apart_deg: float) -> float:
    bearings_deg = spaced_deg(np.random.default_rng(seed), apart_deg, 2)
    steerings = outdoors.circle(bearings_deg)
    samples = scenes.together(steerings, snrs_db, 10 * outdoors.WINDOW, seed, "fm")
    records = scenes.nearest(onebit_doa.estimate(samples, **outdoors.FADING), bearings_deg[1])
    return np.mean(np.abs(scenes.errors_deg(records, bearings_deg[1])) < 12)


def lone(seed: int, folder: str, cause: str, *sizes: float) -> tuple[float, int]:
    """Gives the share of 30 s of windows with a second source, and the emissions too many."""
    rng, count = np.random.default_rng(seed), 150 * outdoors.WINDOW
    bearing_deg, snr_db = rng.uniform(0, 360), rng.uniform(3, 30)
    kind, settings = ("fm", "gaussian")[seed % 2], outdoors.FADING
    path = Path(folder, f"{seed}.npz")
    if cause == "fading":
        samples = outdoors.fading(bearing_deg, *sizes, 150, seed, snr_db, kind=kind)
    else:
        steering = outdoors.circle(bearing_deg)
        if cause == "an echo":
            steering, settings, _ = scenes.with_an_echo(rng, "circle", 5)
            settings |= {"sample_rate": outdoors.RATE_HZ, "window": outdoors.WINDOW}
        elif cause == "unmeasured antennas":
            steering = steering * np.exp(np.radians(sizes[0]) * scenes.noise(rng, 5))
        else:
            np.savez(path, **antennas.table_of(antennas.TOWER, range(0, 360, sizes[0])))
            (steering,) = antennas.TOWER(np.array([bearing_deg]), 435e6)
            settings = settings | {"response": path, "frequency": 435e6, "radius": "26cm"}
        samples = scenes.receive(steering, snr_db, count, seed, kind)
    records, emissions = emissions_of(samples, **settings)
    return np.mean([len(each) > 1 for each in scenes.by_window(records)]), len(emissions) - 1


def overs(seed: int, apart_deg: float, snrs_db: tuple, gap_s: float, has_cables: bool) -> list:
    """Gives each over's worse error in time, which is infinite unless all are told apart."""
    rng = np.random.default_rng(seed)
    bearings_deg = spaced_deg(rng, apart_deg, len(snrs_db))
    samples, spans = talkers.conversation(rng, bearings_deg, snrs_db, gap_s)
    _, emissions = emissions_of(
        talkers.through_cables(rng, samples) if has_cables else samples, **SURVEY
    )
    errors_s = talkers.timing_errors_s(emissions, spans, bearings_deg, CHANNEL_RATE_HZ)
    return errors_s or [np.inf] * len(spans)


def slots(seed: int, apart_deg: float, snrs_db: tuple, slot_s: float) -> tuple[float, float, float]:
    """Gives the shares of windows counted right, of radios covered, and of wrong records."""
    rng = np.random.default_rng(seed)
    bearings_deg = spaced_deg(rng, apart_deg, len(snrs_db))
    records = onebit_doa.estimate(talkers.slots(rng, bearings_deg, snrs_db, slot_s), **SURVEY)
    covered = [scenes.coverage(scenes.nearest(records, deg), deg) for deg in bearings_deg]
    errors_deg = np.min([np.abs(scenes.errors_deg(records, deg)) for deg in bearings_deg], axis=0)
    wrong = [e > 2 * r.ci95_deg and not r.flags for r, e in zip(records, errors_deg, strict=True)]
    return scenes.counted(records, len(snrs_db)), np.mean(covered), np.mean(wrong)


def wide_fsk(rng: np.random.Generator, _: Path) -> bool:
    scene = rng.uniform(0, 360), rng.uniform(12, 30), rng.uniform(50e3, 150e3), rng.uniform(0.05, 1)
    _, emissions = emissions_of(talkers.wide_fsk(rng, *scene), **SURVEY | {"sample_rate": 250e3})
    return len({each.emitter_id for each in emissions}) == 1


def two_on_one_mast(rng: np.random.Generator, _: Path) -> bool:
    t, bearing_deg = talkers.times_s(6), rng.uniform(0, 360)
    signals = [
        talkers.on_in(t, np.sort(rng.uniform([0, 3], [3, 6]))) * talkers.voice(rng, t, hz)
        for hz in (-25e3, 25e3)
    ]
    _, emissions = emissions_of(
        talkers.heard(rng, *((bearing_deg, 20, each) for each in signals)), **SURVEY
    )
    return [each.bandwidth_hz for each in emissions] == [talkers.WIDTH_HZ] * 2


def noisy_neighbour(rng: np.random.Generator, _: Path) -> bool:
    bearings_deg = rng.uniform(0, 360) + np.array([0, rng.uniform(30, 180), -rng.uniform(30, 180)])
    _, emissions = emissions_of(
        talkers.beside_a_noisy_one(rng, bearings_deg, rng.uniform(0, 15), 5), **SURVEY
    )
    return len(emissions) == 3 and sum(each.windows > 17 for each in emissions) == 2


def stale_samples(rng: np.random.Generator, path: Path) -> bool:
    return talkers.frequencies_in(talkers.with_stale_samples(rng, path, rng.uniform(0, 0.3))) == {
        25,
        987.5,
    }


def edge_alias(rng: np.random.Generator, path: Path) -> bool:
    return talkers.frequencies_in(talkers.with_an_edge_alias(rng, path, rng.random() < 0.5)) == {
        62.5
    }


def wide_line(rng: np.random.Generator, _: Path) -> bool:
    bearing_deg = rng.uniform(-70, 70)
    samples = talkers.on_a_wide_line(rng, bearing_deg, rng.uniform(100, 4000))
    records = onebit_doa.estimate(samples, **talkers.MICROPHONES)
    return len(records) == 3 and np.abs(scenes.errors_deg(records, bearing_deg)).max() < 1


def coded_tag(rng: np.random.Generator, _: Path) -> bool:
    period_s = rng.uniform(2, 10)
    _, emissions = emissions_of(
        talkers.coded_tag(rng, rng.uniform(0, 360), rng.uniform(10, 25), period_s), **SURVEY
    )
    return len(emissions) == 1 and abs((emissions[0].period_s or 0) - period_s) < 0.05


def is_right(seed: int, folder: str, scene) -> bool:
    return scene(np.random.default_rng(seed), Path(folder, str(seed)))


def main() -> None:
    with multiprocessing.Pool(2, logging.disable) as pool, tempfile.TemporaryDirectory() as folder:

        def over_seeds(measure, *arguments) -> np.ndarray:
            return np.array(pool.starmap(measure, [(seed, *arguments) for seed in range(SEEDS)], 1))

        aparts_deg = (30, 45, 75, 120, 170)
        heading("Weak FM under strong is found", *(f"{each}° apart" for each in aparts_deg))
        for snrs_db in ((12, 5), (24, 17), (33, 26), (12, 2), (20, 10), (33, 23)):
            shares = [over_seeds(weak_under_strong, snrs_db, each).mean() for each in aparts_deg]
            row(f"{snrs_db} dB", *(f"{share:.0%}" for share in shares))

        heading("One source, with", "Windows with two", "Emissions too many in 10 minutes")
        causes = [("an echo",), ("unmeasured antennas", 3), ("unmeasured antennas", 15)]
        causes += [("a sparse response", 30), ("a sparse response", 90)]
        fades = itertools.product((20, 60, 180), (0.5, 2, 10), (6,))
        for cause in causes + [("fading", *each) for each in (*fades, (180, 10, 0), (180, 2, -6))]:
            shares, emissions = over_seeds(lone, folder, *cause).T
            row(" ".join(map(str, cause)), f"{shares.mean():.2%}", int(emissions.sum()))

        heading("Overs: apart, SNRs, gap, cables", "Told apart", "Of those, timed to 0.1 s")
        for scene in (
            (10, (20, 12), 0.15, False),
            (25, (15, 15), 0.05, False),
            (20, (3, 3), 0.15, False),
            (100, (28, 18, 8), 0.15, False),
            (60, (20, 15), -0.3, False),
            (70, (18, 18, 18), 0.15, True),
        ):
            errors_s = over_seeds(overs, *scene)
            are_told = np.isfinite(errors_s)
            row(scene, f"{are_told.mean():.0%}", f"{np.mean(errors_s[are_told] <= 0.1):.0%}")

        heading("Slots: apart, SNRs, length", "Counted right", "Covered", "Wrong, with no flag")
        for scene in (
            (10, (20, 20), 0.03),
            (15, (5, 5), 0.03),
            (120, (22, 5), 0.03),
            (40, (15, 15, 15, 15), 0.014),
            (10, (20, 20), 0.008),
            (6, (20, 14), 0.03),
            (3, (20, 20), 0.03),
            (10, (20, 20), 0.004),
        ):
            row(scene, *(f"{share:.0%}" for share in over_seeds(slots, *scene).mean(axis=0)))

        heading("Scene", "Just the right emitters")
        for scene in (
            wide_fsk,
            two_on_one_mast,
            noisy_neighbour,
            stale_samples,
            edge_alias,
            wide_line,
            coded_tag,
        ):
            row(scene.__name__, f"{over_seeds(is_right, folder, scene).mean():.0%}")


if __name__ == "__main__":
    main()
