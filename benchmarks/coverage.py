"""Does the interval hold? Coverage and width over every scenario, beside three kinds of MUSIC.

Signals come from the tests' own generator, which shares no code with the product. An argument
sets the window, and leaves out what does not depend on it.

It takes about twenty minutes, and then runs `outdoors`. A cell is 1,000 windows of 4,096 snapshots
on a half-wavelength line, at one bearing drawn within ±60°. Settings are the defaults. Width is the
mean `ci95_deg` over 1.96 times the RMSE. The cells sample bearings, and do not find the worst: near
0°, ±30° and endfire, a small line can hardly tell a carrier from noise.
"""

import itertools
import logging
import multiprocessing
import os
import sys
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import onebit_doa
from benchmarks.brief_and_locked import print_brief_and_locked
from benchmarks.outdoors import print_outdoors
from benchmarks.report import heading, row, verdict, verdict_heading
from blocks.core.layout import Layout
from tests import scenes

WINDOW = int(sys.argv[1]) if sys.argv[1:] else 4096
WINDOWS = max(250, 4_096_000 // WINDOW)
SIZES, SNRS_DB = (2, 4, 5, 8), (-10, -5, 0, 5, 10, 20)
BESIDE_MUSIC = ((4, 0), (8, 20))


class Cell(NamedTuple):
    name: str
    elements: int
    snr_db: float
    bearing_deg: float
    coverage: float
    width: float
    poor_fit: float
    rmse_deg: float
    music_rmse_deg: list[float]


def music_deg(covariances: np.ndarray) -> np.ndarray:
    """One-source MUSIC for a stack of covariances: a grid, then a parabola."""
    grid = np.linspace(-1, 1, 2001)
    principal = np.linalg.eigh(covariances)[1][..., -1]
    beam = (
        np.abs(principal @ np.exp(1j * np.pi * np.outer(np.arange(principal.shape[1]), grid))) ** 2
    )
    peak = beam[:, 1:-1].argmax(axis=1) + 1
    before, at, after = (beam[np.arange(len(beam)), peak + step] for step in (-1, 0, 1))
    return np.degrees(
        np.arcsin(
            np.clip(grid[peak] + 0.0005 * (before - after) / (before - 2 * at + after), -1, 1)
        )
    )


def music_rmses_deg(samples: np.ndarray, bearing_deg: float) -> list[float]:
    """On raw signs, on arcsine-corrected signs, and at full resolution."""
    windows = samples.reshape(len(samples), -1, WINDOW).swapaxes(0, 1)
    signs = np.sign(windows.view(np.float32)).view(np.complex64)
    raw, full = (x @ x.conj().swapaxes(1, 2) / (2 * WINDOW) for x in (signs, windows))
    corrected = np.sin(np.pi / 2 * raw.view(np.float32)).view(np.complex64)
    return [scenes.rms(music_deg(x.astype(complex)) - bearing_deg) for x in (raw, corrected, full)]


def measure(seed: int, name: str, elements: int, snr_db: float) -> Cell | None:
    """None where the source is detected in under 99% of windows."""
    logging.disable()
    bearing_deg = round(np.random.default_rng(seed).uniform(-60, 60), 1)
    found, squares, pieces = [], 0.0, WINDOWS * WINDOW // 4_096_000 or 1
    for piece in range(pieces):  # to bound the memory
        count, piece_seed = WINDOWS // pieces * WINDOW, seed + 1000 * piece
        samples = scenes.scenario(name, elements, bearing_deg, snr_db, count, piece_seed)
        found += scenes.bearings(samples, WINDOW)
        if (elements, snr_db) in BESIDE_MUSIC:
            squares += np.square(music_rmses_deg(samples, bearing_deg)) / pieces
    records = [record for record in found if record.detected]
    if len(records) < 0.99 * len(found):
        return None
    rmse_deg = scenes.rms(scenes.errors_deg(records, bearing_deg))
    width = float(np.mean([record.ci95_deg for record in records])) / (1.96 * rmse_deg)
    covered, poor_fit = (
        scenes.coverage(records, bearing_deg),
        np.mean([bool({"poor_fit", "locked_tone"} & {*record.flags}) for record in records]),
    )
    return Cell(
        name,
        elements,
        snr_db,
        bearing_deg,
        covered,
        width,
        poor_fit,
        rmse_deg,
        np.sqrt(np.atleast_1d(squares)).tolist(),
    )


def false_alarms(elements: int, oversampling: int, offset: complex) -> float:
    rng = np.random.default_rng(elements)
    batches = (
        scenes.noise(rng, (elements, WINDOWS * WINDOW), oversampling) + offset for _ in range(40)
    )
    return float(
        np.mean([record.detected for batch in batches for record in scenes.bearings(batch, WINDOW)])
    )


def print_coverage(cells: list[Cell]) -> None:
    heading(
        "Scenario", "Cells", "Coverage, least and mean", "Width, most and mean", "Flagged, most"
    )
    for name in scenes.SCENARIOS:
        own = [cell for cell in cells if cell.name == name]
        covered, widths = np.array([(cell.coverage, cell.width) for cell in own]).T
        poor_fit = max(cell.poor_fit for cell in own)
        row(
            name,
            len(own),
            f"{covered.min():.1%}, {covered.mean():.1%}",
            f"{widths.max():.2f}, {widths.mean():.2f}",
            f"{poor_fit:.1%}",
        )
    for cell in cells:
        if (
            cell.coverage < 0.92
            or cell.width > (2 if cell.name == "tone" else 1.5)
            or cell.poor_fit >= 0.01
        ):
            print("missed:", cell)
    heading(
        "Scenario",
        "K",
        "SNR",
        "Bearing",
        "Our RMSE",
        "Raw-sign MUSIC",
        "Arcsine MUSIC",
        "Full-resolution MUSIC",
    )
    for cell in cells:
        if (cell.elements, cell.snr_db) in BESIDE_MUSIC:
            rmses = (f"{rmse:.3f}°" for rmse in (cell.rmse_deg, *cell.music_rmse_deg))
            row(cell.name, cell.elements, f"{cell.snr_db} dB", f"{cell.bearing_deg}°", *rmses)


def main() -> None:
    cases = [
        (seed, *case)
        for seed, case in enumerate(itertools.product(scenes.SCENARIOS, SIZES, SNRS_DB))
    ]
    noises = {"white": (1, 0), "oversampled 8": (8, 0), "0.5σ offset": (1, 0.5 + 0.5j)}
    with multiprocessing.Pool(2) as pool:
        print_coverage([cell for cell in pool.starmap(measure, cases, 1) if cell])
        print_brief_and_locked(pool, WINDOW if sys.argv[1:] else 16384)
        if sys.argv[1:]:
            return
        verdict_heading()
        for name, noise in noises.items():
            rates = pool.starmap(false_alarms, [(elements, *noise) for elements in (2, 4, 8)], 1)
            text = ", ".join(f"{1000 * rate:.2f}" for rate in rates)
            verdict(
                f"False alarms per 1,000 in {name} noise, K = 2, 4, 8",
                text,
                "0.5 to 2",
                all(5e-4 <= rate <= 2e-3 for rate in rates),
            )
    found = np.mean(
        [
            r.detected
            for r in scenes.bearings(scenes.receive(scenes.line(4, 20), -12, 8192_000), 8192)
        ]
    )
    verdict("Detection at −12 dB, K = 4, N = 8,192", f"{found:.1%}", "99%", found >= 0.99)
    ratios = []
    for bearing_deg, snr_db in zip((0, 77, 150, 222, 300), (-5, 0, 5, 10, 20), strict=True):
        samples = scenes.receive(scenes.circle(5, bearing_deg, 0.4), snr_db, 4000 * 2048)
        errors = scenes.errors_deg(
            scenes.bearings(samples, 2048, layout=Layout("uca", 0.4)), bearing_deg
        )
        ratios.append(
            scenes.rms(errors)
            / onebit_doa.bound(5, bearing_deg, snr_db, 2048, radius=0.4).pcrlb_deg
        )
    verdict(
        "RMSE ÷ √PCRLB on a five-element circle, −5 to 20 dB",
        f"at most {max(ratios):.3f}",
        "1.09",
        max(ratios) <= 1.09,
    )
    sweep = {
        "sweep_rate": 5,
        "true_bearing": -50,
        "sample_rate": 81_920,
        "window": WINDOW,
        "duration": 20,
    }
    records = list(onebit_doa.stream("synthetic", realtime=False, **sweep))
    raw, tracked = (
        np.array([(r.bearing_deg, r.track_deg) for r in records]).T
        + 50
        - 0.25 * (np.arange(400) + 0.5)
    )
    ratio = scenes.rms(tracked) / scenes.rms(raw)
    verdict("Track's RMSE ÷ raw RMSE at 5°/s, 50 ms windows", f"{ratio:.2f}", "0.7", ratio <= 0.7)
    print_outdoors()


if __name__ == "__main__":
    main()
