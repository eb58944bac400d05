"""Servers that come, go and pause, from a column or from the jobs in service as others wait."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bufferscope.core.settings import MAX_SERVERS
from bufferscope.numerics.arrays import Floats, Ints, between
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log

#: A count of servers is the middle one of this many sightings in a row.
_SMOOTHING = 21
#: What happens more often than once in this many jobs belongs to the jobs, and not to the clock.
_JOBS_A_CHANGE = 40
#: Steady servers are believed while they account for all but this share of the waits.
_UNEXPLAINED = 0.1


@dataclass(frozen=True)
class Roster:
    """The servers from each time on. The first time is the stretch's first arrival."""

    times: Floats
    servers: Floats

    @staticmethod
    def of(times: Floats, servers: Floats) -> "Roster":
        order = np.argsort(times, kind="stable")
        changed = np.diff(servers[order], prepend=-1) != 0
        return Roster(times[order][changed], servers[order][changed].astype(np.float64))

    def at(self, moments: Floats) -> Floats:
        return self.servers.take(np.searchsorted(self.times, moments, "right") - 1, mode="clip")

    def time_with(self, until: float) -> Floats:
        """The seconds with each number of servers."""
        spans = np.diff(self.times.clip(max=until), append=until)
        return np.asarray(np.bincount(self.servers.astype(np.int64), spans + 1e-12))


def infer_changes(log: Log, known: Description, servers_given: bool, fewest: int) -> None:
    """It takes `fewest` changes to make a behaviour of them."""
    queue = known.behaviour
    roster = roster_of(
        log, queue.servers, bool(queue.batch_size), first_look=not is_rostered(known)
    )
    if roster is None:
        return
    working = roster.servers[roster.servers > 0]
    stated = log.shows != "starts" and not servers_given and working[0] != queue.servers
    if not is_rostered(known):
        if len(roster.times) <= fewest and not stated:
            return
        if not servers_given:
            known.infer(servers=int(roster.time_with(log.arrival[-1])[1:].argmax()) + 1)
    counts = [*queue.server_range, int(working.min()), int(working.max())]
    if min(counts) < max(counts) or stated:
        known.infer(server_range=(min(counts), max(counts)))
    if not roster.servers.all():
        known.infer(pauses=True)


def is_rostered(known: Description) -> bool:
    return bool(known.behaviour.server_range or known.behaviour.pauses)


def roster_of(log: Log, servers: int, batches: bool, *, first_look: bool = False) -> Roster | None:
    """At a `first_look`, only if steady servers do not account for the log."""
    shown = log.shows == "starts" and not batches and log.served.sum() > _SMOOTHING
    if shown and first_look and log.unexplained_waits(servers) < _UNEXPLAINED:
        return None
    stated = _from_column(log)
    if not shown:
        return stated
    seen = _Sightings(log)
    if stated and np.mean(stated.at(seen.start[seen.exact]) != seen.busy[seen.exact]) < 0.2:
        levels = Roster.of(*_levels(seen, stated))
    elif len(seen.exact) >= _SMOOTHING or not first_look:
        levels = Roster.of(*_levels(seen, None, servers))
    else:
        return None
    began, ended, after_idling = _pauses(seen, levels)
    too_many = len(levels.times) + len(began) > max(len(seen.start) / _JOBS_A_CHANGE, 3)
    # A server that rests whenever the queue empties would rest at other times at another capacity.
    idling = np.mean(seen.busy == 1)
    vacations = len(began) >= 10 and after_idling.mean() > max(0.9, 0.5 + idling)
    if first_look and (too_many or vacations):
        return None
    outside = ~(between(began, ended, levels.times) > 0)
    times = np.concatenate([levels.times[outside], began, ended])
    return Roster.of(times, np.concatenate([levels.servers[outside], 0 * began, levels.at(ended)]))


def _from_column(log: Log) -> Roster | None:
    stated = log.labels("servers")
    if stated is None:
        return None
    arrival, stated = log.arrival[~np.isnan(stated)], stated[~np.isnan(stated)]
    if (stated % 1).any() or not 0 < stated.max() <= MAX_SERVERS:
        return None
    # A change came at some time since the arrival before.
    roster = Roster.of((arrival + np.append(arrival[0], arrival[:-1])) / 2, stated)
    return roster if len(roster.times) <= max(len(log) / _JOBS_A_CHANGE, 3) else None


class _Sightings:
    """The jobs in service just after each start. If that job had waited, they are the servers."""

    def __init__(self, log: Log) -> None:
        order = np.argsort(log.start[log.served], kind="stable")
        self.log, self.start = log, log.start[log.served][order]
        self.arrival, self.ends = log.arrival[log.served][order], np.sort(log.leave[log.served])
        self.busy = between(self.start, self.ends, self.start + log.slack)
        # Jobs that came after the last arrival are not in this stretch, and some would pass others.
        inside = self.start <= log.arrival[-1]
        waited = (self.start - self.arrival > log.moment) & inside & (self.busy > 0)
        # Several start together after a pause, perhaps too few to fill the servers.
        alone = np.diff(self.start, prepend=-np.inf) > log.slack
        alone &= np.append(alone[1:], True)
        self.exact = np.flatnonzero(waited & (alone | (log.waiting_at(self.start + log.slack) > 0)))


def _levels(seen: _Sightings, stated: Roster | None, otherwise: int = 1) -> tuple[Floats, Floats]:
    if stated is not None:
        working = stated.servers > 0
        return stated.times[working], stated.servers[working]
    first = seen.log.arrival[0]
    if len(seen.exact) < _SMOOTHING:
        return np.array([first]), np.array([max(otherwise, np.quantile(seen.busy, 0.99) // 1)])
    padded = np.pad(seen.busy[seen.exact], _SMOOTHING // 2, "reflect")
    level = np.sort(sliding_window_view(padded, _SMOOTHING), axis=1)[:, _SMOOTHING // 2]
    # Each start lies in a gap between two sightings, or before the first, or after the last.
    gap = np.searchsorted(seen.exact, np.arange(len(seen.start)))
    before, after = np.append(level[0], level), np.append(level, level[-1])
    above = seen.busy > np.maximum(before, after)[gap] + bool(seen.log.tick)
    crowded = np.bincount(gap, above, len(before)) >= 3
    times, servers = [first], [level[0]]
    edges = np.concatenate([[0], seen.exact, [len(seen.start) - 1]])
    for index in np.flatnonzero((before != after) | crowded)[: len(seen.start) // 10]:
        rows = np.arange(edges[index], edges[index + 1] + 1)
        old, new, most = before[index], after[index], seen.busy[rows].max()
        # Servers that were never all busy show only in how many were.
        top = (
            level[level >= most].min(initial=max(most, level.max()))
            if crowded[index]
            else max(old, new)
        )
        if top > old:
            times.append(_rise(seen, rows, old))
            servers.append(top)
        if top > new:
            times.append(max(_fall(seen, rows, new), times[-1]))
            servers.append(new)
    return np.array(times), np.array(servers)


def _rise(seen: _Sightings, rows: Ints, old: int) -> float:
    row = rows[np.append(seen.busy[rows][:-1] > old, True).argmax()]
    if seen.start[row] - seen.arrival[row] > seen.log.moment:
        return float(seen.start[row])
    return float(seen.start[rows[0]] + seen.start[row]) / 2


def _fall(seen: _Sightings, rows: Ints, new: int) -> float:
    row = rows[np.flatnonzero(np.append(True, seen.busy[rows][1:] > new))[-1]]
    latest = max(seen.arrival[rows[-1]], seen.start[row])
    return float(seen.start[row] + latest) / 2 + seen.log.slack


def _pauses(seen: _Sightings, levels: Roster) -> tuple[Floats, Floats, Floats]:
    """From when to when no job started, though one waited and a server was free.

    Also whether the queue had been empty just before.
    """
    log, last, following = seen.log, seen.start[:-1], seen.start[1:]
    servers = np.minimum(levels.at(last), levels.at(following)).astype(np.int64)
    needed = np.arange(1, len(seen.start)) - servers
    free = np.maximum(last, np.where(needed >= 0, seen.ends[needed.clip(0)], -np.inf))
    order = np.flatnonzero(log.wait > log.moment)
    order = order[np.argsort(log.start[order], kind="stable")]
    earliest = np.append(np.minimum.accumulate(log.arrival[order][::-1])[::-1], np.inf)
    stalled = np.maximum(free, earliest[np.searchsorted(log.start[order], free + log.moment)])
    rows = following - stalled > max(log.mean_service / 4, 2 * log.moment)
    rows &= stalled < log.arrival[-1]
    idle = between(seen.start, seen.ends, stalled[rows] - log.slack) == 0
    return (last + stalled)[rows] / 2 + log.slack, following[rows], idle.astype(np.float64)
