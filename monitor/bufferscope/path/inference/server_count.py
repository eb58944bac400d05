"""The number of servers that a log shows."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.settings import MAX_SERVERS
from bufferscope.numerics.arrays import Floats, between, no_floats, ratio
from bufferscope.numerics.compiled import compiled
from bufferscope.numerics.tally import add_padded
from bufferscope.path.queue import Queue, insert

#: With this many waits behind it, a count is taken as shown rather than as a best guess.
ENOUGH_WAITS = 30
#: The largest share of jobs that may pass the queue in a log that has only ends.
MOST_PASSING = 0.04
_FEWEST_WAITS = 3
#: A shorter wait, as a share of the mean service, may be no more than the time to hand a job over.
_HANDOVER = 0.05
_MOST_CARRIED = 1 << 17
_MOST_SAMPLES = 2048
_WATCHED = 8192
_FEWEST_FOR_SHAPE, _MOST_FOR_SHAPE = 500, 8192
#: Jobs are of nearly one length if their standard deviation is less than this part of their mean.
_LIKE_JOBS = 0.5


@dataclass
class ServerCount:
    """While a job waits every server is busy, so the jobs then in service are the servers.

    Rounded times make services seem to overlap, so each wait casts a vote and the most common
    count wins. Until jobs wait, the most that were ever present is a lower bound.
    """

    #: Waits by the number of jobs in service half way through them.
    votes: Floats = field(default_factory=no_floats)
    at_least: int = 1
    #: Of the jobs that had not ended at the last arrival.
    starts: Floats = field(default_factory=no_floats)
    ends: Floats = field(default_factory=no_floats)
    #: Jobs by how many earlier ones ended after them.
    overtaking: Floats = field(default_factory=no_floats)

    @property
    def voted(self) -> bool:
        return bool(self.votes.max(initial=0) >= _FEWEST_WAITS)

    @property
    def shown(self) -> bool:
        return bool(self.votes.max(initial=0) >= max(ENOUGH_WAITS, self.votes.sum() / 2))

    @property
    def passing(self) -> float:
        """The share of jobs that overtook more than the servers allow."""
        return float(self.overtaking[self.at_least :].sum() / max(self.overtaking.sum(), 1))

    @property
    def servers(self) -> int:
        return min(int(self.votes.argmax()) if self.voted else self.at_least, MAX_SERVERS)

    def learn_starts(
        self, arrival: Floats, wait: Floats, service: Floats, tick: float, *, any_lost: bool
    ) -> Floats:
        """Take served jobs with logged waits. Returns their votes alone."""
        start, last = arrival + wait, arrival[-1]
        end = start + service
        clearly_waited = wait > max(1.5 * tick, _HANDOVER * service.mean())
        starts, ends = np.append(self.starts, start), np.append(self.ends, end)
        unfinished = np.flatnonzero(ends >= last)[-_MOST_CARRIED:]
        carried_starts, carried_ends = starts[unfinished], ends[unfinished]
        if self.shown:
            # Only a change is looked for now, and a part of a long chunk shows that.
            part = slice(len(self.ends) + _WATCHED)
            starts, ends, clearly_waited = starts[part], ends[part], clearly_waited[:_WATCHED]
        starts, ends = np.sort(starts), np.sort(ends)
        waited = np.flatnonzero(clearly_waited)
        waited = waited[:: len(waited) // _MOST_SAMPLES + 1]
        # A quarter of a tick keeps the moment off the logged times themselves.
        busy = between(starts, ends, arrival[waited] + wait[waited] / 2 + tick / 4)
        votes = np.bincount(busy[busy > 0]).astype(np.float64)
        self.votes = add_padded(self.votes, votes)
        if not self.voted:
            # With losses but no waits the limit is the server count, so rounding must not add one.
            moments = arrival + (tick if any_lost else 0) + 1e-9
            # A job that did wait took no server meanwhile.
            since = np.where(clearly_waited, start, arrival) + tick * any_lost
            present = between(np.sort(np.append(self.starts, since)), ends, moments)
            self.at_least = max(self.at_least, int(present.max()))
        self.starts, self.ends = carried_starts, carried_ends
        return votes

    def learn_ends(self, arrival: Floats, end: Floats, tick: float) -> None:
        """Take served jobs with no start: one that overtakes n others shows n + 1 servers."""
        ends = np.concatenate([self.ends, np.empty(len(end))])
        overtaken = np.zeros(len(ends) + 1)
        _count_overtaken(end, ends, len(self.ends), tick * 1.5 + 1e-9, overtaken)
        self.overtaking = add_padded(self.overtaking, np.trim_zeros(overtaken, "b"))
        most = len(self.overtaking)
        least = _servers_despite_passing(self.overtaking) or most
        self.at_least = max(least, 1) if least < most else max(self.at_least, most)
        if len(end) >= _FEWEST_FOR_SHAPE:
            latest = slice(-_MOST_FOR_SHAPE, None)
            self.at_least = _servers_for_like_jobs(arrival[latest], end[latest], self.at_least)
        self.ends = ends[-min(2 * max(self.at_least, most) + 64, MAX_SERVERS) :].copy()
        self.starts = np.zeros(len(self.ends))


def _servers_despite_passing(overtaking: Floats) -> int | None:
    """In Envoy a few jobs pass the whole queue. They make a thin, flat tail beyond a cliff.

    >>> _servers_despite_passing(np.array([900.0, 500, 400, 300, 3, 4, 2, 5, 3, 1, 2]))
    4
    """
    beyond = overtaking[::-1].cumsum()[::-1]
    for servers in range(1, len(overtaking) - 1):
        floor = overtaking[servers : servers + 4].mean()
        if beyond[servers] > MOST_PASSING * beyond[0] or overtaking[servers - 1] < 6 * floor + 8:
            continue
        flat = overtaking[servers] <= 2.5 * floor + 2 * math.sqrt(floor)
        if flat and beyond[min(servers + 2, len(beyond) - 1)] >= beyond[servers] / 3:
            return servers
    return None


def _servers_for_like_jobs(arrival: Floats, end: Floats, at_least: int) -> int:
    """Jobs of nearly one length seldom overtake, so that shows too few servers.

    With too few, the service times that the ends imply shrink behind a long queue. With too many
    they grow, since waits then pass for service.
    """

    def implied(servers: int) -> tuple[float, float, int]:
        unknown = np.full(len(end), np.nan)
        walk = Queue(0).walk(arrival, unknown, servers, logged_end=end)
        service, found = walk.service - walk.service.mean(), walk.found - walk.found.mean()
        spread = float(service.std())
        if spread < 1e-6 * walk.service.mean() or not found.any():
            return 0.0, 0.0, walk.most_found
        lean = float(ratio((service * found).mean(), spread * found.std()))
        return lean, float(ratio(spread, walk.service.mean())), walk.most_found

    chance = 4 / math.sqrt(len(end))
    lean, spread, most_found = implied(at_least)
    if not lean < -chance:
        return at_least
    tries = range(at_least + 1, min(most_found + 1, MAX_SERVERS) + 1)
    first = bisect_left(tries, True, key=lambda servers: implied(servers)[0] >= 0)
    near = [(implied(servers)[1], servers) for servers in tries[max(first - 1, 0) : first + 1]]
    least, servers = min(near, default=(math.inf, at_least))
    return servers if least < min(spread, _LIKE_JOBS) else at_least


@compiled
def _count_overtaken(end: Floats, ends: Floats, count: int, slack: float, jobs: Floats) -> None:
    for departure in end:
        later = 0
        while later < count and ends[count - later - 1] > departure + slack:
            later += 1
        jobs[later] += 1
        insert(ends, 0, count, departure)
        count += 1
