"""Servers that take jobs in batches: their size, their timer, and how long a batch takes."""

from dataclasses import dataclass

import numpy as np

from bufferscope.core.behaviour import ASSUMED
from bufferscope.core.finding import FIGURES, LARGER, WHAT_IF, Finding
from bufferscope.numerics.arrays import Bools, Floats, Ints, between
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log
from bufferscope.path.inference.limit import roundest

_FEWEST_BATCHES = 5
_FEWEST_TIMED = 3


@dataclass(frozen=True)
class Batches:
    """In order of start."""

    #: The batch of each served job.
    of_job: Ints
    size: Ints
    start: Floats
    end: Floats
    first_arrival: Floats
    last_arrival: Floats

    @staticmethod
    def of(log: Log) -> "Batches":
        jobs = log.take(log.served)
        labels = jobs.labels("batch")
        if labels is not None:
            labelled = _grouped(jobs, np.argsort(labels, kind="stable"), [labels], 0.0)
            together = np.abs(jobs.start - labelled.start[labelled.of_job]) <= log.moment
            if together.mean() > 0.9 and len(labelled.size) < len(jobs):
                return labelled
        start = np.sort(jobs.start)
        # Sums of other arrivals and waits give one start with other last digits.
        firsts = start[np.append(True, np.diff(start) > log.slack)]
        ticks = np.searchsorted(firsts, jobs.start, "right")
        return _grouped(jobs, np.lexsort((jobs.leave, ticks)), [jobs.start, jobs.leave], log.slack)

    def factors(self, batch_time: tuple[float, ...]) -> Floats:
        """How many times as long each took as is usual for its size."""
        return np.asarray((self.end - self.start) / (batch_time[0] + batch_time[1] * self.size))


def infer_batches(log: Log, known: Description, servers_given: bool) -> None:
    start = log.start[log.served]
    shared = len(start) > 1 and np.mean(np.abs(np.diff(start)) <= log.slack) > 0.1
    if not (shared or known.behaviour.batch_size or log.labels("batch") is not None):
        return
    if len(start) < _FEWEST_BATCHES:
        return
    if not known.behaviour.batch_size and log.labels("batch") is None and _mostly_alone(log):
        return
    batches = Batches.of(log)
    backlogged = log.waiting_at(batches.start + log.slack) > 0
    if not known.behaviour.batch_size and not _are_batches(log, batches, backlogged, known):
        return
    size = known.behaviour.batch_size or 1
    if not known.is_given("batch_size"):
        size = max(size, int(batches.size.max()))
        known.infer(batch_size=size)
        _doubt_the_size(log, batches, backlogged, known)
    if not servers_given:
        at_once = between(batches.start, np.sort(batches.end), batches.start + log.slack)
        before = known.behaviour.servers if "batch_time" in known.evidence else 1
        known.infer(servers=max(before, int(np.quantile(at_once, 0.99, method="lower"))))
    _infer_timer(log, batches, batches.size < size, known)
    if known.improves("batch_time", len(batches.size)):
        known.fit(batch_time=_batch_time(batches))


def doubt_shared_ends(log: Log, known: Description) -> None:
    """With no starts, nothing parts a batch's time from its timer's."""
    arrival, end = log.arrival[log.served], np.sort(log.leave[log.served])
    if len(end) < 20 * _FEWEST_BATCHES:
        return
    known.clear("batches_untimed")
    near = max(log.slack, float(np.ptp(end)) / len(end) / 50)
    ending, coming = (np.mean(np.diff(times) <= near) for times in (end, arrival))
    if known.behaviour.batch_size or ending - coming > 0.4:
        reason = (
            "jobs are served in batches, and the log does not say when each began: log that too"
        )
        known.doubt(Finding("batches_untimed", reason, FIGURES))


def _mostly_alone(log: Log) -> bool:
    """A quick look that spares a busy plain log the grouping: few jobs start and end together."""
    if not log.tick:
        return False
    start, leave = (np.rint(each[log.served] / log.tick) for each in (log.start, log.leave))
    pairs = np.sort((start - start[0]) * (np.max(leave - start) + 1) + (leave - start))
    # Each repeat stands for at most two jobs in batches, and a fifth of all must be in them.
    return bool(np.count_nonzero(pairs[1:] == pairs[:-1]) < len(pairs) / 15)


def _grouped(jobs: Log, order: Ints, alike: list[Floats], slack: float) -> Batches:
    same = np.logical_and.reduce([np.abs(np.diff(each[order])) <= slack for each in alike])
    firsts = np.flatnonzero(np.append(True, ~same))
    start = np.minimum.reduceat(jobs.start[order], firsts)
    by_start, of_job = np.argsort(start, kind="stable"), np.empty(len(order), dtype=np.int64)
    of_job[order] = np.argsort(by_start)[np.append(0, np.cumsum(~same))]
    return Batches(
        of_job,
        np.diff(firsts, append=len(order))[by_start],
        start[by_start],
        np.maximum.reduceat(jobs.leave[order], firsts)[by_start],
        np.minimum.reduceat(jobs.arrival[order], firsts)[by_start],
        np.maximum.reduceat(jobs.arrival[order], firsts)[by_start],
    )


def _are_batches(log: Log, batches: Batches, backlogged: Bools, known: Description) -> bool:
    """Servers in lock-step start and end together too, and so do fast jobs within one tick."""
    gathered = batches.last_arrival - batches.first_arrival > 2 * log.tick + log.slack
    if gathered.sum() < _FEWEST_BATCHES or batches.size[gathered].sum() < batches.size.sum() / 5:
        return False
    full = batches.size[backlogged] == batches.size.max()
    if len(full) >= 10 and full.mean() < 0.7:
        return False
    return log.unexplained_waits(known.behaviour.servers) > 0.02


def _doubt_the_size(log: Log, batches: Batches, backlogged: Bools, known: Description) -> None:
    largest = batches.size == known.behaviour.batch_size
    at_once = batches.start - batches.last_arrival <= log.tick + log.slack
    shown = (largest & (backlogged | at_once)).sum() >= max(_FEWEST_TIMED, largest.sum() / 4)
    if shown:
        known.improves("batch_size", int(largest.sum()))
        known.clear("batch_size_at_least")
    elif "batch_size" not in known.evidence:
        reason = "no batch was seen to leave because it was full, so larger ones may be allowed"
        where = (WHAT_IF,) if log.served.all() else (LARGER, WHAT_IF)
        known.doubt(Finding("batch_size_at_least", f"{reason}: give --batch", FIGURES, where))


def _infer_timer(log: Log, batches: Batches, partial: Bools, known: Description) -> None:
    start, ends = batches.start, np.sort(batches.end)
    near = 2 * log.tick + log.slack + log.mean_service / 100
    since_end = _since(start[partial], ends, known.behaviour.servers, log.slack)
    own_wait = (start - batches.first_arrival)[partial]
    # A server that is overdue starts as soon as it is free and has a job, which shows no interval.
    timed = (own_wait > near) & ~(since_end[:, 0] <= near)
    given = known.behaviour.batch_interval if known.is_given("batch_size") else None
    if timed.sum() < max(_FEWEST_TIMED, partial.sum() / 50):
        if partial.sum() >= _FEWEST_TIMED and given is None and "batch_timer" not in known.evidence:
            known.detail(batch_interval=0.0, batch_timer="after_end")
        elif known.behaviour.batch_interval is None:
            longest = float(f"{2 * (start - batches.first_arrival).max():.2g}")
            known.behaviour = known.behaviour.having(
                ASSUMED, batch_interval=longest, batch_timer="after_end"
            )
        return
    since_start = _since(start[partial], start, known.behaviour.servers, -log.slack)
    spans = {"after_end": since_end, "after_start": since_start, "linger": own_wait[:, None]}
    fits = {name: _period(each[timed], near, given) for name, each in spans.items()}
    timer = max(fits, key=lambda name: round(fits[name][1], 2))
    interval, _, repeats = fits[timer]
    if repeats and timer != "linger" and (own_wait <= near).mean() < 0.05:
        timer = f"ticks_{timer}"
    if known.improves("batch_timer", int(timed.sum())):
        before = known.behaviour.batch_interval
        steady = before and abs(interval - before) <= near + before / 50
        known.detail(batch_interval=before if steady else interval, batch_timer=timer)
        if given is None:
            known.infer(batch_interval=known.behaviour.batch_interval)


def _since(moments: Floats, earlier: Floats, servers: int, slack: float) -> Floats:
    """The time since each of the last few of some sorted events; NaN where there were fewer."""
    rows = (
        np.searchsorted(earlier, moments + slack)[:, None] - 1 - np.arange(min(4 * servers - 3, 16))
    )
    return np.where(rows >= 0, moments[:, None] - earlier[rows.clip(0)], np.nan)


def _period(spans: Floats, near: float, given: float | None) -> tuple[float, float, bool]:
    """The commonest span, the share of rows that it or a multiple explains, and whether one did."""
    ordered = np.sort(spans[spans > near])
    if not len(ordered):
        return 0.0, 0.0, False
    counts = np.searchsorted(ordered, ordered * 1.01 + near) - np.arange(len(ordered))
    cluster = ordered[counts.argmax() :][: counts.max()]
    usual = float(np.median(cluster))
    spread = max(float(np.median(np.abs(cluster - usual))), usual * 1e-7)
    period = given or roundest(usual - spread, usual + spread)
    periods = np.rint(spans / period)
    explained = (np.abs(spans - periods * period) <= (near + period / 100) * periods) & (
        periods > 0
    )
    once = (explained & (periods == 1)).any(axis=1)
    share = float(explained.any(axis=1).mean())
    # A span that only its multiples bear out is a tick of the clock, and no timer.
    return period, (share + float(once.mean())) / 2, share > once.mean() + 0.005


def _batch_time(batches: Batches) -> tuple[float, float]:
    size, seconds = batches.size.astype(np.float64), batches.end - batches.start
    mean, swings = max(float(seconds.mean()), 1e-12), size - size.mean()
    if not swings.any():
        return mean, 0.0
    slope = float(swings @ seconds / (swings @ swings))
    noise = float(np.sqrt((swings**2 * (seconds - mean - slope * swings) ** 2).sum()))
    if slope * (swings @ swings) < 3 * noise:
        return mean, 0.0
    slope = min(slope, mean / float(size.mean()))
    return max(mean - slope * float(size.mean()), 0.0), slope
