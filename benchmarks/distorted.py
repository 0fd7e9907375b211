"""Does counting invent sources where each wavefront is distorted in its own way?

A cell is 200 scenes of 16,384 snapshots, half of them Gaussian and half FM, on a circle whose
neighbours are half a wavelength apart. The sources are 110° apart. Each has its own error at each
element, of the given rms in phase and as much in log gain, as unmeasured antennas give.
"""

import itertools
import logging
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.report import heading, row
from blocks.core.layout import Layout
from tests import scenes

WINDOW = 16384
SCENES = 200
ERRORS_DEG = (3, 15)


def share_with_too_many(elements: int, sources: int, snr_db: float, error_deg: float) -> float:
    rng = np.random.default_rng(0)
    radius = 0.25 / np.sin(np.pi / elements)
    counts = []
    for seed in range(SCENES):
        bearings_deg = rng.uniform(0, 360) + 110 * np.arange(sources)
        steerings = np.array([scenes.circle(elements, each, radius) for each in bearings_deg])
        steerings *= np.exp(np.radians(error_deg) * scenes.noise(rng, steerings.shape))
        kind = "fm" if seed % 2 else "gaussian"
        samples = scenes.together(steerings, [snr_db] * sources, WINDOW, seed, kind)
        records = scenes.bearings(samples, WINDOW, layout=Layout("uca", radius), sources="auto")
        counts.append(len(records))
    return float(np.mean(np.array(counts) > sources))


def main() -> None:
    logging.disable()
    heading("Circle of", "Sources", "SNR", *(f"Too many, at {each}° rms" for each in ERRORS_DEG))
    for elements, sources, snr_db in itertools.product((5, 8), (1, 2), (0, 15)):
        shares = [share_with_too_many(elements, sources, snr_db, each) for each in ERRORS_DEG]
        row(elements, sources, f"{snr_db} dB", *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    main()
