"""Servers that slow as more jobs run at once.

How many jobs are running when one starts says nothing of its own work. So the right speeds are
those under which the work comes out the same, on average, whatever that number was.
"""

import math
from dataclasses import replace

import numpy as np

from bufferscope.core.fitted import Fitted
from bufferscope.numerics.arrays import Bools, Floats, Ints, between, ratio
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log, concurrency

_FEWEST_JOBS = 500
_SMALLEST_EFFECT = 1.08
#: In standard errors.
_BEYOND_CHANCE = 4.5
_GROUPS = 16
_STRENGTHS = np.geomspace(0.02, 100, 400)
#: A concurrency counts as seen if this share of the jobs started at it or above.
_SEEN = 0.005


def infer_slowdown(log: Log, known: Description) -> None:
    jobs = log.take(log.served & (log.leave < log.arrival[-1]))
    if len(jobs) < _FEWEST_JOBS or known.behaviour.servers == 1 or not jobs.service.any():
        return
    running = running_at_start(log)[(log.leave < log.arrival[-1])[log.served]]
    longer = np.log(jobs.service + jobs.mean_service / 2)
    if not known.behaviour.slowdown and not _slows(log, jobs, running, longer):
        return
    if not known.improves("slowdown", len(jobs) // 20):
        return
    top = max(int(np.quantile(running, 1 - _SEEN)), 2)
    groups = np.unique((running.clip(1, top) - 1) * _GROUPS // top, return_inverse=True)[1]
    tries = []
    for follows in (True, False):
        seconds = _seconds_by_level(log, jobs, groups, running, top, follows)
        stretch = _fitted(seconds, np.bincount(groups), np.var(jobs.service) / jobs.mean_service**2)
        work = work_of(log, Fitted(stretch=stretch, stretch_follows=follows))
        work = work[(log.leave < log.arrival[-1])[log.served]]
        tries.append((_swayed_by_later_jobs(log, jobs, running, work, top), follows, stretch, work))
    _, follows, stretch, work = min(tries, key=lambda each: each[0])
    if not known.behaviour.slowdown and _follows_the_wait(jobs, running >= top, work):
        return
    known.fit(stretch=stretch, stretch_follows=follows)
    known.infer(slowdown=float(f"{stretch[-1]:.3g}"))


def running_at_start(log: Log) -> Ints:
    """For each served job, with itself."""
    start = log.start[log.served]
    return between(np.sort(start), np.sort(log.leave[log.served]), start + log.slack).clip(1)


def work_of(log: Log, fitted: Fitted) -> Floats:
    """The seconds that each served job would have taken alone."""
    start, end = log.start[log.served], log.leave[log.served]
    if not fitted.stretch_follows:
        return np.asarray((end - start) / fitted.stretch.take(running_at_start(log), mode="clip"))
    times, running, _ = concurrency(start, end)
    # Jobs that come after this stretch will run beside its last ones.
    running[times > log.arrival[-1]] = running[np.searchsorted(times, log.arrival[-1], "right") - 1]
    steps = np.diff(times) / fitted.stretch.take(running[:-1], mode="clip")
    progress = np.append(0, steps.cumsum())
    return np.asarray(np.interp(end, times, progress) - np.interp(start, times, progress))


def extended(fitted: Fitted, servers: int, sign: int = 0) -> Fitted:
    """Up to this concurrency; and as much slower (`sign` 1) or faster (−1) as the data allow."""
    seen, top = fitted.stretch, len(fitted.stretch) - 1
    if not top:
        return fitted
    further = np.arange(top + 1, servers + 1) / top
    # At best it slows no further. At worst each added job costs more than it brings.
    straight = seen[-1] + (seen[-1] - seen[-2]) * (further - 1) * top
    beyond = {0: straight, -1: seen[-1] + 0 * further}.get(
        sign, np.maximum(straight, seen[-1] * further) * np.sqrt(further)
    )
    # Most work is done at the top, so the doubt is in how much faster it goes below.
    return replace(fitted, stretch=np.append(seen * (seen / seen[-1]) ** (-0.08 * sign), beyond))


def _slows(log: Log, jobs: Log, running: Ints, longer: Floats) -> bool:
    low, high = np.quantile(running, [0.2, 0.8])
    few, many = running <= min(low, high - 1), running >= high
    if few.sum() < 100 or jobs.service[many].mean() < _SMALLEST_EFFECT * jobs.service[few].mean():
        return False
    # Long jobs that come together crowd the servers too, but they do not cause a burst.
    before = np.searchsorted(log.arrival, jobs.start - 2 * jobs.mean_service)
    burst = np.searchsorted(log.arrival, jobs.start) - before
    return min(_z(running, longer), _z(np.sqrt(burst), longer)) > _BEYOND_CHANCE


def _z(one: Floats | Ints, other: Floats) -> float:
    """Their correlation in standard errors, which are judged from stretches of many jobs."""
    products = (one - one.mean()) * (other - other.mean())
    sums = np.add.reduceat(products, np.arange(0, len(products), max(len(products) // 200, 1)))
    return float(np.nan_to_num(ratio(sums.sum(), sums.std() * math.sqrt(len(sums)))))


def _seconds_by_level(
    log: Log, jobs: Log, groups: Ints, running: Ints, top: int, follows: bool
) -> Floats:
    """For each group of jobs, its seconds of service at each concurrency that sets its speed."""
    size = (groups.max() + 1, top + 1)
    if not follows:
        cells = groups * size[1] + running.clip(max=top)
        return np.bincount(cells, jobs.service, size[0] * size[1]).reshape(size)
    times, level, order = concurrency(log.start[log.served], log.leave[log.served])
    group = np.full(log.served.sum(), -1)
    group[(log.leave < log.arrival[-1])[log.served]] = groups
    owner, step = np.tile(group, 2)[order], np.diff(level, prepend=0)
    spans, level = np.diff(times, append=times[-1]), level.clip(0, top)
    members = (np.cumsum(step * (owner == each)) for each in range(size[0]))
    return np.array([np.bincount(level, spans * each, size[1]) for each in members])


def _fitted(seconds: Floats, counts: Ints, scv: float) -> Floats:
    """The stretch is 1 up to a knee, and then rises as a power of the jobs past it."""
    top = seconds.shape[1] - 1
    best, least = np.ones(top + 1), math.inf
    for knee in np.unique(np.linspace(1, top - 1, 12).round()):
        for power in (1.0, 0.5, 1.5, 2.0):
            shape = ((np.arange(top + 1) - knee).clip(0) / (top - knee)) ** power
            stretches = 1 + _STRENGTHS[:, None] * shape
            work = (1 / stretches) @ seconds.T
            even = work.sum(axis=1, keepdims=True) / counts.sum()
            misfit = ((work / counts / even - 1) ** 2) @ counts / max(scv, 0.01)
            # Each departure from a straight line from 1 must earn its place.
            misfit += 4 * (knee > 1) + 4 * (power != 1)
            if misfit.min() < least:
                best, least = stretches[misfit.argmin()], float(misfit.min())
    return best


def _swayed_by_later_jobs(log: Log, jobs: Log, running: Ints, work: Floats, top: int) -> float:
    """Under the right model a job's work has nothing to do with who came after it started."""
    after = np.searchsorted(log.arrival, jobs.start + jobs.mean_service / 2)
    later = np.sqrt(after - np.searchsorted(log.arrival, jobs.start + log.slack))
    later -= ratio(np.bincount(running, later), np.bincount(running))[running]
    rows = running < top
    return abs(_z(later[rows], np.log(work + work.mean() / 2)[rows])) if rows.any() else 0.0


def _follows_the_wait(jobs: Log, crowded: Bools, work: Floats) -> bool:
    """Whether, with as many running, jobs that had waited still took longer than the others."""
    waited, work = (jobs.wait > jobs.moment)[crowded], work[crowded]
    if waited.all() or not waited.any():
        return False
    longer = work[waited].mean() > _SMALLEST_EFFECT * work[~waited].mean()
    return bool(longer and _z(waited.astype(np.float64), work) > _BEYOND_CHANCE)
