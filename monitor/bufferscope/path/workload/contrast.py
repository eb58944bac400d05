"""Whether a rate differs between workload levels, beyond chance."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bufferscope.numerics.arrays import Floats
from bufferscope.numerics.compiled import compiled

#: Levels are compared in groups: 0 alone, then cut at these shares of the rest.
_CUTS = (1 / 3, 2 / 3, 0.9, 0.98)
#: Standard errors. Every pair of groups is compared, again at each estimate.
BEYOND_CHANCE = 4.5
_PROVOKING_JOBS = 6


def grouped(rows: Floats, weights: Floats) -> Floats:
    """The sums of `rows` (by bins) in groups of bins, by the share of `weights` below them."""
    below = np.cumsum(weights[1:]) - weights[1:] / 2
    groups = np.append(0, 1 + np.searchsorted(np.multiply(_CUTS, weights[1:].sum()), below))
    return np.array([np.bincount(groups, row) for row in rows])


def clear_steps(logs: Floats, errors: Floats, least: float) -> Floats:
    """The log ratios, higher group over lower, that exceed both `least` and their noise."""
    low, high = pairs(len(logs))
    steps = logs[high] - logs[low]
    noise = BEYOND_CHANCE * np.hypot(errors[low], errors[high])
    return np.asarray(steps[np.abs(steps) > np.maximum(np.log1p(least), noise)])


def pairs(groups: int) -> tuple[NDArray[Any], ...]:
    return np.triu_indices(groups, 1)


def provocation_sums(arrival: Floats, size: Floats) -> Floats:
    """Whether gaps are short after large jobs: a sum that is then positive, and its variance."""
    if len(size) < 4 * _PROVOKING_JOBS:
        return np.zeros(2)
    gap = (arrival[-1] - arrival[_PROVOKING_JOBS]) / (len(size) - 1 - _PROVOKING_JOBS)
    return np.array(_provocation(arrival, size, size.mean(), gap))


@partial(compiled, fastmath=True)
def _provocation(arrival: Floats, size: Floats, usual: float, gap: float) -> tuple[float, float]:
    total = squares = 0.0
    for before in range(len(size) - 1 - _PROVOKING_JOBS):
        recent, last = 0.0, np.uint64(before + _PROVOKING_JOBS)
        for back in range(_PROVOKING_JOBS):
            recent += size[last - np.uint64(back)] - usual
        product = recent * (gap - (arrival[last + np.uint64(1)] - arrival[last]))
        total, squares = total + product, squares + product * product
    return total, squares


def pace_sums(bins: NDArray[Any], work: Floats, seconds: Floats) -> Floats:
    """By bin: jobs, their work and seconds, and the three products of those two."""
    columns = (None, work, seconds, work**2, work * seconds, seconds**2)
    return np.array([np.bincount(bins, column, 1) for column in columns], dtype=np.float64)


def pace_varies(sums: Floats, least: float) -> bool:
    """Whether the seconds for a unit of work differ between the bins of `pace_sums`."""
    if sums.ndim < 2:
        return False
    groups = grouped(sums, sums[0])
    usable = (groups[0] >= 30) & (groups[1] > 0) & (groups[2] > 0)
    _, work, seconds = groups[:3, usable]
    errors = np.sqrt(_scatter(groups[:, usable])) / seconds
    return bool(len(clear_steps(np.log(seconds / work), errors, least)))


def pace_follows_bins(sums: Floats) -> bool:
    """Whether a job's bin all but settles its seconds for a unit of work."""
    if sums.ndim < 2 or not sums[1].any():
        return False
    within = _scatter(sums[:, sums[1] > 0]).sum()
    return bool(within < _scatter(sums.sum(axis=1)) / 4)


def _scatter(sums: Floats) -> Floats:
    """The squared seconds by which jobs miss their bin's pace."""
    _, work, seconds, work_squares, products, squares = sums
    pace = seconds / work
    return np.asarray((squares - 2 * pace * products + pace**2 * work_squares).clip(0))
