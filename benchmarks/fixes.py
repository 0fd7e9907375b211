"""Does the ellipse hold, and is it no larger than it must be? And how fast is `locate`?

A row is 1,000 scenes, in equal shares at 48° N, 80° N and either side of the date line. Fixed
stations are 2 to 15 km away, and a vehicle drives 2 to 6 km. Intervals are ±0.3° to ±5°, heading
errors ±1° to ±5°, and one bearing in ten is an echo. A scene with no fix counts as a miss. Need is
each half-axis of a Gaussian ellipse that would just hold the misses.
"""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.report import heading, row, verdict, verdict_heading
from blocks.core.record import Bearing
from tests import triangulation

SCENES = 1000
REGIONS = ((48.5, -2.25), (-17.0, 179.99), (80.0, 15.0), (0.01, -179.98))


def measure(stations: int, each: int) -> list[str]:
    """No stations is one vehicle."""
    misses, flagged, extra = [], 0, 0
    for seed in range(SCENES):
        rng, emitter = np.random.default_rng([stations, seed]), REGIONS[seed % len(REGIONS)]
        how = {"ci95_deg": rng.choice([0.3, 1.5, 5]), "heading_error_deg": rng.choice([1, 2, 5])}
        made = (
            triangulation.fixed_scene(rng, emitter, stations, each, **how)
            if stations
            else triangulation.vehicle_scene(rng, emitter, each, **how)
        )
        fix, *others = triangulation.fixes_of(made)
        flagged, extra = flagged + bool(fix.flags), extra + bool(others)
        if fix.latitude is not None:
            misses.append(triangulation.miss_in_axes(fix, emitter))
    inside = np.linalg.norm(misses, axis=1) <= 1
    # An axis that is just long enough holds 95% of its errors within 1.96 / 2.448 of itself.
    oversize = 1.96 / 2.448 / np.quantile(np.abs(misses), 0.95, axis=0)
    return [
        f"{stations} fixed, {each} bearings each" if stations else f"One vehicle, {each} bearings",
        f"{inside.sum() / SCENES:.1%}",
        f"{oversize[0]:.2f}, {oversize[1]:.2f}",
        f"{1 - len(misses) / SCENES:.1%}, {flagged / SCENES:.1%}, {extra / SCENES:.1%}",
    ]


def misaimed(stations: int) -> list[str]:
    """One station's heading is 8° out, though it says ±2° like the rest."""
    counts = np.zeros(5)
    for seed in range(SCENES):
        rng, emitter = np.random.default_rng([8, stations, seed]), REGIONS[seed % len(REGIONS)]
        made, name = triangulation.fixed_scene(rng, emitter, stations), f"s{seed % stations}"
        for record in made:
            record["azimuth_deg"] += 8 * (-1) ** (seed // stations) * (record["station"] == name)
        fix = triangulation.fixes_of(made)[0]
        named = [*(fix.suspects or ())]
        holds = fix.latitude is not None and triangulation.holds(fix, emitter)
        counts += bool(named), name in named, named[:1] == [name], holds, not (holds or fix.flags)
    return [f"{stations}", *(f"{count / SCENES:.0%}" for count in counts)]


def time_a_million(folder: Path) -> None:
    """Four stations, twenty emitters, and every field that a survey's record has."""
    rng, made = np.random.default_rng(0), []
    for n in range(20):
        emitter = triangulation.away(REGIONS[0], 18 * n, 3e3)
        for station in range(4):
            place, hertz = triangulation.away(REGIONS[0], 90 * station + 9, 1e4), 433e6 + 25e3 * n
            made += triangulation.records(
                rng, f"s{station}", [place] * 500, emitter, frequency_hz=hertz
            )
    usual = {"sample": 123456, "snapshots": 3125, "detected": True, "offset_hz": 1e5, "emitter": 3}
    for name in (
        "bearing_deg",
        "pcrlb_deg",
        "snr_db",
        "track_deg",
        "track_rate_deg_s",
    ):
        usual[name] = rng.random()
    rows = [
        msgspec.to_builtins(
            Bearing(**usual, **msgspec.to_builtins(r | {"heading_deg": 30.5}, enc_hook=float))
        )
        for r in made
    ]
    (folder / "log.jsonl").write_bytes(msgspec.json.Encoder().encode_lines(rows) * 25)
    lines = "".join(",".join(str(v or "") for v in each.values()) + "\n" for each in rows)
    (folder / "log.csv").write_text(",".join(rows[0]) + "\n" + lines * 25)
    for name in ("log.jsonl", "log.csv"):
        began_s = time.perf_counter()
        command = [sys.executable, "-m", "onebit_doa", "locate", str(folder / name)]
        fixes = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
        took_s = time.perf_counter() - began_s
        text = f"{took_s:.1f} s, for {len(fixes)} fixes"
        verdict(f"A million records of 20 emitters, from `{name}`", text, "10 s", took_s < 10)


def main() -> None:
    heading("Stations", "Truth inside", "Axes ÷ need", "No fix, flagged, a second fix")
    cases = [(2, 20), (3, 20), (4, 20), (5, 20), (0, 120), (2, 5), (3, 300), (0, 20)]
    with multiprocessing.Pool(2) as pool:
        for cells in pool.starmap(measure, cases, 1):
            row(*cells)
        titles = "`bad_heading`", "It is named", "It is first", "Truth inside", "Outside, no flag"
        heading("Stations, one 8° out", *titles)
        for cells in pool.map(misaimed, (3, 4, 5), 1):
            row(*cells)
    verdict_heading()
    with tempfile.TemporaryDirectory() as folder:
        time_a_million(Path(folder))


if __name__ == "__main__":
    main()
