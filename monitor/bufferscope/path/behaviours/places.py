"""The waiting places that each job met, whatever else the queue does."""

import math

import numpy as np

from bufferscope.core.policy import COUNT
from bufferscope.numerics.arrays import Bools, Floats, Ints, no_floats
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log
from bufferscope.path.behaviours.overflow import evicting
from bufferscope.path.behaviours.server_changes import is_rostered
from bufferscope.path.inference.limit import Limit
from bufferscope.path.queue import Walk

_FEWEST_LOSSES = 10


def infer_what_is_limited(log: Log, known: Description, stated: bool) -> None:
    """With steady servers and single jobs, it is all one whether those in service count."""
    queue = known.behaviour
    if queue.batch_size:
        known.detail(limits_waiting=True)
    elif is_rostered(known):
        full = met_a_full_queue(log, known)
        present, waiting = (
            np.count_nonzero(np.diff(_found(log, known, each)[full]))
            for each in (log.leave, log.start)
        )
        if abs(present - waiting) >= max(2, (present + waiting) / 10):
            if known.improves("limits_waiting", int(full.sum())):
                known.detail(limits_waiting=bool(waiting < present))
        elif "limits_waiting" not in known.evidence:
            known.detail(limits_waiting=bool(queue.server_range) and not stated)


def met_a_full_queue(log: Log, known: Description) -> Bools:
    return evicting(log) if known.behaviour.when_full == "drop-oldest" else log.dropped


def counted_against_limit(log: Log, known: Description) -> Ints:
    """What each job found, as a capacity: with every server's jobs, if only the waiting count."""
    queue = known.behaviour
    if not queue.limits_waiting:
        return _found(log, known, log.leave)
    return _found(log, known, log.start) + queue.in_service


def capacities_met(log: Log, known: Description, found: Ints, full: Bools, limit: Limit) -> Floats:
    """For the stretch's own rows, from what each `found` and whether the queue was `full`."""
    own = log.take(log.own)
    if not full.any() and limit.policy is None:
        return np.full(len(own), math.inf)
    stay = (own.start if known.behaviour.limits_waiting else own.leave) - own.arrival
    none = no_floats()
    walk = Walk(found, int(found.max()), stay, 0 * stay, stay > 0, full, none, none, none)
    met = limit.learn(walk, own.arrival, stay, np.full(len(own), np.nan), [COUNT.name], log.tick)
    return np.broadcast_to(met, len(own))


def _found(log: Log, known: Description, until: Floats) -> Ints:
    found = log.found(until)
    if known.behaviour.when_full != "drop-oldest":
        return found
    # An evicted job leaves at the very moment of the arrival that found it there.
    evicted = log.dropped & (log.wait > log.slack)
    others, moments = log.found(np.where(evicted, log.arrival, until)), np.sort(until[evicted])
    earlier_ticks = np.searchsorted(moments, log.arrival - log.slack)
    in_this_tick = np.searchsorted(moments, log.arrival + log.slack) - earlier_ticks
    later_in_tick = np.searchsorted(log.arrival, log.arrival + log.slack) - np.arange(len(log))
    gone = earlier_ticks + (in_this_tick - later_in_tick).clip(0)
    return np.asarray(others + np.cumsum(evicted) - evicted - gone)
