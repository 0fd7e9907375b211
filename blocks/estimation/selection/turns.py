"""Sorts a window's cells of time by who is on the air in them, where transmitters take turns.

Each cell has its own sign covariances, which step to other values when a talker starts or stops.
The cells are split in two along the direction in which those change slowly, and each half again.
Fading and movement change them too, but smoothly. So two sets stay apart only if the step between
them is far larger than the drift within them.
"""

import itertools
import math

import numpy as np

from blocks.core.arrays import Array, Floats

# These are empirical: `shared`. Silent cells are far noisier than the rest, and are kept apart.
_FAINT_SHARE = 0.3  # of the strong cells' power, under which a cell may be silent
_FAINT_OVER_NOISE = 3.5  # and it must be under this many times that of white noise too
_MOST_SPLITS = 3  # in depth, which allows eight sets
_STEP_CHI_SQUARE = 64  # that a step must be worth, since it is sought at every place
# The least square of a step, over the drift's variance. An even drift that is cut in two gives 12.
_STEP_OVER_DRIFT = 40
_LEAST_OF_POOLED_DRIFT = 0.6  # the share of two sets' drift that counts, however steady one is
_CHANCE_AGREEMENT = 1.5  # of neighbours along the best direction, over √(cells × statistics)
_POWER_ITERATIONS = 3
# A change-over costs the higher of these: in log likelihood, and in cells' worth of evidence.
_CHANGE_NATS = 8.0
_CHANGE_CELLS = 1.5
_MIXED_OVER_USUAL = 2.0  # a cell beside a change-over is mixed if its squared miss is this large
# A transmitter comes up within so many cells on either side, and makes this share of its step.
_CHANGE_OVER_CELLS = 1
_ABRUPT_SHARE = 0.7
_LONGEST_MEETING_CELLS = 5  # sets that lie further apart than mixed cells explain never meet
_ABRUPT_CHI_SQUARE = 64  # of the step, in the cells that test this


def sets_of(values: Floats, snapshots: float) -> list[Array]:
    """Returns the cells of each set, from their statistics [cell, statistic] and length.

    Silent cells are in none, and nor are those that hold a change-over.
    """
    fewest = max(2, len(values) // 32)  # in a set, to measure its own noise
    is_strong = _are_strong(values, snapshots)
    sets = _split(values, np.flatnonzero(is_strong), fewest, _MOST_SPLITS)
    if len(sets) > 1:
        sets = _merged(values, [_unmixed(values, each) for each in sets])
    faint = np.flatnonzero(~is_strong)
    if min(len(faint), len(sets[0])) >= fewest and _hold_another(values, faint, sets):
        sets.append(faint)
    return [each for each in sets if len(each) >= fewest]


def _are_strong(values: Floats, snapshots: float) -> Array:
    """Returns whether each cell, and a neighbour, has much of the power of the strongest ones,
    or far more than white noise would.
    """
    powers = np.vecdot(values, values)
    of_strongest = np.sort(powers)[-1 - len(powers) // 10]
    of_noise = values.shape[1] / (2 * snapshots)
    are_over = powers > min(_FAINT_SHARE * of_strongest, _FAINT_OVER_NOISE * of_noise)
    return np.asarray(are_over & (np.convolve(are_over, [1, 0, 1], "same") > 0))


def _hold_another(values: Floats, faint: Array, sets: list[Array]) -> bool:
    """Returns whether the faint cells have a source that is in none of the sets."""
    known = np.array([values[cells].mean(axis=0) for cells in sets])
    unexplained = values[faint] - values[faint] @ np.linalg.pinv(known) @ known
    mean = unexplained.mean(axis=0)
    variance = unexplained.var(axis=0).mean() / len(faint)
    is_another = mean @ mean > (_STEP_CHI_SQUARE + 2 * len(mean)) * variance
    return bool(is_another) and all(_step(values, faint, cells) > 1 for cells in sets)


def _unmixed(values: Floats, cells: Array) -> Array:
    """Returns the set without those beside a change-over that are unlike the rest."""
    is_other = np.ones(len(values))
    is_other[cells] = 0
    reach = np.ones(2 * (_CHANGE_OVER_CELLS + 1) + 1)
    are_beside = np.convolve(is_other, reach, "same")[cells] > 0
    misses = np.sum((values[cells] - np.median(values[cells], axis=0)) ** 2, axis=1)
    return np.asarray(cells[~are_beside | (misses <= _MIXED_OVER_USUAL * np.median(misses))])


def _split(values: Floats, cells: Array, fewest: int, depth: int) -> list[Array]:
    """Returns these cells in sets, between which there may be a step."""
    if not depth or len(cells) < 2 * fewest:
        return [cells]
    series = slowest_change(_without_power(values[cells]))
    variance = _noise_variance(series)
    by_chance = _CHANCE_AGREEMENT * math.sqrt(len(cells) * values.shape[1])
    if series[1:] @ series[:-1] < max(by_chance, _STEP_CHI_SQUARE / 2) * variance:
        return [cells]
    is_high = two_levels(series, variance)
    halves = cells[is_high], cells[~is_high]
    if min(map(len, halves)) < fewest:
        return [cells]
    return [each for half in halves for each in _split(values, half, fewest, depth - 1)]


def slowest_change(values: Floats) -> Floats:
    """Returns each cell's departure from the mean, along the direction in which a moving sum of
    them varies most. The power method finds that."""
    centred = values - values.mean(axis=0)
    sums = centred[1:] + centred[:-1]
    sums = sums[2:] + sums[:-2]
    direction = sums[np.vecdot(sums, sums).argmax()]
    for _ in range(_POWER_ITERATIONS):
        direction = sums @ direction @ sums
        direction /= math.sqrt(direction @ direction) + 1e-300
    return np.asarray(centred @ direction)


def _noise_variance(series: Floats) -> float:
    """Returns it from the median of the differences between neighbours, which steps leave alone."""
    differences = np.sort(np.abs(series[1:] - series[:-1]))
    return float(differences[len(differences) // 2] / 0.954) ** 2 + 1e-12


def two_levels(series: Floats, variance: float) -> Array:
    """Returns whether each value is at the higher of two levels, by Viterbi's method.

    None is, or all are, if one level explains them as well.
    """
    is_high = series > 0
    for _ in range(3):
        if is_high.all() or not is_high.any():
            break
        high, low = series[is_high].mean(), series[~is_high].mean()
        evidence = (series - (high + low) / 2) * (high - low) / variance
        change = max(_CHANGE_NATS, _CHANGE_CELLS * (high - low) ** 2 / variance / 2)
        is_high = _likeliest_path(evidence.clip(-change, change).tolist(), change)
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
    along = values @ step / math.sqrt(square)
    by_chance = variance = pooled_drift = 0.0
    least_drift = math.inf
    for cells in (one, other):
        share = len(cells) / (len(one) + len(other))
        scatter = values[cells].var(axis=0).sum()
        by_chance += (_STEP_CHI_SQUARE * along[cells].var() + 2 * scatter) / len(cells)
        variance += share * along[cells].var()
        drift = max(_drift(along[cells, None], cells), _drift(_without_power(values[cells]), cells))
        pooled_drift += share * drift
        least_drift = min(least_drift, drift)
    enough_cells = math.ceil(_ABRUPT_CHI_SQUARE * 2 * variance / square)
    if not _is_abrupt(along / math.sqrt(square), one, other, enough_cells):
        return 0.0
    # Fading moves both sets, whereas two sources that beat move only their own.
    drift = max(0.0, least_drift, _LEAST_OF_POOLED_DRIFT * pooled_drift)
    return float(square / (by_chance + _STEP_OVER_DRIFT * drift + 1e-300))


def _is_abrupt(shares: Floats, one: Array, other: Array, cells: int) -> bool:
    """Returns whether most of the step is made where the two sets meet, if they do.

    `shares` is each cell's value in units of the step. So many `cells` on each side measure it.
    """
    distances = np.abs(one[:, None] - other)
    gap = distances.min()
    if gap > _LONGEST_MEETING_CELLS:
        return True
    least = gap + _CHANGE_OVER_CELLS
    sides = [
        own[(nearest >= least) & (nearest < least + cells)]
        for own, nearest in ((one, distances.min(axis=1)), (other, distances.min(axis=0)))
    ]
    if not all(map(len, sides)):
        return True
    return bool(shares[sides[0]].mean() - shares[sides[1]].mean() > _ABRUPT_SHARE)


def _without_power(values: Floats) -> Floats:
    """Returns them with no changes along their mean, which speech on a sideband would make."""
    mean = values.mean(axis=0)
    return np.asarray(values - np.outer(values @ mean, mean / (mean @ mean + 1e-300)))


def _drift(values: Floats, cells: Array) -> float:
    """Returns the variance of their slow changes: that of a moving average, less the noise's."""
    count = len(cells)
    runs = 1 + int(np.count_nonzero(np.diff(cells) > 1))
    length = max(2, count // runs // 4)
    misses = values - values.mean(axis=0)
    sums = np.cumsum(np.vstack([0 * misses[0], misses]), axis=0)
    smoothed = (sums[length:] - sums[:-length]) / length
    noise_share = (count - length) / (count - 1) / length
    of_cells = np.sum(misses**2) / count
    return float((np.sum(smoothed**2) / len(smoothed) - noise_share * of_cells) / (1 - noise_share))
