"""The scraped queue as it was."""

import math

import numpy as np

from bufferscope.core.behaviour import ASSUMED, Behaviour
from bufferscope.core.estimate import Observed, known
from bufferscope.numerics.arrays import Columns, ratio
from bufferscope.numerics.intervals import BLOCKS
from bufferscope.reconstruction.queue import ScrapedQueue


def observed_of(
    queue: ScrapedQueue, behaviour: Behaviour, mean_wait: float, p99_wait: float
) -> Observed:
    """The waits are the rebuilt ones, to which a histogram is preferred."""
    intervals = queue.intervals
    rate = intervals.arrivals.sum() / intervals.length.sum()
    # Unlike the speed, this is slowed by stalls.
    offered = np.where(intervals.stalled, intervals.served, _speed(queue) * intervals.manned)
    wait = queue.scrapes.mean_of("wait")
    measured = {"busy", "depth"} & queue.scrapes.gauges.keys() and not queue.batch
    return Observed(
        jobs=round(queue.arrivals.sum()),
        lost=None if queue.lost is None else round(queue.lost.sum()),
        capacity=behaviour.capacity,
        policy=behaviour.policy,
        servers=behaviour.servers,
        load=known(ratio(intervals.arrivals.sum(), offered.sum())),
        mean_wait=known(mean_wait if math.isnan(wait) else wait),
        p99_wait=known(p99_wait),
        mean_jobs=known(np.average(intervals.after, weights=intervals.length))
        if measured
        else None,
        arrival_rate=known(rate),
        mean_service=None
        if queue.servers.source == ASSUMED
        else known(queue.in_service / _speed(queue)),
        duration=float(np.ptp(queue.scrapes.time)),
        idle=known(np.average(intervals.after == 0, weights=intervals.length))
        if measured
        else None,
    )


def timeline_of(queue: ScrapedQueue) -> Columns:
    firsts = np.unique(np.arange(2 * BLOCKS) * len(queue.arrivals) // (2 * BLOCKS))
    lost = queue.arrivals * np.nan if queue.lost is None else queue.lost
    jobs, lost, time = (
        np.add.reduceat(each, firsts) for each in (queue.arrivals, lost, queue.scrapes.length)
    )
    return {
        "time": queue.scrapes.time[0] + np.cumsum(time),
        "load": ratio(jobs, time * _speed(queue)),
        "loss": ratio(lost, jobs),
    }


def _speed(queue: ScrapedQueue) -> float:
    """Jobs a second with all servers busy; NaN if it is unknown."""
    return queue.speed.rate if queue.speed.error < math.inf else math.nan
