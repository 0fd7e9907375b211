"""A history of ten million emissions: its size, its writer's memory, and its slowest questions.

A month of a busy scan is made up, and goes through the real writer. 5,000 emitters share 2,000
channels. A few talk all day, most seldom, one never stops, and one in a hundred emissions comes
from somewhere new. It needs 2.5 GB of temporary disk, and about 20 minutes. An argument sets
another number of emissions.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from msgspec.structs import replace

from benchmarks.report import median_times_s, verdict, verdict_heading
from blocks.core.emission import EmissionRecord
from blocks.core.times import iso_time
from pipeline.history import database, query
from pipeline.history.query import Query
from pipeline.history.rows import QUARTER_S, Channel
from tests.histories import Update, writer_of

EMITTERS, CHANNELS, WIDTH_HZ, LOWEST_HZ, RATE_HZ = 5000, 2000, 12.5e3, 430e6, 15686
FIRST_S, DAY_S, MONTH_S, BATCH = 1_790_000_100, 86_400, 30 * 86_400, 2000
RANDOM_QUESTIONS = 300


def emissions(count: int) -> Iterator[list[Update]]:
    rng = np.random.default_rng(0)
    channels, bearings_deg = rng.integers(CHANNELS, size=EMITTERS), rng.uniform(0, 360, EMITTERS)
    snrs_db, chances = rng.uniform(-5, 30, EMITTERS), 1 / np.arange(1, EMITTERS + 1)
    for first in range(0, count, BATCH):
        who = rng.choice(EMITTERS, BATCH, p=chances / chances.sum())
        starts_s = FIRST_S + MONTH_S * (first + np.sort(rng.uniform(0, BATCH, BATCH))) / count
        angles_deg = bearings_deg[who] + rng.normal(0, 1, BATCH)
        angles_deg = np.where(rng.random(BATCH) < 0.01, rng.uniform(0, 360, BATCH), angles_deg)
        columns = (starts_s, rng.exponential(4, BATCH) + 0.2, channels[who], angles_deg % 360)
        columns += (snrs_db[who] + rng.normal(0, 3, BATCH), rng.uniform(0.2, 2, BATCH))
        rows = zip(*(column.tolist() for column in columns), strict=True)
        yield [Update(first + n, event(first + n, *row)) for n, row in enumerate(rows)]


def event(
    number: int,
    start_s: float,
    lasted_s: float,
    channel: int,
    bearing_deg: float,
    snr_db: float,
    ci95_deg: float,
) -> EmissionRecord:
    """It has every field that a fixed station with a circle of antennas gives."""
    sample = round((start_s - FIRST_S) * RATE_HZ)
    return EmissionRecord(
        *(iso_time(round(1e9 * start_s)), iso_time(round(1e9 * (start_s + lasted_s)))),
        *(sample, sample + round(lasted_s * RATE_HZ), bearing_deg, ci95_deg, snr_db),
        *(LOWEST_HZ + channel * WIDTH_HZ, round(5 * lasted_s), ["fading"] * (number % 4 == 0)),
        *((channel % 153 - 76.5) * WIDTH_HZ, WIDTH_HZ, number // 3),
        azimuth_deg=(bearing_deg + 123.4) % 360,
        azimuth_ci95_deg=float(np.hypot(ci95_deg, 2)),
        heading_deg=123.4,
        station="harbour mast",
        latitude=50.1234,
        longitude=-5.4321,
        peak_power_db=snr_db - 41.3,
    )


def fill(path: Path, count: int) -> None:
    writer, sizes_mb = writer_of(path, 10**12), []
    endless = Update("endless", event(0, FIRST_S, 1, 7, 10, 20, 0.3), has_ended=False)
    began_s = time.perf_counter()
    for batch in emissions(count):
        endless = endless._replace(record=replace(endless.record, end=batch[-1].record.start))
        writer.post([endless, *batch])
        assert writer.flush()
        sizes_mb.append(psutil.Process().memory_info().rss / 1e6)
    per_s = count / (time.perf_counter() - began_s)
    writer.file.close()
    per_emission = path.stat().st_size / count
    verdict("Bytes an emission", f"{per_emission:.0f}", "under 200", per_emission < 200)
    verdict("Emissions made up and stored, a second", f"{per_s:,.0f}", "any", True)
    early_mb, late_mb = sizes_mb[len(sizes_mb) // 10], sizes_mb[-1]
    verdict(
        "The writer's memory, after a tenth of them and after all",
        f"{early_mb:.0f} MB, {late_mb:.0f} MB",
        "flat",
        late_mb < early_mb + 10,
    )
    grid = tuple(Channel(LOWEST_HZ + n * WIDTH_HZ, WIDTH_HZ, False) for n in range(CHANNELS))
    for start_s in range(FIRST_S, FIRST_S + MONTH_S, QUARTER_S):
        seconds = np.random.default_rng(start_s).uniform([[30], [0]], [[60], [30]], (2, CHANNELS))
        writer.post(tallies={(start_s, grid): seconds})
        assert writer.flush()
    writer.file.close()


def random_query(rng: np.random.Generator) -> Query:
    """Each condition is absent, wide or narrow, so that many are wide alone and empty together."""

    def stretch(low: float, high: float) -> tuple[float, float]:
        width = (high - low) * 10 ** rng.uniform(-4, 0)
        return (first := rng.uniform(low, high - width)), first + width

    times_us = [round(1e6 * each) for each in stretch(FIRST_S, FIRST_S + MONTH_S)]
    conditions = {
        "from_": times_us[0],
        "to": times_us[1],
        "band": stretch(LOWEST_HZ, LOWEST_HZ + CHANNELS * WIDTH_HZ),
        "azimuth": stretch(0, 360),
        "min_snr_db": rng.uniform(0, 45),
        "emitter": round(10 ** rng.uniform(0, 4)),
    }
    return Query(limit=1000, **{k: v for k, v in conditions.items() if rng.random() < 0.5})


def time_s(
    path: Path, action: Callable[..., object], *arguments: object, repeats: int = 3
) -> float:
    def ask() -> None:
        with database.reading(path) as db:
            action(db, *arguments)

    return median_times_s(ask, repeats=repeats)[0]


def question(path: Path) -> None:
    middle_us = 10**6 * (FIRST_S + MONTH_S // 2)
    named = {
        "the newest": Query(),
        "one night, two weeks back": Query(middle_us, middle_us + 8 * 3600 * 10**6),
        "one channel": Query(band=(440e6, 440.01e6)),
        "a rare emitter": Query(emitter=4000),
        "the few strongest": Query(min_snr_db=41),
        "four conditions that are wide alone and empty together": Query(
            band=(430e6, 443e6), azimuth=(0, 180), min_snr_db=30, emitter=3
        ),
    }
    for name, asked in named.items():
        took_s = time_s(path, query.emissions, replace(asked, limit=1000))
        verdict(f"A page of 1,000: {name}", f"{1000 * took_s:.0f} ms", "200 ms", took_s < 0.2)
    rng = np.random.default_rng(1)
    questions = [random_query(rng) for _ in range(RANDOM_QUESTIONS)]
    times_s = [time_s(path, query.emissions, each, repeats=1) for each in questions]
    print("the slowest:", questions[np.argmax(times_s)], file=sys.stderr)
    verdict(
        f"Pages of {RANDOM_QUESTIONS} random questions: the median and the slowest",
        f"{1000 * np.median(times_s):.0f} ms, {1000 * max(times_s):.0f} ms",
        "200 ms",
        max(times_s) < 0.2,
    )
    plain = "SELECT count(*) FROM emissions WHERE peak_snr_db > 41"
    took_s = time_s(path, lambda db: db.execute(plain).fetchone(), repeats=1)
    verdict("For comparison, SQL's own pass over them", f"{1000 * took_s:,.0f} ms", "any", True)
    day = Query(middle_us, middle_us + DAY_S * 10**6)
    pages = partial(query.pages, partial(database.reading, path), query.occupancy, day)
    rows = sum(len(page.rows) for page in pages())
    (took_s,) = median_times_s(lambda: sum(len(page.rows) for page in pages()), repeats=3)
    verdict(f"A day's occupancy, {rows:,} rows", f"{1000 * took_s:.0f} ms", "1 s", took_s < 1)


def main(count: int, kept: Path | None) -> None:
    verdict_heading()
    with tempfile.TemporaryDirectory() as folder:
        if not (path := kept or Path(folder, database.FILE_NAME)).exists():
            fill(path, count)
        question(path)


if __name__ == "__main__":
    main(
        int(float(sys.argv[1])) if sys.argv[1:] else 10**7,
        Path(sys.argv[2]) if sys.argv[2:] else None,
    )
