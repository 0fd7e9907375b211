"""The caller's own chunks of samples, as one continuous stream."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from numpy.typing import ArrayLike

from blocks.core.chunks import Chunk
from blocks.core.errors import InputError
from blocks.core.geometry import MAX_ELEMENTS
from replay_data.arrays import Matrix, as_array, from_matrix, matrix_of
from replay_data.capture import USUAL_ELEMENTS, Capture, Hints


def from_chunks(chunks: Iterable[ArrayLike], hints: Hints) -> Capture:
    """Reads as many chunks as it takes to see which side is time. The rest wait for the replay."""
    arrays = (array for chunk in chunks if (array := as_array(chunk)).size)
    known = isinstance(chunks, Sequence)
    held = [matrix_of(array, hints) for array in arrays] if known else []
    for array in arrays:
        held.append(matrix_of(array.copy(), hints))  # the caller may use its buffer again
        if len(_orientations(held, hints)) < 2:
            break
    if not held:
        raise InputError("there are no chunks: give arrays of elements × snapshots, or the reverse")
    by_rows = next(iter(_orientations(held, hints) or _orientations(held[:1], hints)), None)
    first = from_matrix("chunks", held[0], hints, by_rows)
    if by_rows is None:
        by_rows = held[0].rows < held[0].columns

    def read(since: int, _: bool) -> Iterator[Chunk]:
        position = 0
        later = (matrix_of(array, hints) for array in arrays)
        for number, matrix in enumerate(itertools.chain(held, later)):
            if (
                _width(matrix, by_rows) != _width(held[0], by_rows)
                or matrix.is_complex != held[0].is_complex
            ):
                raise InputError(
                    f"chunk {number} ({matrix}) does not follow chunk 0 ({held[0]}): keep the "
                    "same elements along the same axis"
                )
            capture = from_matrix("chunks", matrix, hints, by_rows)
            for chunk in filter(None, capture.chunks(0, False)):
                chunk.start += position
                yield chunk
            position += capture.segments[0].length

    per_value = first.segments[0].length // _width(held[0], not by_rows)  # 1, unless packed
    snapshots = per_value * sum(_width(matrix, not by_rows) for matrix in held) if known else None
    kind = "1-bit" if first.holds_signs() else first.sample_type
    return Capture(
        "chunks",
        first.stream,
        0,
        snapshots,
        read,
        kind,
        first.real,
        may_be_pairs=first.may_be_pairs,
    )


def _width(matrix: Matrix, by_rows: bool) -> int:
    return matrix.rows if by_rows else matrix.columns


def _orientations(matrices: list[Matrix], hints: Hints) -> list[bool]:
    """Whether rows are elements, for each way that every chunk allows; the likelier first."""
    first = matrices[0]
    arms = 1 if matrices[0].is_complex else 2
    possible = [
        by_rows
        for by_rows in ((True, False) if first.rows <= first.columns else (False, True))
        if {_width(matrix, by_rows) for matrix in matrices} == {_width(first, by_rows)}
        and 2 <= _width(first, by_rows) <= MAX_ELEMENTS * arms
    ]
    told = [by_rows for by_rows in possible if _width(first, by_rows) == hints.channels]
    usual = [by_rows for by_rows in possible if _width(first, by_rows) <= USUAL_ELEMENTS * arms]
    # Chunks that all have one small shape would never tell, so the shorter side is taken.
    enough = len(matrices) * first.rows * first.columns > 1 << 16
    return (told or usual or possible)[: 1 if enough else 2]
