"""Workload levels in bins, found in a time that does not grow with the number of bins."""

import functools
from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Floats, Ints
from bufferscope.numerics.compiled import compiled
from bufferscope.numerics.histogram import bin_of, bins_of

#: At most a tenth apart, and among them every capacity of the default grid.
_STEPS = (*range(10, 30), 30, 32, 35, 38, 40, 42, 45, 48, *range(50, 100, 5))
_DECADES = range(-2, 8)


@dataclass(frozen=True)
class Scale:
    """Bin `j` holds the values in (`edges[j − 1]`, `edges[j]`], and one more holds the rest.

    >>> Scale.of(np.array([0.0, 1.0, 3.0])).place(np.array([0.0, 0.5, 3.0, 3.5]))
    array([0, 1, 2, 3])
    """

    edges: Floats
    #: For each bin of `histogram` from `first` on, how many edges lie below it.
    table: Ints
    first: int

    @staticmethod
    def of(edges: Floats) -> "Scale":
        leading = bins_of(edges)
        first = int(leading[edges > 0].min(initial=leading[-1]))
        table = np.searchsorted(leading, np.arange(first - 1, leading[-1] + 3))
        table[0] = 0
        return Scale(edges, table, first - 1)

    def place(self, values: Floats) -> Ints:
        return _place(values, self.edges, self.table, self.first)


@functools.lru_cache(maxsize=32)
def level_scale(decade: int) -> Scale:
    """0, then round numbers from a hundredth of 10^`decade` to a hundred million times it."""
    # Read from text, so that a level is the same float as the capacity that a user types.
    levels = [float(f"{step}e{decade + power - 1}") for power in _DECADES for step in _STEPS]
    return Scale.of(np.array([0.0, *levels]))


@compiled
def bin_at(value: float, edges: Floats, table: Ints, first: int) -> int:
    # Unsigned indexes spare numba its check for negative ones.
    at = np.uint64(min(max(bin_of(value) - first, 0), len(table) - 2))
    low, high = table[at], table[at + np.uint64(1)]
    while high - low > 1:
        middle = (low + high) >> 1
        below = edges[np.uint64(middle)] < value
        low, high = low + (middle + 1 - low) * below, middle + (high - middle) * below
    edge = edges[np.uint64(min(low, len(edges) - 1))]
    return low + ((low < high) & (edge < value))  # type: ignore[no-any-return]


@compiled
def _place(values: Floats, edges: Floats, table: Ints, first: int) -> Ints:
    bins = np.empty(len(values), np.int64)
    for index in range(len(values)):
        bins[index] = bin_at(values[index], edges, table, first)
    return bins
