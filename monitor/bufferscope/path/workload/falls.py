"""A workload path as the falls between its jumps, and the virtual wait as one such path."""

from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Bools, Floats, Ints
from bufferscope.numerics.compiled import compiled
from bufferscope.path.jobs import ObservedJobs
from bufferscope.path.queue import insert, tie

#: The columns of `Falls.pieces`.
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

    #: A row for each stretch in which the level falls or stays.
    pieces: Floats
    #: For each job: how many pieces came before it, and the level just before and after it.
    ends: Ints
    found: Floats
    after: Floats
    #: It found no job present.
    opens: Bools
    #: It found jobs waiting for a server that was away.
    away: Bools

    @staticmethod
    def blank(jobs: int, pieces: int) -> "Falls":
        found, after = np.empty((2, jobs))
        opens, away = np.zeros((2, jobs), dtype=bool)
        return Falls(np.empty((pieces, 4)), np.empty(jobs, np.int64), found, after, opens, away)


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
        falls, sums = Falls.blank(count, 2 * count), np.zeros(7)
        departures = np.concatenate([free, np.empty(count)])
        given = (jobs.arrival, jobs.wait, jobs.service, jobs.admitted)
        results = (falls.pieces, falls.ends, falls.found, falls.after, falls.opens, sums)
        last = _follow(given, departures, len(free), clock, speed, results)
        return Waiting(falls, sums, departures[last - len(free) : last].copy())


@compiled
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
    results: tuple[Floats, Ints, Floats, Floats, Bools, Floats],
) -> int:
    arrival, wait, service, admitted = jobs
    pieces, ends, found, after, opens, sums = results
    count, made = servers, 0
    for job in range(len(arrival)):
        now, free, empty_at = arrival[job], departures[count - servers], departures[count - 1]
        slack, top = tie(now), max(free - clock, 0.0)
        level = free - now if free > now + slack else 0.0
        falling = min(top, now - clock)
        made = add_piece(pieces, made, top * speed, level * speed, falling, WORKING)
        made = add_piece(pieces, made, 0.0, 0.0, now - clock - falling, WORKING)
        ends[job], found[job], opens[job] = made, level * speed, empty_at <= now + slack
        sums[EMPTY] += max(now - max(empty_at, clock), 0.0)
        if admitted[job]:
            late = wait[job] - level
            late *= abs(late) > 4 * slack
            queued = level > 0
            sums[QUEUED] += queued
            sums[HANDOVER] += late * queued
            sums[HANDOVER_SQUARES] += late * late * queued
            sums[UNQUEUED] += not queued
            sums[DELAYED] += late > 0 and not queued
            sums[DELAY] += late * (not queued)
            insert(departures, count - servers, count, now + wait[job] + service[job])
            count += 1
        after[job], clock = max(departures[count - servers] - now, level) * speed, now
    return count
