"""The Python API. Keyword settings are the command's long options, with underscores."""

import os
from collections.abc import Generator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from blocks.core.errors import InputError, RunError
from blocks.core.messages import Bearings
from blocks.core.record import Bearing
from blocks.core.source import Source
from blocks.core.stream import Stream
from blocks.theory.bounds import Bound, compute_bound
from pipeline.description.describer import Describer
from pipeline.running.graph import Pipeline
from pipeline.running.sources import hints_for, is_live, open_files, open_live, replay_of
from pipeline.settings import chosen, groups
from pipeline.settings.load import load_settings
from replay_data.arrays import from_array

__all__ = ["Bearing", "Bound", "InputError", "RunError", "bound", "estimate", "stream"]

_FilePath = str | os.PathLike[str]
_ONLY_FOR_COMMANDS = set(chosen(groups.Output, groups.Station, groups.Service, groups.Network))
_ONLY_FOR_COMMANDS = _ONLY_FOR_COMMANDS - {"force", "curve_key", "curve_server"} | {"plot", "each"}


def estimate(samples: ArrayLike, /, **settings: object) -> list[Bearing]:
    """One record for each window of complex samples, as elements × snapshots or the reverse."""
    describer = _describer(settings)
    try:
        matrix = np.asarray(samples)
    except ValueError:
        raise InputError("the channels differ in length: cut them to the shortest") from None
    return list(_records(replay_of(from_array(matrix, hints_for(describer)), describer), describer))


def stream(
    source: _FilePath | Sequence[_FilePath], **settings: object
) -> Generator[Bearing, None, None]:
    """Records as they come, from a live source such as "kraken:HOST" or from a capture's files.

    The pipeline ends when the iterator is closed or dropped.
    """
    describer = _describer(settings)
    if isinstance(source, str) and is_live(source):
        return _records(open_live(source, describer), describer)
    names = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(names, Sequence) or not all(
        isinstance(name, str | os.PathLike) for name in names
    ):
        raise InputError("stream takes a source's name or paths: give samples to `estimate`")
    return _records(open_files([Path(name) for name in names], describer), describer)


def bound(
    elements: int | None = None,
    bearing: float | None = None,
    snr_db: float | None = None,
    window: int | str | None = None,
    **settings: object,
) -> Bound:
    """The paper's bound and the 1-bit loss. The bearing, in degrees, and the SNR default to 0."""
    given = {"elements": elements, "bearing": bearing, "snr_db": snr_db, "window": window}
    describer = _describer(given | settings)
    if describer.channels is None:
        raise InputError("the bound needs the size of the array: add --elements")
    described, asked = describer.describe(Stream(0, describer.channels)), describer.settings
    return compute_bound(described.geometry, asked.bearing, asked.snr_db, described.analysis.window)


def _describer(given: dict[str, object]) -> Describer:
    if misplaced := _ONLY_FOR_COMMANDS & given.keys():
        raise InputError(f"{min(misplaced)!r} is a setting of the commands only: drop it")
    if isinstance(given.get("array"), list | tuple | np.ndarray):
        raise InputError("array takes ula, uca or a path: write the positions to a file")
    return Describer(load_settings(given))


def _records(source: Source, describer: Describer) -> Generator[Bearing, None, None]:
    with Pipeline(source, describer) as pipeline:
        for message in pipeline:
            if isinstance(message, Bearings):
                yield from message.records
    pipeline.check_outcome()
