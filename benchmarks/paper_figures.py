"""Redraws the paper's four figures into docs/images, from the product's own code."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import onebit_doa
from benchmarks.report import heading, row
from tests.scenes import errors_deg, rms
from tests.support import ROOT

RUNS, WINDOW = 10_000, 1000


def rmse_deg(elements: int, snr_db: float, known: bool) -> float:
    """Every window counts, as in the paper: detection is off."""
    scene = {
        "elements": elements,
        "true_bearing": 5,
        "true_snr_db": snr_db,
        "seed": 100 + int(snr_db),
    }
    analysis = {"window": WINDOW, "false_alarm": 1, "known_snr_db": snr_db if known else None}
    records = onebit_doa.stream(
        "synthetic", realtime=False, samples=RUNS * WINDOW, **scene, **analysis
    )
    return rms(errors_deg(list(records), 5))


def draw_loss(
    axes: Any,
    across: Iterable[float],
    cases: Iterable[tuple[int, float, float]],
    style: str,
    label: str,
) -> None:
    axes.plot(list(across), [onebit_doa.bound(*case).loss_db for case in cases], style, label=label)


def main() -> None:
    figure = Figure(figsize=(11, 8), dpi=100, layout="constrained")
    by_snr, by_bearing, by_size, accuracy = figure.subplots(2, 2).ravel()
    snrs, bearings, sizes = np.arange(-20, 10.1, 0.5), np.arange(81), range(2, 36)
    for colour, size in (("C0", 2), ("C1", 4), ("C2", 8)):
        for dash, bearing in (("-", 10), ("--", 70)):
            draw_loss(
                by_snr,
                snrs,
                ((size, bearing, snr) for snr in snrs),
                colour + dash,
                f"K = {size}, θ = {bearing}°",
            )
        draw_loss(
            by_bearing,
            bearings,
            ((size, bearing, 0) for bearing in bearings),
            colour,
            f"K = {size}",
        )
    for colour, snr in (("C0", -3), ("C1", -15)):
        for dash, bearing in (("-", 0), ("x", 45)):
            draw_loss(
                by_size,
                sizes,
                ((size, bearing, snr) for size in sizes),
                colour + dash,
                f"{snr} dB, θ = {bearing}°",
            )
    by_snr.set(
        xlabel="SNR (dB)", ylabel="1-bit loss (dB)", ylim=(-8, -2), title="1. Loss against SNR"
    )
    by_bearing.set(
        xlabel="θ (°)",
        ylabel="1-bit loss (dB)",
        ylim=(-6, -2),
        title="2. Loss against bearing, at 0 dB",
    )
    by_size.set(
        xlabel="K", ylabel="1-bit loss (dB)", ylim=(-5, -1), title="3. Loss against elements"
    )

    heading("K", "SNR", "√PCRLB", "RMSE ÷ √PCRLB, SNR known", "SNR unknown")
    points = []
    for elements, snr_db, target in [
        *((4, snr_db, 1.05) for snr_db in range(-6, 1)),
        (8, 20, 1.09),
    ]:
        bound = onebit_doa.bound(elements, 5, snr_db, WINDOW).pcrlb_deg
        known, unknown = (rmse_deg(elements, snr_db, known) for known in (True, False))
        if max(known, unknown) > target * bound:
            print(f"missed: the target is {target}", file=sys.stderr)
        row(
            elements,
            f"{snr_db} dB",
            f"{bound:.4f}°",
            f"{known / bound:.3f}",
            f"{unknown / bound:.3f}",
        )
        points.append((snr_db, bound, known, unknown))
    at, *curves = np.array(points[:-1]).T
    for curve, style, label in zip(
        curves, ("k-", "o", "x"), ("√PCRLB", "RMSE, SNR known", "RMSE, SNR unknown"), strict=True
    ):
        accuracy.plot(at, curve, style, label=label)
    accuracy.set(
        xlabel="SNR (dB)", ylabel="Error (°)", title="4. The CMLE: K = 4, θ = 5°, N = 1000"
    )
    accuracy.secondary_yaxis("right", (np.radians, np.degrees)).set_ylabel("Error (rad)")
    for axes in (by_snr, by_bearing, by_size, accuracy):
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    figure.savefig(ROOT / "docs/images/paper.png")


if __name__ == "__main__":
    main()
