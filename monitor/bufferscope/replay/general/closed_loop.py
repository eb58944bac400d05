"""Keeps a closed loop's shadows behind the log by the longest think time.

A log shows a think time only once it is over. Of those that began near its end it has the short
ones alone, and clients that took only those would make a burst that never was.
"""

import math
from dataclasses import replace

import numpy as np

from bufferscope.core.fitted import Demand
from bufferscope.numerics.arrays import Floats

#: A shadow sends at most this many times the log's requests, though its clients be refused at once
#: and think for no time.
MOST_SENT = 4
_MOST_AHEAD = 1 << 16


def reach(clients: int) -> int:
    """By how many requests a shadow may be out of step with the log."""
    return max(clients // 4, 16)


def began(demand: Demand) -> Floats:
    assert demand.think is not None
    return demand.arrival - demand.think


def still_ahead(demand: Demand, longest_think: float, since: float) -> tuple[float, Demand]:
    """The time up to which shadows can run on this demand, and what they will need after that."""
    moments = began(demand)
    crowded = np.sort(moments)[-_MOST_AHEAD] if len(moments) > _MOST_AHEAD else -math.inf
    horizon = max(demand.arrival.max(initial=-math.inf) - longest_think, crowded, since)
    later = demand.changes > horizon
    ahead = demand.take(np.flatnonzero(moments > horizon))
    return horizon, replace(ahead, changes=demand.changes[later], servers=demand.servers[later])
