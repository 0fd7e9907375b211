"""Does the interval hold on two elements, whatever the signal, with no option?

A cell is one signal at one bearing and SNR, half a wavelength apart, in 300 windows of 4,096 or
100 of 32,768. The bearings are those where the signal's kind matters most, and where it does not.
Width is the mean `ci95_deg` over 1.96 times the RMSE.
"""

import itertools
import logging
import multiprocessing
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.report import heading, row
from tests import scenes

KINDS = ("gaussian", "tone", "fm", "fsk", "qpsk")
CONDITIONS = ("plain", "oversampled", "offsets", "spread", "bursts")
BEARINGS_DEG, SNRS_DB = (0.7, 6, -11, 14.5, 21, -38, 55), (-5, 0, 5, 10, 20)
WINDOWS = {4096: 300, 32768: 100}


def measure(seed, kind, condition, window, bearing_deg, snr_db):
    """The cell's coverage and width."""
    logging.disable()
    count, steering = window * WINDOWS[window], scenes.line(2, bearing_deg)
    if condition == "bursts":
        on = scenes.pulses(window // 3, window, WINDOWS[window], seed)
        samples = scenes.keyed(steering, snr_db, on, seed + 1, kind)
    else:
        snrs_db = snr_db + np.array([-5, 5]) * (condition == "spread")
        oversampling = 8 if condition == "oversampled" else 1
        samples = scenes.receive(steering, snrs_db, count, seed, kind, oversampling)
    if condition == "offsets":
        samples += np.array([[0.5 - 0.5j], [0.5 + 0.5j]])
    records = [record for record in scenes.bearings(samples, window) if record.detected]
    if len(records) < WINDOWS[window] / 2:
        return np.nan, np.nan
    rmse_deg = scenes.rms(scenes.errors_deg(records, bearing_deg))
    width = np.mean([record.ci95_deg for record in records]) / (1.96 * rmse_deg)
    covered = scenes.coverage(records, bearing_deg)
    if covered < 0.9:
        print(f"missed: {kind}, {condition}, {window}, {bearing_deg}°, {snr_db} dB: {covered:.0%}")
    return covered, width


def main():
    heading("Signal", "Condition", "Coverage, least and mean", "Width, most and median")
    with multiprocessing.Pool(2) as pool:
        for condition, kind in itertools.product(CONDITIONS, KINDS):
            cells = enumerate(itertools.product(WINDOWS, BEARINGS_DEG, SNRS_DB))
            cases = [(2 * seed, kind, condition, *cell) for seed, cell in cells]
            covered, widths = np.array(pool.starmap(measure, cases, 1)).T
            row(
                kind,
                condition,
                f"{np.nanmin(covered):.1%}, {np.nanmean(covered):.1%}",
                f"{np.nanmax(widths):.2f}, {np.nanmedian(widths):.2f}",
            )


if __name__ == "__main__":
    main()
