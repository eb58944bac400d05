"""The order in which a queue's records are learned."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bufferscope.core.trace import CHECKED, DROPPED, TOLERATED, Trace
from bufferscope.numerics.arrays import Floats, Ints
from bufferscope.numerics.compiled import compiled
from bufferscope_adapters.pipeline.times import ticks_of

_MIX = np.uint64(0x9E3779B97F4A7C15)


def in_order(trace: Trace, *, by_content: bool) -> Trace:
    """The records by time. Ties keep their order, unless it is to follow from their content.

    By content, jobs go by when they started, or else ended, and refused ones go last. What is
    still tied goes by a hash: any plainer rule, such as shortest first, would flatter the queue.
    """
    if trace.times is None:
        return trace
    times, order = by_time(trace)
    if by_content and (tied := times[1:] == times[:-1]).any():
        order = np.arange(len(times)) if order is None else order
        _sort_ties(np.append(tied, False), _turns(trace), content_hashes(trace), order)
    return trace if order is None else trace.take(order)


def by_time(trace: Trace) -> tuple[NDArray[Any], Ints | None]:
    """The times in order, and the rows that have them, unless they were in order already."""
    times = ticks_of(trace)
    if not (times[1:] < times[:-1]).any():
        return times, None
    order = np.argsort(times, kind="stable")
    return times.take(order), order


def split(trace: Trace, count: int, order: Ints | None = None) -> tuple[Trace, list[Trace]]:
    """The first records, and what is left to hold. A slice would keep them all in memory."""
    later = np.arange(count, len(trace)) if order is None else order[count:]
    first = trace.take(slice(count) if order is None else order[:count])
    return first, [trace.take(later)] if len(later) else []


def _turns(trace: Trace) -> Floats:
    """Among records of one time, lower goes first."""
    columns, turns = trace.columns, np.zeros(len(trace))
    name = next((name for name in ("wait", "start", "end", "offered") if name in columns), None)
    if name is not None:
        values = columns[name] - columns["arrival"] if name in ("start", "end") else columns[name]
        turns = np.where(np.isnan(values), np.inf, values.astype(np.float64))
    if "outcome" in columns:
        turns[columns["outcome"] == DROPPED] = np.inf
    return turns


def content_hashes(trace: Trace) -> NDArray[np.uint64]:
    """Of all but each record's time, so that they are the same in any zone or spelling of it.

    The tolerated columns change only the lowest bits. So they settle the order only of records
    that are otherwise alike, and a file's figures do not depend on whether it has them.
    """
    hashes = _hashes(trace, CHECKED[trace.kind][1:])
    if not trace.columns.keys().isdisjoint(TOLERATED[trace.kind]):
        hashes ^= _hashes(trace, TOLERATED[trace.kind]) >> np.uint64(44)
    return hashes


def _hashes(trace: Trace, names: tuple[str, ...]) -> NDArray[np.uint64]:
    hashes = np.zeros(len(trace), np.uint64)
    for name in names:
        if (values := trace.columns.get(name)) is not None:
            if name in ("start", "end"):
                values = values - trace.columns["arrival"]
            if values.dtype.kind == "m":
                values = values / np.timedelta64(1, "s")
            if values.dtype.kind == "S":
                words = np.ascontiguousarray(values).view(np.uint64).reshape(len(values), -1)
                hashes ^= words.sum(axis=1)
            else:
                hashes ^= np.fmax(values, -1.0, dtype=np.float64).view(np.uint64)
            hashes ^= hashes >> np.uint64(32)
            hashes *= _MIX
    return hashes


@compiled
def _sort_ties(
    tied: NDArray[np.bool_], turns: Floats, hashes: NDArray[np.uint64], order: Ints
) -> None:
    """Shell's sort on each stretch of tied rows, most of which are two or three long."""
    first = 0
    for last in range(len(order)):
        if tied[last]:
            continue
        gap = last + 1 - first
        while gap > 1:
            gap = gap * 5 // 11 if gap > 8 else 1
            for place in range(first + gap, last + 1):
                row, at = order[place], place
                while at - gap >= first:
                    other = order[at - gap]
                    if turns[other] < turns[row] or (
                        turns[other] == turns[row] and hashes[other] <= hashes[row]
                    ):
                        break
                    order[at] = other
                    at -= gap
                order[at] = row
        first = last + 1
