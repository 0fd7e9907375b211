"""The choice among a file's named arrays, and samples that are spread over several."""

import logging
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.geometry import MAX_ELEMENTS
from replay_data.arrays import Matrix
from replay_data.capture import USUAL_ELEMENTS, Hints
from replay_data.names import natural_order, split_arm

log = logging.getLogger("onebit_doa")

Variables = Mapping[str, Matrix | tuple[int, ...]]
"""An array that is no matrix is there as its shape."""

_FEWEST_SNAPSHOTS = 16


def names_in(variable: str | None) -> list[str]:
    return [name.strip() for name in variable.split(",")] if variable else []


def choose(variables: Variables, hints: Hints) -> Matrix:
    """No arrays of real or packed samples are joined as I and Q."""
    wanted = hints.variable
    unpaired = hints.real or hints.sample_type == "bits"
    if wanted is None:
        return _likeliest(variables, unpaired)
    names = [wanted] if wanted in variables else names_in(wanted)
    chosen = {}
    for name in names:
        if name not in variables:
            raise InputError(
                f"it has no numeric array named {name!r}; it has: {_listed(variables)}"
            )
        if not isinstance(matrix := variables[name], Matrix):
            raise InputError(f"{name} {_reshape_advice(matrix)}")
        chosen[name] = matrix
    matrices = list((chosen if unpaired else _with_arms_joined(chosen)).values())
    are_arms = not unpaired and not any(
        each.is_complex or _is_iq_columns(each) for each in matrices
    )
    if len(matrices) == 2 and are_arms:
        matrices = [_joined(*matrices)]
    return matrices[0] if len(matrices) == 1 else _stacked(matrices)


def _likeliest(variables: Variables, unpaired: bool) -> Matrix:
    def promise(matrix: Matrix) -> tuple[bool, ...]:
        narrow, long = sorted((matrix.rows, matrix.columns))
        fits = (2 <= narrow <= most for most in (MAX_ELEMENTS, USUAL_ELEMENTS))
        return long >= _FEWEST_SNAPSHOTS, matrix.is_complex != unpaired, *fits

    matrices = {name: each for name, each in variables.items() if isinstance(each, Matrix)}
    matrices = matrices if unpaired else _with_arms_joined(matrices)
    best = max(map(promise, matrices.values()), default=(False, False, False))
    largest = max((matrix.whole for matrix in matrices.values()), default=0)
    for name, shape in variables.items():
        if not isinstance(shape, Matrix) and not all(best[:2]) and math.prod(shape) >= largest:
            raise InputError(f"{name} {_reshape_advice(shape)}")
    if not matrices:
        raise InputError("it holds no numeric array: save the samples as a complex matrix")
    names = sorted(
        (name for name in matrices if promise(matrices[name]) == best), key=natural_order
    )
    if len(names) == 1 or not best[0]:
        _warn_of_larger(variables, names[0], matrices[names[0]])
        return matrices[names[0]]
    candidates = [matrices[name] for name in names]
    vectors = all(
        (_is_iq_columns(each) and not unpaired)
        or (each.is_complex != unpaired and min(each[:2]) == 1)
        for each in candidates
    )
    if vectors and len({re.sub(r"\d+", "", name) for name in names}) == 1:
        return _stacked(candidates)
    remedy = "choose with --variable"
    if vectors or (len(names) == 2 and not best[1]):
        what = "the elements" if vectors else "I and Q"
        remedy = f"if they are {what}, list them in order with --variable"
    listed = _listed({name: matrices[name] for name in names})
    raise InputError(f"several arrays could be the samples: {listed}; {remedy}")


def _warn_of_larger(variables: Variables, name: str, chosen: Matrix) -> None:
    larger = {
        other: each
        for other, each in variables.items()
        if (each.is_complex and each.whole if isinstance(each, Matrix) else math.prod(each))
        > chosen.whole
    }
    if larger:
        log.warning(
            "%s (%s) is taken as the samples, though the file also has %s: choose with --variable",
            name,
            chosen,
            _listed(larger),
        )


def _listed(variables: Variables) -> str:
    shapes = (
        each if isinstance(each, Matrix) else "×".join(map(str, each))
        for each in variables.values()
    )
    return (
        ", ".join(f"{name} ({shape})" for name, shape in zip(variables, shapes, strict=True))
        or "none"
    )


def _reshape_advice(shape: tuple[int, ...]) -> str:
    return (
        f"is {'×'.join(map(str, shape))}, and samples have two dimensions: join its frames along "
        "time, into elements × snapshots"
    )


def _with_arms_joined(matrices: dict[str, Matrix]) -> dict[str, Matrix]:
    """Real arrays whose names differ only as I and Q do become one complex array."""
    arms = {
        split_arm(name, loosely=True): name
        for name, matrix in matrices.items()
        if not matrix.is_complex
    }
    joined = dict(matrices)
    for (stem, arm), name in arms.items():
        other = arms.get((stem, "q"))
        if arm == "i" and other and matrices[name][:2] == matrices[other][:2]:
            joined[name] = _joined(matrices[name], joined.pop(other))
    return joined


def _joined(in_phase: Matrix, quadrature: Matrix) -> Matrix:
    if in_phase[:2] != quadrature[:2]:
        raise InputError(f"I ({in_phase}) and Q ({quadrature}) differ in shape: name two alike")

    def read(down: slice, across: slice) -> Array:
        return np.concatenate([in_phase.read(down, across), quadrature.read(down, across)], axis=2)

    return Matrix(
        in_phase.rows, in_phase.columns, True, read, min(in_phase.whole, quadrature.whole)
    )


def _is_iq_columns(matrix: Matrix) -> bool:
    return not matrix.is_complex and min(matrix[:2]) == 2


def _stacked(vectors: Sequence[Matrix]) -> Matrix:
    """One row for each, as long as the shortest."""
    if any(min(each[:2]) != 1 and not _is_iq_columns(each) for each in vectors):
        raise InputError(
            "--variable lists one array for each element, so each must be a vector: name one matrix"
        )

    def read_one(vector: Matrix, across: slice) -> Array:
        narrow = slice(0, min(vector[:2]))
        if vector.rows <= vector.columns:
            rows = [vector.read(slice(row, row + 1), across) for row in range(narrow.stop)]
            return np.concatenate(rows, axis=2)
        return vector.read(across, narrow).reshape(1, across.stop - across.start, -1)

    def read(down: slice, across: slice) -> Array:
        return np.concatenate([read_one(vector, across) for vector in vectors[down]])

    kinds = {each.is_complex or _is_iq_columns(each) for each in vectors}
    if len(kinds) > 1:
        raise InputError(
            "--variable mixes real and complex arrays: name one complex for each element"
        )
    length = min(each.whole // min(each[:2]) for each in vectors)
    return Matrix(len(vectors), length, kinds.pop(), read, declared=vectors[0].declared)
