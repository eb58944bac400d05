"""Puts records in order as they are read, which works while none comes very late."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.trace import Trace, joined
from bufferscope_adapters.formats.batch import Origin
from bufferscope_adapters.pipeline.external_sort import size_of
from bufferscope_adapters.pipeline.record_order import in_order, times_of
from bufferscope_adapters.pipeline.survey import QueueFacts

#: Records that a queue holds back, while it has been in order, and at most once it has not.
HELD_IN_ORDER, HELD_OUT_OF_ORDER = 1 << 14, 1 << 16
#: Over all queues. Past this each gives up its older half.
HELD_BYTES = 64 << 20

Piece = tuple[str, Trace, Origin]


class NeedsSorting(Exception):
    """What has been given out is not how the trace, put in order, would begin."""


@dataclass
class _Lane:
    facts: QueueFacts
    pending: list[Trace] = field(default_factory=list)
    count: int = 0
    size: int = 0
    seen: int = 0
    #: Of what has been given out: the last time, and whether ties went by the order of the input.
    last: float | None = None
    kept_ties: bool = False
    started: bool = False


class StreamingSort:
    def __init__(self, max_queues: int) -> None:
        self._lanes: dict[str, _Lane] = {}
        self._max_queues = max_queues
        self._size = 0

    def add(self, queue: str, trace: Trace, facts: QueueFacts) -> Iterator[Piece]:
        """Take records, with all that is known of the queue in the file that they are from."""
        if queue not in self._lanes:
            if len(self._lanes) >= self._max_queues:
                return
            self._lanes[queue] = _Lane(QueueFacts(**vars(facts)))
        lane = self._lanes[queue]
        fields = len(lane.facts.types)
        lane.facts.add(facts, queue)
        if lane.started and (
            len(lane.facts.types) > fields
            or (lane.kept_ties and lane.facts.ties_by_content)
            or (lane.last is not None and _is_late(times_of(trace).min(), lane))
        ):
            raise NeedsSorting
        self._hold(lane, [*lane.pending, trace])
        lane.seen += len(trace)
        held = HELD_IN_ORDER
        if lane.facts.ties_by_content:
            # Half of all so far, up to the most, so that learning can begin while reading goes on.
            held = min(max(lane.seen // 2, 2 * held), HELD_OUT_OF_ORDER)
        if lane.count >= held + max(held // 2, HELD_IN_ORDER):
            yield from self._release(queue, held)
        if self._size > HELD_BYTES:
            for name, each in self._lanes.items():
                yield from self._release(name, (each.count + 1) // 2)
            if self._size > HELD_BYTES * 0.9:
                raise NeedsSorting

    def finish(self) -> Iterator[Piece]:
        for queue in self._lanes:
            yield from self._release(queue, 0)

    def _hold(self, lane: _Lane, pending: list[Trace]) -> None:
        size = lane.size + size_of(pending[-1]) if len(pending) > 1 else sum(map(size_of, pending))
        count = lane.count + len(pending[-1]) if len(pending) > 1 else sum(map(len, pending))
        self._size += size - lane.size
        lane.pending, lane.count, lane.size = pending, count, size

    def _release(self, queue: str, keep: int) -> Iterator[Piece]:
        lane = self._lanes[queue]
        if lane.count <= keep:
            return
        facts = lane.facts
        if facts.origin.lacks:
            raise NeedsSorting
        blank = Trace(facts.kind, {name: np.empty(0, dtype) for name, dtype in facts.types.items()})
        trace = in_order(joined([blank, *lane.pending]), by_content=False)
        cut = len(trace) - keep
        if trace.times is not None:
            times = times_of(trace)
            if keep and facts.ties_by_content:
                cut = int(np.searchsorted(times, times[cut]))
            if cut:
                lane.last, given = times[cut - 1], times[: cut + 1]
                if not (facts.ties_by_content or lane.kept_ties):
                    lane.kept_ties = bool((given[1:] == given[:-1]).any())
        self._hold(lane, [trace.take(np.arange(cut, len(trace)))] if keep else [])
        if cut:
            lane.started = True
            first = in_order(trace.take(slice(cut)), by_content=facts.ties_by_content)
            yield queue, first, facts.origin


def _is_late(time: float, lane: _Lane) -> bool:
    # Even a tie is too late if it was not seen among the records that it is tied with.
    return (
        lane.last is not None and time <= lane.last and not (lane.kept_ties and time == lane.last)
    )
