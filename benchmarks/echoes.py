"""Does the default interval hold under one still echo, and what does that cost a clean source?

Neighbouring elements are half a wavelength apart. A line's sources are within 60° of broadside. An
echo is 3 to 14 dB down, at any phase, and at least 10° away. Each cell is 600 scenes of one window.

Wrong is off by twice the interval, with no flag. Growth is the `multipath` term's share in the
intervals of 200 clean scenes, as the mean of (interval ÷ interval without it) − 1.
"""

import itertools
import logging
import multiprocessing
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import onebit_doa
from benchmarks.report import heading, row
from tests import scenes

SCENES = 600
CLEAN_SCENES = 200
ARRAYS = [*itertools.product(("circle", "line"), (4, 5, 8)), ("sky", 5), ("sky", 8)]
SIGNALS = [("gaussian", 0, 16384), ("fm", 0, 16384), ("fm", 10, 16384), ("fm", 20, 3200)]


def record_and_error(seed: int, array: tuple, signal: tuple, has_echo: bool) -> tuple:
    shape, elements = array
    kind, snr_db, snapshots = signal
    rng = np.random.default_rng([seed, elements])
    steering, settings, bearing_deg = scenes.with_an_echo(rng, shape, elements, has_echo)
    samples = scenes.receive(steering, snr_db, snapshots, seed, kind)
    record, *_ = onebit_doa.estimate(samples, window=snapshots, explain=True, **settings)
    return record, abs(scenes.errors_deg([record], bearing_deg)[0])


def measure(array: tuple, signal: tuple) -> str:
    echoed = [record_and_error(seed, array, signal, True) for seed in range(SCENES)]
    covered = np.mean([error <= each.ci95_deg for each, error in echoed])
    wrong = np.mean([error > 2 * each.ci95_deg and not each.flags for each, error in echoed])
    clean = [record_and_error(seed, array, signal, False)[0] for seed in range(CLEAN_SCENES)]
    shares = np.array([each.error_budget.get("multipath", 0) / each.ci95_deg for each in clean])
    return f"{covered:.1%}, {wrong:.1%}, {np.mean((1 - shares**2) ** -0.5) - 1:.0%}"


def main() -> None:
    names = [f"{kind} at {snr_db} dB in {snapshots:,}" for kind, snr_db, snapshots in SIGNALS]
    heading("Covered, wrong, growth", *names)
    with multiprocessing.Pool(2, logging.disable) as pool:
        for array in ARRAYS:
            cells = pool.starmap(measure, [(array, signal) for signal in SIGNALS], 1)
            row("{} of {}".format(*array), *cells)


if __name__ == "__main__":
    main()
