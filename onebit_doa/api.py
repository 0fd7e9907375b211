"""The Python API for samples. Keyword settings are the command's long options, with underscores."""

import dataclasses
import itertools
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.errors import RunError as RunError
from blocks.core.integers import ceil_div
from blocks.core.messages import Bearings
from blocks.core.record import Bearing
from blocks.estimation.weights.bounds import Bound
from onebit_doa import keywords
from onebit_doa.keywords import check_keywords, errors_in_keywords, listing, settings_from
from onebit_doa.trials import are_trials, check_trials, each_warning_once
from onebit_doa.typed import (
    CalibrateKeywords,
    CovarianceKeywords,
    EstimateKeywords,
    FilePath,
    ReadKeywords,
    SimulateKeywords,
    StreamKeywords,
)
from pipeline.calibrating.pilot_list import pilot_captures
from pipeline.calibrating.runs import (
    calibrate_from,
    describers_for,
    for_calibrating,
    receivers_deg,
)
from pipeline.description.describer import Describer
from pipeline.exporting.arrays import correlation_in, read_from, simulated, simulated_trials
from pipeline.files import check_writable
from pipeline.graph.pipeline import Pipeline
from pipeline.graph.plan import Goal
from pipeline.settings.calibration import Calibration, write_calibration
from pipeline.sources.opening import hints_for, is_live, open_files, open_live, replay_of
from pipeline.suffixes import check_suffix
from replay_data.arrays import as_array, from_array
from replay_data.chunks import from_chunks

_Source = FilePath | Sequence[FilePath] | Iterable[ArrayLike]


@listing(keywords.ESTIMATE)
def estimate(samples: ArrayLike, /, **settings: Unpack[EstimateKeywords]) -> list[Bearing]:
    """One record for each window of complex samples, as elements × snapshots or the reverse.

    The paper's real 2K × N matrix of signs needs `bit_layout="planar"`. Trials × elements ×
    snapshots are independent trials, whose records come in order. Each is estimated as if alone,
    except that its `sample` counts on from the trial before.
    """
    with errors_in_keywords():
        check_keywords("estimate", keywords.ESTIMATE, settings)
        describer = Describer(settings_from(settings))
        array = as_array(samples)
        if not are_trials(array):
            return list(_records(_run_array(array, describer, "bearings")))
        check_trials(array, is_recorded=bool(describer.settings.record))
        with each_warning_once():
            return list(_records_of_trials(array, describer))


@listing(keywords.STREAM)
def stream(source: _Source, **settings: Unpack[StreamKeywords]) -> Generator[Bearing, None, None]:
    """Records as they come: from a live source such as "kraken:HOST", from a capture's files, or
    from your own chunks of samples, which are taken as one continuous stream.

    The run ends when the iterator is closed or dropped.
    """
    with errors_in_keywords():
        if isinstance(source, np.ndarray) and source.ndim < 3 and source.dtype.kind not in "OU":
            raise InputError("stream takes a source, paths or chunks: give samples to `estimate`")
        check_keywords("stream", keywords.STREAM, settings, source)
        return _records(_run(source, Describer(settings_from(settings)), "bearings"))


@listing(keywords.CALIBRATE)
def calibrate(
    source: ArrayLike | _Source | None = None, /, **settings: Unpack[CalibrateKeywords]
) -> Calibration:
    """Element phases and delays, or the antennas' whole response, from anything that `estimate` or
    `stream` takes.

    The signal comes from a splitter, or from `pilot_bearing`. With a list of bearings, `source` is
    a list of captures, one for each; a table of `pilots` names its own. Give the result as
    `calibration` or as `response`.
    """
    with errors_in_keywords():
        check_keywords("calibrate", keywords.CALIBRATE, settings, source)
        output = settings.pop("output", None)
        given = dataclasses.replace(settings_from(settings), output=str(output or "") or None)
        own = for_calibrating(given, live=isinstance(source, str) and is_live(source))
        if source is None and not own.pilots:
            raise InputError("there is nothing to calibrate from: give a source, or --pilots")
        sources: Any = source
        is_list = len(own.pilot_bearing or ()) > 1 and not (source is None or _is_path(source))
        if not is_list:
            sources = [] if source is None else [source]
        captures = pilot_captures(own, list(sources))
        runs = [
            (_run_array if _is_one_array(each.source[0]) else _run)(
                each.source[0], describer, "bits"
            )
            for each, describer in zip(captures, describers_for(captures, own), strict=True)
        ]
        if output is not None:
            check_writable(Path(output), own.force, [path for run in runs for path in run.inputs])
            check_suffix(Path(output), "a calibration as JSON", ".json")
        calibration = calibrate_from(runs, captures, own, receivers_deg(given))
    if output is not None:
        write_calibration(Path(output), calibration)
    return calibration


def to_columns(records: Iterable[Bearing] | Iterable[Bound]) -> dict[str, list[Any]]:
    """A list for each field, ready for `pandas.DataFrame`. Unknown values are None."""
    rows: list[Bearing | Bound] = list(records)
    kind = type(rows[0]) if rows else Bearing
    always = len(kind.__struct_fields__) - len(kind.__struct_defaults__)
    columns = {name: [getattr(row, name) for row in rows] for name in kind.__struct_fields__}
    lists = {name for name, values in columns.items() if any(each is not None for each in values)}
    lists |= {"frequency_hz"} if "offset_hz" in lists else set()
    lists |= {"emitter", "track_ci95_deg", "emitter_id"}
    return {
        name: values
        for place, (name, values) in enumerate(columns.items())
        if place < always or name in lists
    }


@listing(keywords.SIMULATE)
def simulate(
    *, trials: int | None = None, **settings: Unpack[SimulateKeywords]
) -> NDArray[np.complex64]:
    """The synthetic source's samples, as elements × snapshots. It needs `samples` or `duration`.

    With `trials`, it gives trials × elements × snapshots, each from a seed of its own.
    """
    with errors_in_keywords():
        check_keywords("simulate", keywords.SIMULATE, settings)
        given = settings_from(settings)
        return simulated(given) if trials is None else simulated_trials(given, trials)


@listing(keywords.READ)
def read(
    path: FilePath | Sequence[FilePath], /, **settings: Unpack[ReadKeywords]
) -> NDArray[np.complex64]:
    """A capture's samples, as elements × snapshots. Signs are ±1 ± j.

    A recorded channel comes with its centre at 0 Hz, and `channel_offset` chooses one of several.
    `start` is a time, as in a replay, and `start_sample` is a count.
    """
    names: Any = [path] if _is_path(path) else path
    with errors_in_keywords():
        if not (isinstance(names, Sequence) and names and all(map(_is_path, names))):
            raise InputError("`read` takes a capture's path, or a list of its files: give one")
        check_keywords("read", keywords.READ, settings, names)
        return read_from([*map(Path, names)], settings_from(settings))


@listing(keywords.COVARIANCE)
def covariance(
    samples: ArrayLike, /, **settings: Unpack[CovarianceKeywords]
) -> NDArray[np.complex128]:
    """The elements' correlation matrix, from the samples' signs alone by the arcsine law.

    Entry [k, l] estimates E[x_k conj(x_l)] over the two elements' rms.
    """
    with errors_in_keywords():
        check_keywords("covariance", keywords.COVARIANCE, settings)
        describer = Describer(settings_from(settings))
        with _run_array(samples, describer, "bits") as run:
            return correlation_in(run)


def _is_path(name: object) -> bool:
    return isinstance(name, str | os.PathLike)


def _is_one_array(source: Any) -> bool:
    """A list of rows is one array, and a list of matrices is chunks."""
    if isinstance(source, list | tuple):
        return bool(source) and np.ndim(source[0]) == 1
    return hasattr(source, "__array__")


def _run_array(
    samples: Any, describer: Describer, goal: Goal, by_rows: bool | None = None
) -> Pipeline:
    return Pipeline(
        replay_of(from_array(samples, hints_for(describer), by_rows), describer),
        describer,
        goal,
        is_threaded=False,
    )


def _run(source: Any, describer: Describer, goal: Goal) -> Pipeline:
    if isinstance(source, str) and is_live(source):
        return Pipeline(open_live(source, describer), describer, goal)
    if not _is_path(source) and not isinstance(source, Iterable):
        raise InputError(f"a {type(source).__name__} is no source: give a name, paths or chunks")
    items = iter([source] if _is_path(source) else source)
    first = list(itertools.islice(items, 1))
    if all(map(_is_path, first)):
        if not all(map(_is_path, names := [*first, *items])):
            raise InputError("paths and samples are mixed: give one or the other")
        paths = [Path(name) for name in names]
        return Pipeline(open_files(paths, describer, goal == "bits"), describer, goal)
    capture = from_chunks(
        source if isinstance(source, Sequence) else itertools.chain(first, items),
        hints_for(describer),
    )
    return Pipeline(replay_of(capture, describer), describer, goal, is_threaded=False)


def _records_of_trials(trials: Array, describer: Describer) -> Iterator[Bearing]:
    first_sample = 0
    for number, trial in enumerate(trials):
        try:
            run = _run_array(trial, describer, "bearings", by_rows=True)
            records = list(_records(run))
        except InputError as error:  # what the first has passed is no fault of the settings
            raise (InputError(f"trial {number}: {error}") if number else error) from None
        for record in records:
            record.sample += first_sample
        yield from records
        assert run.feed.flow is not None
        band = run.feed.flow.stream.pending.band
        first_sample += ceil_div(run.feed.flow.stop, band.decimation if band else 1)


def _records(run: Pipeline) -> Generator[Bearing, None, None]:
    with errors_in_keywords():
        with run:
            for message in run:
                if isinstance(message, Bearings):
                    yield from message.records
        run.check_outcome()
