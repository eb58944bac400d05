"""What the observed traffic is like, as far as the relations and the solver care."""

import math
from dataclasses import dataclass

import numpy as np

from bufferscope.core import wording
from bufferscope.numerics.arrays import padded, ratio
from bufferscope.numerics.intervals import jackknife_error
from bufferscope.numerics.tally import Tally

#: Gaps that vary this many times as much as Poisson ones, or more, are bursty.
_BURSTY = 1.5
#: A cap is suspected where at least this many arrivals are missing above the highest level.
_MISSING_ARRIVALS = 20


@dataclass(frozen=True)
class Traffic:
    jobs: int
    duration: float
    #: Offered work a second, which is the number of servers that it would keep busy.
    work_rate: float
    work_rate_error: float
    mean_service: float
    #: Squared coefficients of variation: 1 for an exponential distribution.
    service_scv: float
    gap_scv: float
    #: The same for sums of many gaps, which also shows slow swings in the rate.
    long_gap_scv: float
    blocks: int
    ties: float

    @staticmethod
    def of(tally: Tally) -> "Traffic":
        jobs, duration, work = tally.records, tally.total("time"), tally.total("demand")
        gap = duration / jobs
        swings = tally.blocks["time"] - tally.blocks["records"] * gap
        work_rates = ratio(tally.without_each_block("demand"), tally.without_each_block("time"))
        return Traffic(
            jobs,
            float(duration),
            float(ratio(work, duration)),
            float(jackknife_error(work_rates)),
            float(work / jobs),
            float(ratio(tally.total("demand_squares") * jobs, work**2) - 1),
            float(ratio(tally.total("gap_squares") / jobs, gap**2) - 1),
            float(ratio((swings**2).sum() / jobs, gap**2)),
            len(swings),
            float(tally.total("ties") / jobs),
        )

    @property
    def burstiness(self) -> float | None:
        """How many times as much as Poisson the arrivals vary, if that is beyond chance."""
        chance = 4.5 * math.sqrt(2 / self.blocks)
        short = self.gap_scv > max(_BURSTY, 1 + 12 / math.sqrt(self.jobs))
        if self.jobs < 100 or not (short or self.long_gap_scv > 1.2 + chance):
            return None
        return max(self.gap_scv, self.long_gap_scv)

    @property
    def poisson(self) -> bool:
        return self.jobs >= 100 and self.not_poisson is None

    @property
    def not_poisson(self) -> str | None:
        """How the arrivals differ from Poisson ones, if they clearly do."""
        if self.burstiness is not None:
            if self.ties > 0.3:
                return f"arrivals are bursty: {wording.percent(self.ties)} tie with the one before"
            times = f"{self.burstiness:,.{0 if self.burstiness >= 3 else 1}f} times"
            return f"arrivals are bursty: they vary {times} as much as Poisson ones"
        regular = self.jobs >= 100 and self.gap_scv < 1 / _BURSTY
        return "arrivals are more regular than Poisson ones" if regular else None


@dataclass(frozen=True)
class Cap:
    """A limit that the path shows although the trace holds no lost jobs."""

    capacity: int
    #: The rate of arrivals below the cap, if it is the same at every level, as Poisson ones' is.
    arrival_rate: float | None


def suspected_cap(tally: Tally, servers: int) -> Cap | None:
    """A level that many arrivals found, with next to none above it."""
    found = tally.total("found")
    if tally.total("lost") or len(found) <= max(servers, 1):
        return None
    above = np.cumsum(found[::-1])[::-1] - found
    expected = np.append(0, found[1:] * np.fmin(ratio(found[1:], found[:-1]), 1))
    cliffs = np.flatnonzero((expected >= _MISSING_ARRIVALS) & (above <= 0.15 * expected))
    if not len(cliffs) or cliffs[0] < servers:
        return None
    capacity = int(cliffs[0]) + 1
    time = padded(tally.total("time_at_level"), capacity)
    rate = float(ratio(found[:capacity].sum(), time.sum()))
    expected = rate * time
    steady = (np.abs(found[:capacity] - expected) <= 0.1 * expected + 4 * np.sqrt(expected)).all()
    # Regular traffic also ends abruptly after a waiting place or so, without any cap.
    if not steady and capacity <= servers + 1:
        return None
    return Cap(capacity, rate if steady else None)


def discouragement(tally: Tally, traffic: Traffic, servers: int) -> float | None:
    """How many times as often jobs came to a long queue as to a short one, if clearly less often.

    While all servers are busy, arrivals that ignore the queue come at least as often to a long one.
    """
    # The highest level is reached only by an arrival, and regular ones then keep their distance.
    found = tally.total("found")[servers:-1]
    time = padded(tally.total("time_at_level")[servers:], len(found))
    long = np.cumsum(time) - time >= time.sum() / 2
    counts = found[~long].sum(), found[long].sum()
    if min(counts) < 100 or traffic.ties > 0.3:
        return None
    share = float(ratio(counts[1] * time[~long].sum(), counts[0] * time[long].sum()))
    chance = 4.5 * math.sqrt(1 / counts[0] + 1 / counts[1])
    return share if 0 < share < 1 - max(0.15, chance) and traffic.gap_scv > 0.5 else None


def slowdown(tally: Tally, service_scv: float) -> float | None:
    """How many times as long the same work took behind a long queue as behind a short one.

    `None` unless the difference is both over 10% and beyond chance.
    """
    if "served_by_level" not in tally.sums:
        return None
    served, time = tally.total("served_by_level"), tally.total("service_by_level")
    work = (
        padded(tally.total("size_by_level"), len(served))
        if "size_by_level" in tally.sums
        else served
    )
    before = np.cumsum(served) - served
    short, long = before < served.sum() / 4, before >= served.sum() * 3 / 4
    long = long if long.any() else ~short
    counts = served[short].sum(), served[long].sum()
    if min(counts) < 100:
        return None
    factor = float(
        ratio(time[long].sum() * work[short].sum(), time[short].sum() * work[long].sum())
    )
    chance = 4.5 * math.sqrt(max(service_scv, 0) * (1 / counts[0] + 1 / counts[1]))
    return factor if factor > 0 and abs(math.log(factor)) > max(0.1, chance) else None
