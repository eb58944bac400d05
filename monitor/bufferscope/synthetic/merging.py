"""Several queues' traces as one file would hold them."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np

from bufferscope.core.trace import Trace, joined
from bufferscope.numerics.arrays import Ints


def merged(queues: Sequence[Iterator[Trace]]) -> Iterator[tuple[Trace, Ints]]:
    """The records in order of time, each with the number of its queue.

    Slots have no time, so there the queues take turns, a chunk each.
    """
    held = [(chunk, np.full(len(chunk), n)) for n, chunk in enumerate(map(next, queues))]
    if len(queues) == 1 or held[0][0].times is None:
        yield from held
        for chunks in zip_longest(*queues):
            yield from ((chunk, np.full(len(chunk), n)) for n, chunk in enumerate(chunks) if chunk)
        return
    reached = {number: _last_time(chunk) for number, (chunk, _) in enumerate(held)}
    enough = max(len(chunk) for chunk, _ in held) // 2
    while reached:
        # Only the queues that lag go on, so that none runs far ahead and fills the memory.
        waiting = np.bincount(np.concatenate([n for _, n in held]), minlength=len(queues))
        for number in [number for number in reached if waiting[number] <= enough]:
            if chunk := next(queues[number], None):
                held.append((chunk, np.full(len(chunk), number)))
                reached[number] = _last_time(chunk)
            else:
                del reached[number]
        trace = joined([chunk for chunk, _ in held])
        numbers = np.concatenate([numbers for _, numbers in held])
        assert trace.times is not None
        order = np.argsort(trace.times, kind="stable")
        ready = np.count_nonzero(trace.times <= min(reached.values(), default=np.inf))
        held = [(trace.take(order[ready:]), numbers[order[ready:]])]
        if ready:
            yield trace.take(order[:ready]), numbers[order[:ready]]


def _last_time(trace: Trace) -> float:
    assert trace.times is not None
    return float(trace.times[-1])
