"""The limit on the count, from those losses that the end of the log cannot have falsified.

A server logs a refusal at once, and the jobs that caused it only as they end. So the last
refusals of a log seem to have met a shorter queue than they did, down to an empty one.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bufferscope.numerics.arrays import Floats, no_floats

#: So many losses vote on the limit.
VOTING = 31
#: A loss is believed once the log has gone on for this many of its longest stays. A slightly lower
#: limit takes the second, since a few jobs that outlast all others would look just like one.
_SETTLES, _SETTLES_LOWER, _SLIGHTLY = 2, 10, 0.75
_MOST_HELD = 512
#: A server that stalls stamps a whole burst wrongly, so one or two such moments prove nothing.
_PASSES = 4
#: It takes so many losses in a row to show that a limit was in force.
_AGREED = 6


@dataclass
class SettledLimit:
    #: Of the latest losses: when each came, and the fewest and the most jobs that it can have met.
    times: Floats = field(default_factory=no_floats)
    least: Floats = field(default_factory=no_floats)
    most: Floats = field(default_factory=no_floats)
    #: At how many moments since then a job was let in to a longer queue.
    passes: Floats = field(default_factory=no_floats)
    #: The latest end, and the latest arrival of a job that was let in.
    reached: float = -math.inf
    admitted: float = -math.inf
    #: The longest stay and the most jobs present, and the time by which each is forgotten.
    stay: float = 0.0
    peak: float = 0.0
    remembered: float = -math.inf

    def learn_admitted(self, arrival: float, end: float, stay: float, peak: float) -> None:
        """Take a chunk's latest arrival and end, longest stay and most jobs present."""
        if arrival > self.remembered:
            self.stay = self.peak = 0.0
        if stay >= self.stay / 2:
            self.remembered = arrival + 2 * _SETTLES_LOWER * max(stay, self.stay)
        self.admitted, self.reached = arrival, max(self.reached, end)
        self.stay, self.peak = max(self.stay, stay), max(self.peak, peak)

    def forget_passed(self, arrival: Floats, levels: Floats, blur: float) -> None:
        """Drop the losses since which the queue has been longer, given each job's level."""
        bars = self.most + blur
        over = levels > bars.min(initial=np.inf)
        arrival, levels = arrival[over], levels[over]
        self.passes = self.passes.copy()
        for bar in np.unique(bars[bars < levels.max(initial=0)]).tolist():
            moments, own = np.unique(arrival[levels > bar]), bars == bar
            self.passes[own] += len(moments) - np.searchsorted(moments, self.times[own], "right")
        stands = self.passes < (_PASSES if blur else 1)
        last = int(np.flatnonzero(~stands).max(initial=0))
        if np.count_nonzero(~stands[: last + 1][-VOTING:]) > VOTING // 2:
            # They had the vote, so the limits that came before theirs are over too.
            stands[:last] = False
        self._keep(stands)

    def kept(self, times: Floats) -> slice | np.ndarray:
        """Which of some losses, in order, are worth holding."""
        first = max(int(np.searchsorted(times, self._until(_SETTLES_LOWER), "right")) - VOTING, 0)
        if len(times) - first <= _MOST_HELD:
            return slice(first, None)
        ends = np.searchsorted(times, [self._until(_SETTLES_LOWER), self._until(_SETTLES), np.inf])
        voters = (ends[:, None] - np.arange(1, VOTING + 1)).clip(first)
        return np.union1d(voters, np.linspace(first, len(times) - 1, _MOST_HELD // 2).astype(int))

    def learn_losses(self, times: Floats, least: Floats, most: Floats) -> None:
        """Take one loss of each moment, since all of them met the same queue."""
        self.times, self.passes = np.append(self.times, times), np.append(self.passes, 0 * times)
        self.least, self.most = np.append(self.least, least), np.append(self.most, most)
        self._keep(self.kept(self.times))

    def value(self, latest: float, blur: float) -> float:
        """Infinite if no limit is known. `latest` is what the losses say if taken at their word."""
        count = self._count(_SETTLES)
        if (math.isinf(latest) and not blur) or not len(self.times):
            return math.inf
        if count == len(self.times):
            return self._vote(count, blur) if blur else latest
        settled, older = (self._vote(each, blur) for each in (count, self._count(_SETTLES_LOWER)))
        settled = older if _SLIGHTLY * older <= settled < older else settled
        unsettled = self.least[count:]
        if count and np.count_nonzero(unsettled > settled + blur) <= 2 * bool(blur):
            return settled
        # A new limit shows only here. Had jobs been missing, these losses would hardly agree.
        latest = likeliest(unsettled[-VOTING:], self.most[count:][-VOTING:])
        agree = (np.abs(unsettled[-VOTING:] - latest) <= blur).all()
        return latest if agree and self.peak <= latest + (blur > 1) * blur else math.inf

    def _keep(self, rows: slice | np.ndarray) -> None:
        self.times, self.passes = self.times[rows].copy(), self.passes[rows].copy()
        self.least, self.most = self.least[rows].copy(), self.most[rows].copy()

    def _until(self, stays: float) -> float:
        # While every server hangs, nothing but refusals is logged, for however long.
        return min(self.reached - stays * self.stay, self.admitted)

    def _count(self, stays: float) -> int:
        return int(np.searchsorted(self.times, self._until(stays), "right"))

    def _vote(self, count: int, blur: float) -> float:
        if not count:
            return math.inf
        voters = slice(max(count - (VOTING if blur else 1), 0), count)
        least, most = self.least[voters], self.most[voters]
        limit = likeliest(least, most)
        # Jobs that are missing cannot raise it, so a higher one need not wait for a majority.
        if len(least) > _AGREED:
            lowest = sliding_window_view(least, _AGREED).min(axis=1)
            if len(higher := np.flatnonzero(lowest > limit)):
                limit = likeliest(least[higher[0] :], most[higher[0] :])
        return math.inf if blur and len(self.times) < _AGREED and limit < self.peak else limit


def likeliest(least: Floats, most: Floats) -> float:
    """The limit that the most of some losses are consistent with."""
    limits = np.unique(np.append(least, most))
    votes = ((least <= limits[:, None]) & (limits[:, None] <= most)).sum(axis=1)
    return float(limits[votes.argmax()])
