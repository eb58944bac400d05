"""What a gauge and two counters show of a queue's log."""

from collections.abc import Iterable, Iterator

import numpy as np

from bufferscope.core.trace import SERVED, Trace
from bufferscope.synthetic.queue import check_held
from bufferscope.synthetic.traffic import CHUNK


def depths(log: Iterable[Trace], interval: float, chunk: int = CHUNK) -> Iterator[Trace]:
    """A sample every `interval` seconds, from 0 to the last arrival."""
    entered, left = np.empty(0), np.empty(0)
    taken = offered = dropped = 0
    for trace in log:
        arrival, end = trace.columns["arrival"], trace.columns["end"]
        present = np.isfinite(end)
        entered = np.append(entered, arrival[present])
        left = np.sort(np.append(left, end[present]))
        losses = arrival[trace.columns["outcome"] != SERVED]
        due = int(np.ceil(arrival[-1] / interval))
        for first in range(taken, due, chunk):
            time = np.arange(first, min(first + chunk, due)) * interval
            came, gone, jobs, lost = (
                np.searchsorted(events, time, side="right").astype(np.float64)
                for events in (entered, left, arrival, losses)
            )
            counters = {"offered": offered + jobs, "dropped": dropped + lost}
            yield Trace("depths", {"time": time, "depth": came - gone} | counters)
        finished = np.searchsorted(left, arrival[-1], side="right")
        entered, left = entered[finished:], left[finished:]
        check_held(len(left))
        taken, offered, dropped = due, offered + len(arrival), dropped + len(losses)
