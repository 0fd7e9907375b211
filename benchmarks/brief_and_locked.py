"""The coverage benchmark's rows for bursts, keying, locked tones and PSK with no carrier offset.

Bursts are 150 samples at 15 and 30 dB, anywhere in the window. Keying is at 5 to 20 dB, with chips
of 1 to 960 samples and duties from 10% to 90%. Locked tones are at seven simple fractions of the
rate. PSK has two, four or eight phases, and one to eight samples a symbol.
"""

import itertools
import logging
import sys
from multiprocessing.pool import Pool
from typing import Any

import numpy as np

from benchmarks.report import heading, row
from blocks.core.layout import Layout
from tests import scenes

_PIECE = 1 << 21
_ALL = (2, 4, "circle", 8)
ROWS = {  # arrays, SNRs in dB, and the cases of each
    "burst": ((5, "circle", 8), (15, 30), [("tone", 0), ("gaussian", 0), ("fm", 0.5)]),
    "keying": (
        (3, 4, "circle", 8),
        (5, 10, 20),
        [(1, 0.5), (8, 0.5), (8, 0.1), (960, 0.5), (100, 0.9)],
    ),
    "locked tone": (_ALL, (0, 10, 20, 40), [1 / 2, 1 / 3, 1 / 4, 1 / 8, 1 / 10, 1 / 12, 2 / 7]),
    "PSK, no offset": (_ALL, (0, 10, 30), [(2, 1, 0), (4, 1, 0), (4, 8, 0), (8, 8, 0), (4, 4, 1)]),
}


def samples_of(
    name: str, steering: np.ndarray, snr_db: float, case: Any, window: int, seed: int
) -> np.ndarray:
    windows = _PIECE // window
    if name == "burst":
        on = scenes.pulses(round(150 * (window / 16384) ** 0.5), window, windows, seed)
        return scenes.keyed(steering, snr_db, on, seed + 1, case[0]) + case[1] * (1 - 1j)
    if name == "keying":
        return scenes.keyed(steering, snr_db, scenes.chips(*case, windows * window, seed), seed + 1)
    tuning = {"cycles": case} if name == "locked tone" else {"psk": case}
    return scenes.locked(steering, snr_db, window, windows, seed=seed, **tuning)


def measure(seed: int, window: int, name: str, array: Any, snr_db: float, case: Any) -> list[float]:
    """The shares detected, covered, `poor_fit` and `locked_tone`."""
    logging.disable()
    bearing_deg = round(np.random.default_rng(seed).uniform(-60, 60), 1)
    steering = (
        scenes.circle(5, bearing_deg, 0.35)
        if array == "circle"
        else scenes.line(array, bearing_deg)
    )
    analysis = {"layout": Layout("uca", 0.35)} if array == "circle" else {}
    found: list[Any] = []
    while len(found) < (500 if window <= 16384 else 96):
        samples = samples_of(name, steering, snr_db, case, window, 10_000 * seed + 2 * len(found))
        found += scenes.bearings(samples, window, **analysis)
    records = [record for record in found if record.detected]
    covered = scenes.coverage(records, bearing_deg)
    if covered < 0.92:
        print(
            f"missed: {name}, {array}, {snr_db} dB, {case}, {bearing_deg}°: {covered:.1%}",
            file=sys.stderr,
        )
    flagged = [scenes.share(records, flag) for flag in ("poor_fit", "locked_tone")]
    return [len(records) / len(found), covered, *flagged]


def print_brief_and_locked(pool: Pool, window: int) -> None:
    heading(
        "Scenario",
        "Cells",
        "Detected, least",
        "Coverage, least and mean",
        "`poor_fit`, most and mean",
        "`locked_tone`, mean",
    )
    for name, axes in ROWS.items():
        cases = [(seed, window, name, *case) for seed, case in enumerate(itertools.product(*axes))]
        detected, covered, poor, locked = np.array(pool.starmap(measure, cases, 1)).T
        row(
            name,
            len(cases),
            f"{detected.min():.1%}",
            f"{covered.min():.1%}, {covered.mean():.1%}",
            f"{poor.max():.1%}, {poor.mean():.1%}",
            f"{locked.mean():.1%}",
        )
