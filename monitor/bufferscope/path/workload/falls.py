"""A workload path as the falls between its jumps, and the virtual wait as one such path."""

from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Bools, Floats, Ints
from bufferscope.numerics.compiled import compiled, step
from bufferscope.path.jobs import ObservedJobs
from bufferscope.path.queue import insert, tie

#: The columns of `Pieces.rows`.
TOP, BOTTOM, SECONDS, STATE = range(4)
#: What the server does in a piece. It is `AWAY` before a busy period's first job, and `PAUSED`
#: before a later one.
WORKING, AWAY, PAUSED = range(3)
#: The entries of `Waiting.sums`: seconds with no job present; the jobs that found a server free,
#: how many of them waited all the same, and for how long; the jobs that found none, and the
#: seconds (and their squares) from a server coming free to their start.
EMPTY, UNQUEUED, DELAYED, DELAY, QUEUED, HANDOVER, HANDOVER_SQUARES = range(7)


@dataclass(frozen=True)
class Falls:
    """One chunk of a path, from the arrival before it to its last."""

    #: For each job, the level just before and after it.
    found: Floats
    after: Floats
    #: It found no job present.
    opens: Bools
    #: It found jobs waiting for a server that was away.
    away: Bools

    @staticmethod
    def blank(jobs: int) -> "Falls":
        found, after = np.empty((2, jobs))
        opens, away = np.zeros((2, jobs), dtype=bool)
        return Falls(found, after, opens, away)


@dataclass(frozen=True)
class Pieces:
    """What lies between the jumps, where the level does not fall at one steady speed."""

    #: A row for each stretch in which the level falls or stays.
    rows: Floats
    #: For each job, how many pieces came before it.
    ends: Ints


@dataclass(frozen=True)
class Waiting:
    """The time until a server is through with the jobs present, and how promptly jobs began."""

    falls: Falls
    sums: Floats
    #: When each server comes free after the chunk, sorted.
    free: Floats

    @staticmethod
    def of(jobs: ObservedJobs, free: Floats, clock: float, speed: float) -> "Waiting":
        """Levels are seconds times `speed`."""
        count = len(jobs.arrival)
        falls, sums = Falls.blank(count), np.zeros(7)
        departures = np.empty(len(free) + count)
        departures[: len(free)] = free
        given = (jobs.arrival, jobs.wait, jobs.service, jobs.admitted)
        results = (falls.found, falls.after, falls.opens, sums)
        last = _follow(given, departures, len(free), clock, speed, results)
        return Waiting(falls, sums, departures[last - len(free) : last].copy())


@step
def add_piece(
    pieces: Floats, count: int, top: float, bottom: float, seconds: float, state: int
) -> int:
    pieces[count, TOP], pieces[count, BOTTOM] = top, bottom
    pieces[count, SECONDS], pieces[count, STATE] = seconds, state
    return count + (seconds > 0 or top > bottom)


@compiled
def _follow(
    jobs: tuple[Floats, Floats, Floats, Bools],
    departures: Floats,
    servers: int,
    clock: float,
    speed: float,
    results: tuple[Floats, Floats, Bools, Floats],
) -> int:
    arrival, wait, service, admitted = jobs
    found, after, opens, sums = results
    count, free, empty_at = servers, departures[0], departures[servers - 1]
    empty = delay = handover = squares = 0.0
    all_queued = delayed = 0
    for job in range(len(arrival)):
        now = arrival[job]
        slack = tie(now)
        queued = free > now + slack
        level = (free - now) * queued
        found[job], opens[job] = abs(level) * speed, empty_at <= now + slack
        empty += max(now - max(empty_at, clock), 0.0)
        if admitted[job]:
            late = wait[job] - level
            if abs(late) > 4 * slack:
                handover, squares = handover + late * queued, squares + late * late * queued
                delayed, delay = delayed + (late > 0 and not queued), delay + late * (not queued)
            all_queued += queued
            departure = now + wait[job] + service[job]
            if servers == 1:
                free = empty_at = departures[np.uint64(count)] = max(free, departure)
            else:
                insert(departures, count - servers, count, departure)
                free, empty_at = departures[count + 1 - servers], departures[count]
            count += 1
        after[job], clock = max(free - now, abs(level)) * speed, now
    sums[EMPTY], sums[QUEUED], sums[UNQUEUED] = empty, all_queued, count - servers - all_queued
    sums[HANDOVER], sums[HANDOVER_SQUARES] = handover, squares
    sums[DELAYED], sums[DELAY] = delayed, delay
    return count
