"""Several sources in one channel, and elevation, beside MUSIC on the same samples.

MUSIC is told the count. Nothing is started at the truth.

A row is 1,000 windows of 4,096. The line has half-wavelength spacing, and
the circle a radius of 0.4 wavelengths.
"""

import itertools
import logging
import multiprocessing
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import onebit_doa
from benchmarks.report import heading, median_times_s, row, verdict, verdict_heading
from blocks.core.layout import Layout
from tests import scenes

WINDOW, WINDOWS, RADIUS = 4096, 1000, 0.4
CIRCLE = Layout("uca", RADIUS)


def steering(on_circle: bool, bearing_deg: float) -> np.ndarray:
    return scenes.circle(5, bearing_deg, RADIUS) if on_circle else scenes.line(8, bearing_deg)


def covariances(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each window: arcsine-corrected from the signs, and at full resolution."""
    windows = samples.reshape(len(samples), -1, WINDOW).swapaxes(0, 1)
    signs = np.sign(windows.view(np.float32)).view(np.complex64)
    raw, full = (x @ x.conj().swapaxes(1, 2) / (2 * WINDOW) for x in (signs, windows))
    return np.sin(np.pi / 2 * raw.view(np.float32)).view(np.complex64), full


def music_errors_deg(stack: np.ndarray, on_circle: bool, truths_deg: list[float]) -> np.ndarray:
    """[window, source]: from each truth to the nearest of the highest peaks, on a 0.02° grid."""
    grid = np.arange(-180, 180, 0.02) if on_circle else np.arange(-90, 90, 0.02)
    vectors, errors = np.array([steering(on_circle, bearing) for bearing in grid]), []
    for covariance in stack:
        noise = np.linalg.eigh(covariance.astype(complex))[1][:, : -len(truths_deg)]
        miss = np.linalg.norm(vectors.conj() @ noise, axis=1)
        dips = np.flatnonzero((miss < np.roll(miss, 1)) & (miss <= np.roll(miss, -1)))
        found = grid[dips[np.argsort(miss[dips])[: len(truths_deg)]]]
        errors.append(np.abs((found[:, None] - truths_deg + 180) % 360 - 180).min(axis=0))
    return np.array(errors)


def measure(kind: str, on_circle: bool, truths_deg: list[float], snrs_db: list[float]) -> list[str]:
    logging.disable()
    seed = int(sum(truths_deg) + sum(snrs_db)) % 997
    steerings = [steering(on_circle, truth) for truth in truths_deg]
    samples = scenes.together(steerings, snrs_db, WINDOW * WINDOWS, seed, kind)
    records = scenes.bearings(samples, WINDOW, layout=CIRCLE if on_circle else None, sources="auto")
    own = [(scenes.nearest(records, truth), truth) for truth in truths_deg]
    rmses = np.array([scenes.rms(scenes.errors_deg(*each)) for each in own])
    array = {"elements": 5, "radius": RADIUS} if on_circle else {"elements": 8}
    together = {"sources": len(truths_deg), "bearing": truths_deg, "snr_db": snrs_db}
    bounds = onebit_doa.bound(window=WINDOW, **together, **array)
    music = (music_errors_deg(stack, on_circle, truths_deg) for stack in covariances(samples))
    return [
        f"{kind}, {'circle of 5' if on_circle else 'line of 8'}",
        ", ".join(f"{b}° {snr} dB" for b, snr in zip(truths_deg, snrs_db, strict=True)),
        f"{scenes.counted(records, len(truths_deg)):.1%}",
        f"{min(scenes.coverage(*each) for each in own):.1%}",
        f"{max(rmses / [bound.pcrlb_deg for bound in bounds]):.2f}",
        f"{rmses.max():.2f}°",
        *(f"{np.sqrt(np.mean(errors**2, axis=0)).max():.2f}°" for errors in music),
    ]


def second_share(seed: int, name: str, elements: int, snr_db: float) -> float:
    logging.disable()
    bearing_deg = np.random.default_rng(seed).uniform(-60, 60)
    samples = scenes.scenario(name, elements, bearing_deg, snr_db, WINDOW * 400, seed)
    windows = scenes.by_window(scenes.bearings(samples, WINDOW, sources="auto"))
    return float(np.mean([len(window) > 1 for window in windows]))


def measure_elevation(elevation_deg: float) -> list[str]:
    logging.disable()
    points, bearing_deg = scenes.ring(5, RADIUS), 37 + 3 * elevation_deg
    heard = scenes.towards(points, bearing_deg, elevation_deg)
    samples = scenes.receive(heard, 0, WINDOW * WINDOWS, elevation_deg)
    records = scenes.bearings(samples, WINDOW, layout=CIRCLE, elevation_deg=(0, 90))
    ours = (
        scenes.errors_deg(records, bearing_deg),
        [r.elevation_deg - elevation_deg for r in records],
    )
    both = [
        ours,
        *(music_in_the_sky(c, points, bearing_deg, elevation_deg) for c in covariances(samples)),
    ]
    return [
        f"{elevation_deg}°",
        f"{scenes.coverage(records, bearing_deg):.1%}, "
        f"{scenes.elevation_coverage(records, elevation_deg):.1%}",
        f"{scenes.share(records, 'poor_fit'):.1%}",
        *(f"{scenes.rms(across):.2f}°, {scenes.rms(up):.2f}°" for across, up in both),
    ]


def music_in_the_sky(
    stack: np.ndarray, points: np.ndarray, bearing_deg: float, elevation_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """The errors of both angles. Grids close in on the peak, from the whole sky."""
    principal = np.linalg.eigh(stack.astype(complex))[1][..., -1]
    best, offsets = np.zeros((len(stack), 2)), np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1).T
    for size in (1, 0.15, 0.02, 0.003):
        tried = best[:, None] + size * offsets
        tried /= np.maximum(1, np.linalg.norm(tried, axis=2, keepdims=True))
        beam = np.einsum("wpk,wk->wp", np.exp(-2j * np.pi * tried @ points[:, :2].T), principal)
        best = tried[np.arange(len(stack)), np.abs(beam).argmax(axis=1)]
    across = np.degrees(np.arctan2(-best[:, 1], best[:, 0])) - bearing_deg
    up = np.degrees(np.arccos(np.minimum(1, np.linalg.norm(best, axis=1))))
    return (across + 180) % 360 - 180, up - elevation_deg


def print_speeds() -> None:
    logging.disable()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    count, two = 300, [scenes.line(8, 10), scenes.line(8, 30)]
    high = scenes.receive(scenes.towards(scenes.ring(8, 0.6), 70, 30), 0, WINDOW * count)
    pair, carriers = (
        scenes.together(two, [0, 0], WINDOW * count, 0, k) for k in ("gaussian", "fm")
    )
    for name, samples, settings, target in (
        ("two Gaussian sources", pair, {"sources": "auto"}, 2000),
        ("two FM sources", carriers, {"sources": "auto"}, 500),
        ("elevation", high, {"elevation": (0, 90), "radius": 0.6}, 1000),
    ):
        (time_s,) = median_times_s(lambda: onebit_doa.estimate(samples, window=WINDOW, **settings))  # noqa: B023
        rate = count / time_s
        verdict(
            f"Windows a second on one core, K = 8, {name}",
            f"{rate:,.0f}",
            f"{target:,}",
            rate > target,
        )


def main() -> None:
    cases = [("gaussian", False, [10, 10 + apart], [0, 0]) for apart in (4, 10, 40)]
    cases += [("gaussian", True, truths, [5, 5, 5]) for truths in ([10, 130, 250], [20, 70, 200])]
    for kind in ("fm", "qpsk"):
        cases += [(kind, False, [-20, 15], snrs) for snrs in ([0, 0], [5, 0], [10, 0])]
        cases += [(kind, True, [40, 130], snrs) for snrs in ([5, 0], [10, 4], [20, 10])]
    singles = list(itertools.product(scenes.SCENARIOS, (4, 5, 8), (-5, 0, 5, 10, 20)))
    with multiprocessing.Pool(2) as pool:
        heading(
            *("Scene", "Sources", "Count right", "Coverage, least", "RMSE ÷ bound, most"),
            *("RMSE, most", "Arcsine MUSIC", "Full-resolution MUSIC"),
        )
        for cells in pool.starmap(measure, cases, 1):
            row(*cells)
        heading(
            *("Elevation", "Coverage of bearing, elevation", "poor_fit", "RMSE of both"),
            *("Arcsine MUSIC", "Full-resolution MUSIC"),
        )
        for cells in pool.map(measure_elevation, (0, 10, 20, 40, 60, 80), 1):
            row(*cells)
        shares = pool.starmap(second_share, [(n, *case) for n, case in enumerate(singles)], 1)
    verdict_heading()
    name, elements, snr_db = singles[int(np.argmax(shares))]
    worst = f"({name}, {snr_db} dB, K = {elements})"
    text = f"{np.mean(shares):.2%} on average, and {max(shares):.2%} at most {worst}"
    verdict("One source reported as two", text, "1%", max(shares) < 0.01)
    print_speeds()


if __name__ == "__main__":
    main()
