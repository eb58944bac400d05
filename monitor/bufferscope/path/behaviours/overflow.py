"""What a full queue does, if it does not refuse: evict its oldest job, or block the producer."""

import numpy as np

from bufferscope.core.finding import FIGURES, Finding
from bufferscope.numerics.arrays import Bools, Floats, zeroed
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log, commonest

_FEWEST_CASES = 5
_FEWEST_BLOCKED = 30
#: With more producers, the arrivals hardly slow when a few are blocked.
_MOST_PRODUCERS = 64


def infer_eviction(log: Log, known: Description) -> None:
    if not log.served.all() and (_evicted_at_arrivals(log).any() or _places_behind(log)):
        known.infer(when_full="drop-oldest")


def with_evictions(log: Log) -> Log:
    """With each evicted job dropped, and in the queue until then."""
    stay = zeroed(log.columns["stay"])
    evicted = _evicted_at_arrivals(log)
    wait = np.where(log.dropped, np.maximum(stay, log.wait), log.wait)
    untimed = log.dropped & (wait == 0)
    if untimed.any() and not evicted.any() and (places := _places_behind(log)):
        pushed = np.minimum(np.arange(len(log)) + places, len(log) - 1)
        wait = np.where(untimed, log.arrival[pushed] - log.arrival, wait)
    dropped = log.dropped | evicted
    return log.having(wait=wait, dropped=dropped, timed_out=log.timed_out & ~dropped)


def evicting(log: Log) -> Bools:
    """The arrivals that evicted a job."""
    moments = log.start[log.dropped]
    rows = np.zeros(len(log), dtype=bool)
    found = np.searchsorted(log.arrival, moments + log.slack) - 1
    rows[found[moments <= log.arrival[-1] + log.slack].clip(0)] = True
    return rows


def _evicted_at_arrivals(log: Log) -> Bools:
    """The lost jobs, if they left just as another came to a queue of one and the same length."""
    stay = np.where(log.dropped, zeroed(log.columns["stay"]), zeroed(log.wait))
    timed = log.having(wait=stay)
    for kind in (log.dropped, log.timed_out):
        lost = kind & (stay > log.moment) & (timed.start < log.arrival[-1])
        if lost.sum() < max(_FEWEST_CASES, kind.sum() / 2):
            continue
        moments, near = timed.start[lost], log.tick + log.slack
        # Where jobs come every tick any moment is that of an arrival, and a timeout is no eviction.
        varied = np.subtract(*np.quantile(stay[lost], [0.9, 0.1])) > 4 * near
        steady = commonest(timed.waiting_at(moments - log.slack))[1] > 0.6
        if varied and steady and _coincide(moments, log.arrival, near).mean() > 0.9:
            chance = _coincide(moments + 3 * near + log.moment, log.arrival, near).mean()
            if chance < 0.8 or kind is log.dropped:
                return kind
    return np.zeros(len(log), dtype=bool)


def _places_behind(log: Log) -> int | None:
    """The waiting places, if dropped jobs were evicted though the log does not say when.

    First come, first served, the job after an evicted one is at the head of a full queue. If it is
    served, it starts with one job fewer behind it than there are places, and no job with more.
    """
    behind = np.searchsorted(log.arrival, log.start + log.slack) - np.arange(len(log)) - 1
    inside = log.served & (log.start < log.arrival[-1])
    heads = inside & np.append(False, log.dropped[:-1])
    if heads.sum() < _FEWEST_CASES or log.shows != "starts":
        return None
    most, share = commonest(behind[heads])
    blur = 1 if log.tick else 0
    if share < (0.6 if blur else 0.95) or not (log.wait[heads] > 0).all():
        return None
    # With one place, a refusal looks too much the same.
    return most + 1 if most and (behind[inside] > most + blur).mean() < 0.002 else None


def infer_blocking(log: Log, known: Description, capacity: Floats | None) -> None:
    """`capacity` is the limit that each job met, where that is stated."""
    if not log.served.all() and known.behaviour.when_full != "block":
        return
    found = log.found(log.leave)
    top = found >= found.max()
    if found.max() >= known.behaviour.servers and top.sum() >= _FEWEST_BLOCKED:
        ends, near = np.sort(log.leave), log.tick + log.slack
        at_an_end = _coincide(log.arrival, ends, near)
        closed = known.behaviour.clients or top.all()
        if not closed and at_an_end[top].mean() > 0.4 > 2 * at_an_end[~top].mean():
            reason = (
                "jobs come to a full queue just as a place comes free, so their producers seem to "
                "be blocked, and the log has the time of entry: log when each job was offered"
            )
            known.doubt(Finding("blocked_unseen", reason, FIGURES))
    if known.behaviour.when_full == "block" and capacity is not None:
        outside = (found - capacity + 1).clip(0).astype(np.int64)
        counts = np.bincount(outside)
        most = len(counts) - 1
        # Few producers are often all blocked, where many would thin out gradually.
        abrupt = most and counts[most] >= max(_FEWEST_BLOCKED, counts[most - 1] / 8 * (most > 1))
        if abrupt and most <= _MOST_PRODUCERS and not known.behaviour.clients:
            known.infer(producers=most)


def entry_times(log: Log, capacity: Floats) -> Floats:
    """When each job got its place in a queue that blocks."""
    needed = np.arange(len(log)) - np.minimum(capacity, len(log) + 1).astype(np.int64)
    freed = np.where(needed >= 0, np.sort(log.leave)[needed.clip(0)], -np.inf)
    return np.maximum(log.arrival, freed)


def _coincide(moments: Floats, others: Floats, near: float) -> Bools:
    return np.asarray(
        np.searchsorted(others, moments - near) < np.searchsorted(others, moments + near, "right")
    )
