"""The time that the workload takes to fall: R(x) = ∫ 1/r, with one speed r in each bin."""

from typing import NamedTuple

import numpy as np

from bufferscope.numerics.arrays import Floats
from bufferscope.numerics.compiled import step
from bufferscope.path.workload.scale import Scale, bin_at


class Descent(NamedTuple):
    """A plain tuple, so that compiled loops can take it whole."""

    scale: Scale
    #: Seconds for a unit of level, in each bin of the scale.
    slowness: Floats
    #: Each bin's lower edge, and the seconds from there to 0.
    floors: Floats
    clocks: Floats


def descent_of(scale: Scale, slowness: Floats | None) -> Descent:
    floors = np.append(0.0, scale.edges)
    slowness = np.ones(len(floors)) if slowness is None else slowness
    clocks = np.append(0, np.cumsum(np.diff(floors) * slowness[:-1]))
    return Descent(scale, slowness, floors, clocks)


@step
def seconds_to_empty(level: float, descent: Descent) -> float:
    at = max(int(np.int64(bin_at(max(level, 0.0), descent.scale))), 1)
    return float(descent.clocks[at] + (level - descent.floors[at]) * descent.slowness[at])


@step
def level_after(level: float, seconds: float, descent: Descent) -> float:
    """Where the level has fallen to after so long. It goes on below 0 at the last speed."""
    clock = seconds_to_empty(level, descent) - seconds
    at = bin_of_clock(clock, 1, len(descent.clocks) - 1, descent.clocks)
    return float(descent.floors[at] + (clock - descent.clocks[at]) / descent.slowness[at])


@step
def bin_of_clock(clock: float, low: int, high: int, clocks: Floats) -> int:
    """The bin, from `low` to `high`, in which the level is that many seconds from 0."""
    while low < high:
        middle = (low + high + 1) >> 1
        low, high = (middle, high) if clocks[middle] <= clock else (low, middle - 1)
    return low
