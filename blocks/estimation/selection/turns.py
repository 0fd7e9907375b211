"""Sorts a window's cells of time by who is on the air in them, where transmitters take turns.

Each cell has its own sign covariances, which step to other values when a talker starts or stops.
The cells are split in two along the direction in which those change slowly, and each half again.
Fading and movement change them too, but smoothly. So two sets stay apart only if the step between
them is far larger than the drift within them.
"""

import itertools

import numpy as np

from blocks.core.arrays import Array, Floats

MIXED = -1
"""The label of a cell that is left out, since it holds a change-over."""

_MOST_SPLITS = 3  # in depth, which allows eight sets
_STEP_CHI_SQUARE = 64  # that a step must be worth, since it is sought at every place
# The least square of a step, over the drift's variance. An even drift that is cut in two gives 12.
_STEP_OVER_DRIFT = 25
# A change-over costs the higher of these: in log likelihood, and in cells' worth of evidence.
_CHANGE_NATS = 8.0
_CHANGE_CELLS = 1.5
_MIXED_OVER_USUAL = 2.0  # a cell beside a change-over is mixed if its squared miss is this large
_POWER_ITERATIONS = 4


def fewest_cells(cells: int) -> int:
    """Returns how many of so many a set must have, to measure its own noise."""
    return max(2, cells // 32)


def labels_of(values: Floats) -> Array:
    """Returns each cell's set, from its statistics [cell, statistic]. All are 0 if none differ."""
    labels = np.zeros(len(values), int)
    fewest = fewest_cells(len(values))
    sets = _merged(values, _split(values, np.arange(len(values)), fewest, _MOST_SPLITS))
    for label, cells in enumerate(sets):
        labels[cells] = label
    if len(sets) > 1:
        changes = np.flatnonzero(np.diff(labels))
        for cells in sets:
            misses = np.sum((values[cells] - np.median(values[cells], axis=0)) ** 2, axis=1)
            are_outlying = misses > _MIXED_OVER_USUAL * np.median(misses)
            labels[cells[are_outlying & np.isin(cells, [changes, changes + 1])]] = MIXED
    return labels


def _split(values: Floats, cells: Array, fewest: int, depth: int) -> list[Array]:
    """Returns these cells in sets, between which there may be a step."""
    if not depth or len(cells) < 2 * fewest:
        return [cells]
    is_high = two_levels(slowest_change(values[cells]))
    halves = cells[is_high], cells[~is_high]
    if min(map(len, halves)) < fewest:
        return [cells]
    return [each for half in halves for each in _split(values, half, fewest, depth - 1)]


def slowest_change(values: Floats) -> Floats:
    """Returns each cell's departure from the mean, along the direction in which neighbours agree
    most. That is the first eigenvector of their covariance, which noise does not enter."""
    centred = values - values.mean(axis=0)
    of_neighbours = centred[1:].T @ centred[:-1]
    _, directions = np.linalg.eigh(of_neighbours + of_neighbours.T)
    return np.asarray(centred @ directions[:, -1])


def two_levels(series: Floats) -> Array:
    """Returns whether each value is at the higher of two levels, by Viterbi's method.

    None is, if one level explains them as well.
    """
    steps = np.abs(np.diff(series))
    variance = (np.median(steps) / 0.954) ** 2 + 1e-12  # the median of two normals' distance
    is_high = series > (series.max() + series.min()) / 2
    for _ in range(3):
        if is_high.all() or not is_high.any():
            break
        high, low = series[is_high].mean(), series[~is_high].mean()
        evidence = (series - (high + low) / 2) * (high - low) / variance
        change = max(_CHANGE_NATS, _CHANGE_CELLS * (high - low) ** 2 / variance / 2)
        is_high = _likeliest_path(evidence.tolist(), change)
    return np.asarray(is_high)


def _likeliest_path(evidence: list[float], change: float) -> Array:
    """Returns the states, from each cell's log odds for the higher and the cost of a change."""
    odds = list(itertools.accumulate(evidence, lambda so_far, own: own + _held(so_far, change)))
    states = [odds[-1] > 0]
    for so_far in reversed(odds[:-1]):
        states.append(so_far > 0 if abs(so_far) > change else states[-1])
    return np.array(states[::-1])


def _held(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))


def _merged(values: Floats, sets: list[Array]) -> list[Array]:
    """Returns the sets, once every two that no step parts have been made one."""
    while len(sets) > 1:
        pairs = itertools.combinations(range(len(sets)), 2)
        least, one, other = min((_step(values, sets[a], sets[b]), a, b) for a, b in pairs)
        if least > 1:
            break
        sets[one] = np.union1d(sets[one], sets.pop(other))
    return sets


def _step(values: Floats, one: Array, other: Array) -> float:
    """Returns the square of the step between two sets, over what noise and drift could give."""
    step = values[one].mean(axis=0) - values[other].mean(axis=0)
    square = float(step @ step) + 1e-300
    by_chance = drift = 0.0
    for cells in (one, other):
        misses = values[cells] - values[cells].mean(axis=0)
        along = np.sum((misses @ step) ** 2) / square
        by_chance += (_STEP_CHI_SQUARE * along + 2 * np.sum(misses**2)) / len(cells) ** 2
        drift += _drift(values, cells) * len(cells) / (len(one) + len(other))
    return square / (by_chance + _STEP_OVER_DRIFT * max(0.0, drift) + 1e-300)


def _drift(values: Floats, cells: Array) -> float:
    """Returns the variance of the cells' slow changes, apart from those of the source's power."""
    runs = 1 + int(np.count_nonzero(np.diff(cells) > 1))
    length = max(2, len(cells) // runs // 4)
    mean = values[cells].mean(axis=0)
    misses = values[cells] - mean
    misses -= np.outer(misses @ mean, mean / (mean @ mean + 1e-300))
    sums = np.cumsum(np.vstack([0 * mean, misses]), axis=0)
    smoothed = (sums[length:] - sums[:-length]) / length
    of_smoothed = np.sum(smoothed**2) / len(smoothed)
    of_cells = np.sum(misses**2) / len(misses)
    return float((length * of_smoothed - of_cells) / (length - 1))
