"""Array types, and the few array operations that every estimator needs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Counts = NDArray[np.int32]
Columns = dict[str, NDArray[Any]]


def no_floats() -> Floats:
    return np.empty(0)


def ratio(above: ArrayLike, below: ArrayLike) -> Floats:
    """A quotient that is NaN, which stands for unknown, wherever the divisor is not positive.

    >>> ratio([1, 1], [4, 0])
    array([0.25,  nan])
    """
    divisor = np.asarray(below, dtype=np.float64)
    if not divisor.ndim:
        return np.asarray(np.divide(above, divisor if float(divisor) > 0 else np.nan))
    return np.asarray(np.asarray(above) / np.where(divisor > 0, divisor, np.nan))


def padded(values: NDArray[Any], length: int) -> Floats:
    """`values` with its last axis cut, or filled with zeros, to `length`."""
    result = np.zeros((*values.shape[:-1], length))
    kept = min(length, values.shape[-1])
    result[..., :kept] = values[..., :kept]
    return result


def accumulated(steps: NDArray[Any], length: int) -> Floats:
    """Running sums along the last axis, carried on to `length`.

    >>> accumulated(np.array([1, 2]), 4)
    array([1., 3., 3., 3.])
    """
    kept = min(length, steps.shape[-1])
    if not kept:
        return padded(steps, length)
    sums = np.empty((*steps.shape[:-1], length))
    np.add.accumulate(steps[..., :kept], axis=-1, dtype=np.float64, out=sums[..., :kept])
    sums[..., kept:] = sums[..., kept - 1 : kept]
    return sums


def excess(values: Floats, edges: Floats, passed: Ints) -> Floats:
    """The sum of (value − edge)⁺ for each sorted edge, given how many edges each value passes.

    >>> excess(np.array([3.0, 5.0]), np.array([1.0, 4.0]), np.array([1, 2]))
    array([6., 1.])
    """
    counts = np.bincount(passed, minlength=len(edges) + 1)[:0:-1].cumsum()[::-1]
    sums: Floats = np.bincount(passed, values, len(edges) + 1)[:0:-1].cumsum()[::-1]
    return np.asarray(sums - counts * edges)


def blanked(values: NDArray[Any], unknown: Bools) -> NDArray[Any]:
    return np.where(unknown, np.array(None) if values.dtype == object else np.nan, values)


def between(starts: Floats, ends: Floats, moments: Floats) -> Ints:
    """How many spans hold each moment, given their sorted starts and their sorted ends."""
    return np.searchsorted(starts, moments, "right") - np.searchsorted(ends, moments, "right")
