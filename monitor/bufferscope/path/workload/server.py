"""The work present at one server whose speed may vary, and that may leave work waiting.

A log gives the work exactly at each start and end. In between, it follows from the speed at each
level, which in turn is the work done there over the time spent there. The two are fitted in turns.
"""

from dataclasses import dataclass, field

import numpy as np

from bufferscope.numerics.agreement import TOLERANCE
from bufferscope.numerics.arrays import Bools, Floats, Ints, no_floats, padded
from bufferscope.numerics.compiled import compiled, step
from bufferscope.numerics.tally import add_padded
from bufferscope.path.jobs import ObservedJobs
from bufferscope.path.queue import tie
from bufferscope.path.workload.contrast import pace_sums, pace_varies
from bufferscope.path.workload.descent import Descent, descent_of, level_after, seconds_to_empty
from bufferscope.path.workload.falls import AWAY, PAUSED, WORKING, Falls, Pieces, add_piece
from bufferscope.path.workload.occupation import AWAY_TIME, PAUSED_TIME, TIME, WORK, Occupation
from bufferscope.path.workload.scale import Scale

#: The rows of `Server.queue`.
_START, _END, _LEFT = range(3)
#: In lasting overload, waiting jobs beyond this many are merged in pairs. No work is lost by it.
_MOST_WAITING = 1 << 14
#: The speeds are fitted in this many turns a chunk until they rest on this many jobs, then in one.
_FIRST_TURNS, _SETTLED_JOBS = 16, 1 << 14
#: Each job's arrival, whether it was let in, its work, and whether it filled the dam; the limit.
_Events = tuple[Floats, Bools, Floats, Bools, float]


@dataclass
class Server:
    #: The jobs present, in order: their start, end and the work left.
    queue: Floats
    #: The seconds for a unit of work that each bin is known to take; empty while all are alike.
    slowness: Floats = field(default_factory=no_floats)
    fitted_jobs: int = 0
    #: No job of this busy period has started yet.
    away: bool = False
    #: `pace_sums` by the work behind a job as it starts, on which its own size has no bearing.
    paces: Floats = field(default_factory=lambda: np.zeros((6, 1)))
    occupation: Occupation = field(default_factory=Occupation)

    @staticmethod
    def busy_until(clock: float, free: float, speed: float, occupation: Occupation) -> "Server":
        queue = np.array([[clock], [free], [(free - clock) * speed]])
        return Server(queue[:, : int(free > clock)], occupation=Occupation(occupation.memory))

    def advance(
        self,
        jobs: ObservedJobs,
        work: Floats,
        full: float,
        clock: float,
        speed: float,
        scale: Scale,
    ) -> tuple[Falls, Floats, Floats]:
        """The chunk's path, occupation and `pace_sums`.

        A job that was cut leaves the level at `full`, if that is finite. `speed` is a typical one.
        """
        starts = jobs.arrival + jobs.wait
        entering = np.stack([starts, starts + jobs.service, work])[:, jobs.admitted]
        queue = np.hstack([self.queue, entering])
        cut = jobs.lost & jobs.admitted
        events = (jobs.arrival, jobs.admitted, work, cut & (full < np.inf), float(full))

        falls, pieces, behind, rest, away = self._walk(events, clock, queue, scale)
        whole = (behind >= 0) & ~np.append(np.zeros(self.queue.shape[1], bool), cut[jobs.admitted])
        timed = queue[:, whole]
        paces = pace_sums(scale.place(behind[whole]), timed[_LEFT], timed[_END] - timed[_START])
        self.paces = add_padded(self.paces, paces)
        varies = self.fitted_jobs > 0 or pace_varies(self.paces, TOLERANCE)
        for _ in range(_FIRST_TURNS if varies and self.fitted_jobs < _SETTLED_JOBS else 0):
            trial = Occupation(self.occupation.memory)
            rows = trial.advance(falls, pieces, jobs.arrival, speed, self._descent(scale))
            self._fit(rows, len(work), scale)
            falls, pieces, _, rest, away = self._walk(events, clock, queue, scale)
        rows = self.occupation.advance(falls, pieces, jobs.arrival, speed, self._descent(scale))
        if varies:
            self._fit(rows, len(work), scale)
            self.fitted_jobs += len(work)
        self.queue, self.away = _shortened(rest), away
        return falls, rows, paces

    def _descent(self, scale: Scale) -> Descent:
        return descent_of(scale, self.slowness if len(self.slowness) else None)

    def _walk(
        self, events: _Events, clock: float, queue: Floats, scale: Scale
    ) -> tuple[Falls, Pieces, Floats, Floats, bool]:
        """The path, the work behind each job that began, the jobs left, and the new `away`."""
        jobs, present, varies = len(events[0]), self.queue.shape[1], len(self.slowness) > 0
        falls, most = Falls.blank(jobs), 2 * (jobs + queue.shape[1]) + 1
        pieces = Pieces(np.empty((most, 4)), np.empty(jobs, np.int64))
        queue, behind = queue.copy(), np.full(queue.shape[1], -1.0)
        results = (
            behind,
            pieces.rows,
            pieces.ends,
            falls.found,
            falls.after,
            falls.opens,
            falls.away,
        )
        descent = self._descent(scale)
        head, away = _serve(events, clock, queue, present, self.away, varies, descent, results)
        return falls, pieces, behind, queue[:, head:], away

    def _fit(self, rows: Floats, jobs: int, scale: Scale) -> None:
        rows = padded(rows, len(scale.edges) + 1)
        seconds = rows[TIME].sum(axis=0) - rows[AWAY_TIME] - rows[PAUSED_TIME]
        widths = np.diff(scale.edges, prepend=0, append=np.inf)
        seen = np.flatnonzero((rows[WORK] > widths / 2) & (seconds > 0) & (widths > 0))
        if not len(seen):
            return
        logs = np.interp(np.arange(len(widths)), seen, np.log(seconds[seen] / rows[WORK, seen]))
        if len(self.slowness):
            # A chunk of a few jobs must not undo what many have shown.
            share = jobs / (jobs + min(self.fitted_jobs, _SETTLED_JOBS // 4))
            logs = share * logs + (1 - share) * np.log(self.slowness)
        self.slowness = np.exp(logs)


def _shortened(queue: Floats) -> Floats:
    while queue.shape[1] > _MOST_WAITING:
        firsts = np.append(0, np.arange(1, queue.shape[1], 2))
        ends = np.maximum.reduceat(queue[_END], firsts)
        queue = np.stack([queue[_START, firsts], ends, np.add.reduceat(queue[_LEFT], firsts)])
    return queue.copy()


@step
def _haste(
    level: float, rest: float, now: float, end: float, job: int, events: _Events, descent: Descent
) -> float:
    """The factor on the speeds with which the job in service ends when the log says.

    `rest` is the work behind it, and `job` the next to arrive. Found by the secant method.
    """
    arrival, admitted, work, fills, full = events
    haste, tried, missed = 1.0, 0.0, 0.0
    for _ in range(6):
        top, floor, moment, later = level, rest, now, job
        while later < len(arrival) and arrival[later] < end:
            top = level_after(top, haste * (arrival[later] - moment), descent)
            rise = full - top if fills[later] else work[later] * admitted[later]
            top, floor, moment, later = top + rise, floor + rise, arrival[later], later + 1
        last = seconds_to_empty(top, descent) - seconds_to_empty(floor, descent)
        miss = (haste * (moment - now) + last) / (end - now) - haste
        if not abs(miss) > 1e-3:
            break
        slope = (miss - missed) / (haste - tried) if tried else -1.0
        tried, missed = haste, miss
        haste = min(max(haste - miss / min(slope, -0.1), haste / 2), haste * 2)
    return haste


@compiled
def _serve(
    events: _Events,
    now: float,
    queue: Floats,
    tail: int,
    away: bool,
    varies: bool,
    descent: Descent,
    results: tuple[Floats, Floats, Ints, Floats, Floats, Bools, Bools],
) -> tuple[int, bool]:
    """`queue[:, :tail]` is present at `now`. Returns the first job left, and the new `away`."""
    arrival, admitted, _, fills, full = events
    behind, pieces, ends, found, after, opens, found_away = results
    head, made, level, haste = 0, 0, 0.0, 0.0
    for place in range(tail):
        level += queue[_LEFT, place]
    # The job in service began in an earlier chunk, which has counted it.
    begun = tail > 0 and not away and queue[_START, 0] <= now
    for job in range(len(arrival)):
        until = arrival[job]
        slack = tie(until)
        while head < tail:
            start, end, left = queue[_START, head], queue[_END, head], queue[_LEFT, head]
            if start > now + slack:
                seconds = min(start, until) - now
                made = add_piece(pieces, made, level, level, seconds, AWAY if away else PAUSED)
                now += seconds
                if start > until + slack:
                    break
            rest = max(level - left, 0.0) if head + 1 < tail else 0.0
            if not begun:
                behind[head], begun, away, haste = rest, True, False, 0.0
            if end <= until + slack:
                seconds = max(min(end, until) - now, 0.0)
                made = add_piece(pieces, made, level, rest, seconds, WORKING)
                head, level, now, begun = head + 1, rest, now + seconds, False
                continue
            if varies:
                haste = haste or _haste(level, rest, now, end, job, events, descent)
                bottom = level_after(level, haste * (until - now), descent)
            else:
                bottom = level - left * (until - now) / (end - now)
            bottom = min(max(bottom, rest), level)
            made = add_piece(pieces, made, level, bottom, until - now, WORKING)
            queue[_LEFT, head], level = bottom - rest, bottom
            break
        if head == tail:
            made = add_piece(pieces, made, 0.0, 0.0, until - now, WORKING)
        now = until
        ends[job], found[job], opens[job] = made, level, head == tail
        found_away[job] = away
        if admitted[job]:
            if fills[job]:
                queue[_LEFT, tail] = max(full - level, 0.0)
            away = away or head == tail
            level += queue[_LEFT, tail]
            tail += 1
        after[job] = level
    return head, away
