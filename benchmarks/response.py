"""Does a measured response give bearings that can be trusted? Each way to get one, on each array.

Sources are at 10 dB, half of them FM and half noise, on bearings that were not pilots. Arguments
choose rows by a word of their titles; "speed" chooses the timings.

Pilots are FM at 10 dB, evenly spaced, with 2¹⁷ snapshots each. The drive is three loops in 720
windows, with 2° rms of heading error and an echo at −12 dB that is new in each.

The line is not tried within 24° of endfire. Its RMSE leaves out the mirrored bearings, which are
over 15° off, and its coverage counts them.
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import onebit_doa
from benchmarks.report import heading, median_times_s, row, verdict, verdict_heading
from pipeline.description.describer import Describer
from pipeline.settings.load import load_settings
from tests import antennas, scenes
from tests.streams import stream_of
from tests.support import SHARED, words

WINDOW, PLACES, PILOT_SNAPSHOTS = 4096, 90, 1 << 17
ARRAYS: dict[str, Any] = {
    name: antennas.Solved(name) for name in ("mast", "roof") if SHARED.exists()
}
ARRAYS |= {"tower": antennas.TOWER, "van": antennas.VAN, "railed line": antennas.RAILED_LINE}


class Way(NamedTuple):
    title: str
    make: Callable[[Any, Path], dict[str, Any]]
    """Gives the settings of the runs."""
    targets: tuple[float, float, float, float] = (np.inf, 0.9, np.inf, 1)
    """The RMSE, the coverage, the median half-width and the share flagged."""
    frequency_hz: float = antennas.FREQUENCY_HZ
    windows: int = 4
    """Of each waveform at each place."""


def true_table(array: Any, folder: Path) -> dict[str, Any]:
    table = antennas.table_of(array, frequencies_hz=np.arange(400e6, 471e6, 5e6))
    np.savez(folder / "table.npz", **table)
    return {"response": folder / "table.npz"}


def pilots(
    count: int, *frequencies_hz: float, **more: Any
) -> Callable[[Any, Path], dict[str, Any]]:
    def make(array: Any, folder: Path) -> dict[str, Any]:
        bearings_deg, each_hz = np.arange(count) * 360 / count, frequencies_hz or (435e6,)
        listed = antennas.write_pilots(
            folder, array, bearings_deg, each_hz, PILOT_SNAPSHOTS, **more
        )
        made = onebit_doa.calibrate(pilots=listed, array=array.positions_m)
        assert not made.set_aside
        return {"calibration": made, "array": array.positions_m}

    return make


def pooled(count: int) -> Callable[[Any, Path], dict[str, Any]]:
    return lambda array, folder: pilots(count)(array, folder) | {"response": "none"}


def turntable(array: Any, _: Path) -> dict[str, Any]:
    samples = antennas.turning(array, (np.arange(7200) + 0.5) / 20, 256)
    known = {"array": array.positions_m, "frequency": antennas.FREQUENCY_HZ, "sample_rate": 51_200}
    return {"response": onebit_doa.calibrate(samples, pilot_bearing=0, pilot_rate=10, **known)}


def drive(echoes_last: int) -> Callable[[Any, Path], dict[str, Any]]:
    def make(array: Any, folder: Path) -> dict[str, Any]:
        path = antennas.write_drive(folder / "a.1bit", array, echo_db=-12, echoes_last=echoes_last)
        return {"response": onebit_doa.calibrate(path, pilot_position=antennas.PILOT)}

    return make


WAYS = (
    Way("None", lambda array, _: {"array": array.positions_m}, (np.inf, 0, np.inf, 1)),
    Way("The true table", true_table, (np.inf, 0.93, np.inf, 0.03), 437e6, windows=40),
    Way("1 pilot", pilots(1)),
    Way("4 pilots", pilots(4)),
    Way("7 pilots", pilots(7)),
    Way("7 pilots, pooled", pooled(7)),
    Way("12 pilots, pooled", pooled(12)),
    Way("12 pilots", pilots(12), (1.7, 0.9, 5, 1)),
    Way("36 pilots", pilots(36), (0.4, 0.93, 1.2, 0.05)),
    Way("36 pilots of 30 dB", pilots(36, snr_db=30)),
    Way("36 pilots at 425 and at 445 MHz", pilots(36, 425e6, 445e6), (0.5, 0.9, 1.5, 1)),
    Way("36 pilots at 420 MHz", pilots(36, 420e6)),
    Way("A turntable", turntable),
    Way("A drive", drive(1), (1.2, 0.9, 3.5, 1)),
    Way("A drive whose errors last 8 windows", drive(8)),
)


def tells_the_back(settings: dict[str, Any]) -> bool:
    describer = Describer(load_settings(settings | {"frequency": antennas.FREQUENCY_HZ}))
    return not describer.describe(stream_of(0, describer.channels or 0)).geometry.is_linear


def print_way(way: Way, name: str, array: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        settings, runs = way.make(array, Path(folder)), []
        bearings_deg = (np.arange(PLACES) + np.random.default_rng(0).random(PLACES)) * 360 / PLACES
        if name.endswith("line"):  # it has no bearing at endfire, and no back without a response
            reach = np.cos(np.radians(bearings_deg))
            has_a_back = tells_the_back(settings)
            bearings_deg = bearings_deg[(np.abs(reach) if has_a_back else reach) > 0.4]
        for kind in ("gaussian", "fm"):
            where = bearings_deg, way.windows, WINDOW, kind, way.frequency_hz
            records, truths_deg = antennas.judged(array, *where, **settings)
            runs.append(([strongest for strongest, *_ in scenes.by_window(records)], truths_deg))
    records, truths_deg = runs[0][0] + runs[1][0], np.append(runs[0][1], runs[1][1])
    errors_deg, coverage = (
        scenes.errors_deg(records, truths_deg),
        scenes.coverage(records, truths_deg),
    )
    is_mirrored = np.abs(errors_deg) > 15 if name.endswith("line") else errors_deg < -180
    rmse_deg = scenes.rms(errors_deg[~is_mirrored])
    width_deg = float(np.median([record.ci95_deg for record in records]))
    flagged = float(np.mean([bool(record.flags) for record in records]))
    over_bound = scenes.rms(scenes.errors_deg(*runs[0])) / scenes.rms(
        [r.pcrlb_deg for r in runs[0][0]]
    )
    is_true = way.make is true_table
    rmse = f"{rmse_deg:.2f}°" + f" ({over_bound:.2f} × the PCRLB)" * is_true
    rmse += f", and {is_mirrored.mean():.1%} mirrored" * bool(is_mirrored.any())
    row(way.title, name, rmse, f"{coverage:.1%}", f"{width_deg:.2f}°", f"{flagged:.1%}")
    most_deg, least, widest_deg, most_flagged = way.targets
    is_met = rmse_deg <= most_deg and coverage >= least and width_deg <= widest_deg
    if not is_met or flagged > most_flagged or (is_true and over_bound > 1.1):
        print(f"missed: the targets are {way.targets}", file=sys.stderr, flush=True)


def print_speeds(array: Any, folder: Path) -> None:
    verdict_heading()
    bearings_deg = np.arange(3, 360, 9)
    ideal = antennas.Wires(array.positions_m, coupling=0)
    for title, make in (("a table", true_table), ("36 pilots", pilots(36))):
        for kind in ("gaussian", "fm"):

            def run(own: Any, kind: str = kind, **settings: Any) -> Callable[[], object]:
                samples = np.hstack(
                    [antennas.heard(own, deg, 50 * 1024, deg, kind) for deg in bearings_deg]
                )
                return lambda: onebit_doa.estimate(
                    samples, window=1024, frequency=435e6, **settings
                )

            times_s = median_times_s(
                run(ideal, array=array.positions_m), run(array, **make(array, folder))
            )
            ratio = times_s[0] / times_s[1]
            verdict(
                f"Estimates a second with {title}, {kind}, against ideal",
                f"{ratio:.0%}",
                "80%",
                ratio > 0.8,
            )

    np.save(folder / "x.npy", antennas.heard(array, 40, 16384))
    line, firsts_s = "replay x.npy --frequency 433.92M --sample-rate 2.4M --response table.npz", []
    for _ in range(3):
        began_s = time.monotonic()
        subprocess.run(words(line), cwd=folder, check=True, capture_output=True)
        firsts_s.append(time.monotonic() - began_s)
    first_s = float(np.median(firsts_s))
    verdict("A first bearing", f"{first_s:.1f} s", "3 s", first_s < 3)

    antennas.write_pilots(folder, array, range(0, 360, 10), (425e6, 435e6, 445e6), PILOT_SNAPSHOTS)
    np.savetxt(folder / "xy.txt", array.positions_m)
    began_s = time.monotonic()
    line = "calibrate --pilots pilots.csv --array xy.txt --output learnt.json"
    subprocess.run(words(line), cwd=folder, check=True, capture_output=True)
    learning_s = time.monotonic() - began_s
    verdict(
        "Learning from 108 pilots of 2¹⁷ snapshots", f"{learning_s:.1f} s", "20 s", learning_s < 20
    )


def main() -> None:
    logging.disable()
    heading("Calibration", "Array", "RMSE", "Covered", "Median half-width", "Flagged")
    for way in WAYS:
        if not sys.argv[1:] or any(word in way.title for word in sys.argv[1:]):
            for name, array in ARRAYS.items():
                print_way(way, name, array)
    if "speed" in sys.argv or not sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            print_speeds(next(iter(ARRAYS.values())), Path(folder))


if __name__ == "__main__":
    main()
