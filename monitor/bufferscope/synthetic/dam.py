"""The log of one server whose speed and arrivals may depend on the work, and that may be away.

Between arrivals the work falls along R(x) = ∫ 1/r, and the next job comes when ∫ λ/r has used up
its gap: Bekker, "Finite-buffer queues with workload-dependent service and arrival rates",
Proposition 2.1.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.core.trace import Trace
from bufferscope.numerics.arrays import Floats, Ints
from bufferscope.numerics.compiled import compiled
from bufferscope.synthetic.queue import Profile, Queue, check_held

#: What is kept of each job: when it came and when the server is back; its size and the part let
#: in; the work present just after it; all the work admitted up to it; whether it was lost.
_ARRIVAL, _BACK, _SIZE, _CARRIED, _WORK, _TOTAL, _LOST = range(7)
_LEVEL, _TIME, _GAP = range(3)
_VACATIONS_AT_ONCE = 1 << 14
_LEAST_FACTOR = 1e-9


def dam_log(
    traffic: Iterable[Trace], queue: Queue, typical_size: float, rng: np.random.Generator
) -> Iterator[Trace]:
    """The gaps of `traffic` are those that a factor of 1 on the arrival rate would give."""
    fall = _fall(queue, typical_size)
    policy = queue.policy
    bounded_count = policy.counts_jobs and queue.capacity < math.inf
    totals = np.zeros(int(queue.capacity) if bounded_count else 0)
    last, counters, previous = np.zeros(7), np.zeros(2, dtype=np.int64), 0.0
    pending, free = np.zeros((7, 0)), 0.0
    for trace in traffic:
        offered = trace.columns["arrival"]
        jobs = np.zeros((7, len(trace)))
        jobs[_SIZE] = trace.columns["service"]
        away = queue.vacation.sample(rng, _VACATIONS_AT_ONCE) if queue.vacation else np.zeros(0)
        away = away if away.any() else away[:0]
        rule = (
            (policy.counts_jobs, policy.limits_work, policy.cuts),
            float(queue.capacity),
            float(queue.rate or 1),
        )
        _admit(np.diff(offered, prepend=previous), away, fall, *rule, last, totals, counters, jobs)
        previous, pending = offered[-1], np.hstack([pending, jobs])
        # A job's end depends on those after it, so it is held until the server has passed it.
        ready = int(np.searchsorted(pending[_TOTAL, :-1], _done(pending)[-1], side="right"))
        if ready:
            log, free = _logged(pending, ready, free, fall, queue)
            pending = pending[:, ready:]
            yield log
        check_held(pending.shape[1])
    if pending.size:
        yield _logged(pending, pending.shape[1], free, fall, queue)[0]


def _fall(queue: Queue, typical_size: float) -> Floats:
    """Levels, with the time that the work takes to fall from each to 0 and the gap that uses up."""
    varies = queue.arrival_profile is not None or queue.speed_profile is not None
    levels = np.append(0, typical_size * 2.0 ** np.arange(-20, 30, 1 / 512 if varies else 49))
    middles = (levels[1:] + levels[:-1]) / 2
    speed = _factors(queue.speed_profile, middles).clip(_LEAST_FACTOR) * (queue.rate or 1)
    arrivals = _factors(queue.arrival_profile, middles)
    if arrivals[0] < _LEAST_FACTOR:
        raise InputError("the arrival rate falls to 0 as soon as there is work: let it fall later")
    times = np.diff(levels) / speed
    return np.stack([levels, *(np.append(0, np.cumsum(s)) for s in (times, times * arrivals))])


def _factors(profile: Profile | None, levels: Floats) -> Floats:
    if profile is None:
        return np.ones(len(levels))
    with np.errstate(over="ignore"):
        return np.asarray(profile(levels).clip(0, 1 / _LEAST_FACTOR))


def _done(jobs: Floats) -> Floats:
    """All the work that the server had done when each job came."""
    return np.asarray(np.maximum.accumulate(jobs[_TOTAL] - jobs[_WORK]))


def _logged(
    jobs: Floats, ready: int, free: float, fall: Floats, queue: Queue
) -> tuple[Trace, float]:
    """The log of the first `ready` jobs, and when the last of them ends."""
    mine, done = jobs[:, :ready], _done(jobs)
    # Rounding must not move an end past the idle time that follows it.
    target = mine[_TOTAL] - 8 * np.spacing(mine[_TOTAL])
    during = np.maximum(np.searchsorted(done, target) - 1, np.arange(ready))
    behind = jobs[_TOTAL, during] - mine[_TOTAL]
    drain = [np.interp(x, fall[_LEVEL], fall[_TIME]) for x in (jobs[_WORK, during], behind)]
    resumes = np.maximum(jobs[_ARRIVAL], jobs[_BACK])
    admitted = (mine[_LOST] == 0) | (mine[_CARRIED] > 0)
    end = np.where(admitted, resumes[during] + (drain[0] - drain[1]).clip(0), 0)
    ends = np.maximum.accumulate(np.append(free, end))
    start = np.where(admitted, np.maximum(ends[:-1], resumes[:ready]), np.nan)
    end = np.maximum(ends[1:], start)
    return queue.log(mine[_ARRIVAL], mine[_SIZE], start, end, mine[_LOST] > 0), float(ends[-1])


@compiled
def _read(fall: Floats, known: int, value: float) -> tuple[float, float, float, float]:
    """The level, time and gap where the row `known` has `value`, and the arrival factor there."""
    cell = min(max(int(np.searchsorted(fall[known], value)), 1), fall.shape[1] - 1) - 1
    level, time, gap = fall[0, cell], fall[1, cell], fall[2, cell]
    share = (value - fall[known, cell]) / (fall[known, cell + 1] - fall[known, cell])
    rise, lasts, uses = fall[0, cell + 1] - level, fall[1, cell + 1] - time, fall[2, cell + 1] - gap
    return level + share * rise, time + share * lasts, gap + share * uses, uses / lasts


@compiled
def _admit(
    gaps: Floats,
    vacations: Floats,
    fall: Floats,
    policy: tuple[bool, bool, bool],
    capacity: float,
    rate: float,
    last: Floats,
    totals: Floats,
    counters: Ints,
    jobs: Floats,
) -> None:
    """Fill in `jobs`. `totals` is a ring of the admitted work, one for each place."""
    now, back, work, total = last[_ARRIVAL], last[_BACK], last[_WORK], last[_TOTAL]
    admitted, taken = counters[0], counters[1]
    when_empty = _read(fall, _LEVEL, 0.0)[3]
    for job in range(len(gaps)):
        gap, size = gaps[job], jobs[_SIZE, job]
        _, time, stock, factor = _read(fall, _LEVEL, work)
        away = max(back - now, 0.0)
        if gap < away * factor:
            now += gap / factor
        elif gap < away * factor + stock:
            work, left, _, _ = _read(fall, _GAP, stock + away * factor - gap)
            now += away + max(time - left, 0.0)
        else:
            back = now + away + time
            now, work = back + (gap - away * factor - stock) / when_empty, 0.0
            while len(vacations) and back <= now:
                back += vacations[taken % len(vacations)]
                taken += 1
        carried, lost = size, False
        counts_jobs, limits_work, cuts = policy
        if limits_work:
            lost = work + size > capacity
        elif not counts_jobs:
            lost = max(back - now, 0.0) + work / rate > capacity
        elif len(totals):
            lost = work > 0 and totals[admitted % len(totals)] > total - work
        if lost:
            carried = max(capacity - work, 0.0) if cuts else 0.0
        work, total = work + carried, total + carried
        if len(totals) and not lost:
            totals[admitted % len(totals)] = total
            admitted += 1
        jobs[_ARRIVAL, job], jobs[_BACK, job], jobs[_CARRIED, job] = now, back, carried
        jobs[_WORK, job], jobs[_TOTAL, job], jobs[_LOST, job] = work, total, lost
    last[_ARRIVAL], last[_BACK], last[_WORK], last[_TOTAL] = now, back, work, total
    counters[0], counters[1] = admitted, taken
