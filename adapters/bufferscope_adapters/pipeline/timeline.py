"""Makes one log's times fit to sort: sets wild ones aside and undoes steps of its clock.

Nearly every record is close to the newest before it, and passes. One that is not is judged by
those that follow it. If they stay with it, time has moved: the queue was idle, or the clock was
stepped. If they go back, it alone is wrong or late.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.trace import Trace, joined
from bufferscope.numerics.arrays import Floats
from bufferscope_adapters.pipeline.times import seconds, shifted, spelled, stays, times_of

#: The records that judge an odd one, and how many of them must be behind for a step back.
JURY, STEP_VOTES = 80, 64
#: Seconds. Less than the first is rounding; less than the second may be a writer's buffering.
_CLOSE, _WILD = 2.0, 60.0
_HOUR, _WEEK = 3600.0, 7 * 86400.0
#: The first few records settle where the log begins.
_FOUNDERS = 9
#: A log has a habit, of order and of pace, after this many records.
_HABIT = 1000
#: The longest delay is forgotten after between one and two times this many records.
_MEMORY = 200_000
#: A log keeps real time if it stays this near the machine's clock for twice as long.
_LAG = 15.0
_SOUND, _LATE, _AHEAD = range(3)


@dataclass(frozen=True)
class Judged:
    #: On one steady clock, in the order of the input.
    sound: Trace
    late: int = 0
    #: The times, as written, of records that are far ahead of their neighbours.
    wild: tuple[str, ...] = ()
    #: Each step of the log's clock, in seconds; negative is backward.
    steps: tuple[float, ...] = ()


@dataclass
class _Rows:
    trace: Trace
    #: With `shifts` added: each record's time, and the earliest at which it can have been written.
    times: Floats
    written: Floats
    shifts: Floats
    #: The newest believed time before each record.
    newest: Floats
    fates: np.ndarray
    steps: list[float] = field(default_factory=list)

    def move(self, rows: slice, by: float) -> None:
        for values in (self.times, self.written, self.shifts):
            values[rows] += by


@dataclass
class Timeline:
    """The times of one queue's records from one source."""

    #: The user's `--lateness`, and whether the window is `all`.
    lateness: float | None = None
    endless: bool = False
    #: Seconds added to the log's times. All times below have them added.
    offset: float = 0.0
    first: float = math.nan
    newest: float = math.nan
    records: int = 0
    #: The time in silences, which tell nothing of the log's pace.
    silence: float = 0.0
    #: How far out of order records are as a rule, beyond what their time in the queue explains.
    scatter: float = 0.0
    #: The longest delay from a record's time to its writing, in this stretch and the last.
    delays: tuple[float, ...] = (0.0, 0.0)
    #: Records in a row that were behind.
    behind: int = 0
    #: The last correction, and the time at which it was made.
    correction: float = 0.0
    seam: float = -math.inf
    #: How far the log has just leapt ahead of the machine's clock.
    leap: float = math.nan
    #: An odd record and those after it, as written, until there are enough to judge it.
    doubtful: Trace | None = None
    _lag: float = field(default=math.nan, init=False)
    _steady_since: float = field(default=math.inf, init=False)
    _gap: float = field(default=0.0, init=False)

    def note_arrival(self, trace: Trace, now: float) -> None:
        """Compare the log's clock with the machine's, given records that were just written."""
        last = trace.take(slice(-1, None))
        lag = now - float((seconds(times_of(last)) + stays(last))[0])
        if not abs(lag - self._lag) <= _LAG:
            if now - self._steady_since >= 2 * _LAG:
                self.leap = self._lag - lag
            self._lag, self._steady_since = lag, now

    def judge(self, trace: Trace, *, final: bool = False) -> Judged:
        """The next records' fates. If `final`, none is left waiting for more to follow."""
        if self.doubtful is not None:
            trace, self.doubtful = joined([self.doubtful, trace]), None
        if not self.records and len(trace) < _FOUNDERS and not final:
            self.doubtful = trace
            return Judged(trace.take(slice(0)))
        times, size = seconds(times_of(trace)) + self.offset, len(trace)
        shifts, fates = np.full(size, self.offset), np.zeros(size, np.int8)
        rows = _Rows(trace, times, times + stays(trace), shifts, np.zeros(size), fates)
        self._learn_habits(rows)
        row = self._pass_close(rows, 0)
        while row < size and self._judge_odd(rows, row, final):
            row = self._pass_close(rows, row + 1)
        if row < size:
            self.doubtful = trace.take(np.arange(row, size))
        return self._verdict(rows, row)

    @property
    def stuck_at(self) -> float:
        """The time from which records wait to be judged."""
        assert self.doubtful is not None
        return float(np.fmax(seconds(times_of(self.doubtful)).min() + self.offset, self.newest))

    @property
    def _tolerance(self) -> float:
        return max(_CLOSE, 20 * self._gap, self.scatter, self.lateness or 0)

    def _learn_habits(self, rows: _Rows) -> None:
        size = len(rows.times)
        if self.records >= _HABIT or (self.records and size < _FOUNDERS):
            self._gap = max(self.newest - self.first - self.silence, 0) / self.records
        else:
            self._gap = _usual_gap(rows.times)
        descents = rows.times[:-1] - rows.written[1:]
        descents = descents[descents > 0]
        if len(descents) >= max(8, size / 10):
            usual = min(4 * float(np.median(descents)), 2 * _spread(rows.times))
            self.scatter = max(self.scatter, usual)
        if not self.records:
            middle = float(np.sort(rows.times[:_FOUNDERS])[(min(size, _FOUNDERS) - 1) // 2])
            believed = 0 <= middle - rows.times[0] <= max(_WEEK, 1000 * self._gap)
            self.first = self.newest = float(rows.times[0]) if believed else middle

    def _pass_close(self, rows: _Rows, row: int) -> int:
        """Pass records while each is close to the newest, and give the first that is not."""
        stride, tolerance = 64, self._tolerance
        while row < len(rows.times):
            times, written = rows.times[row : row + stride], rows.written[row : row + stride]
            newest = np.maximum.accumulate(np.append(self.newest, times))
            odd = (times > newest[:-1] + tolerance) | (written < newest[:-1] - tolerance)
            close = int(odd.argmax()) if odd.any() else len(times)
            if close:
                rows.newest[row : row + close] = newest[:close]
                self.first = min(self.first, float(times[:close].min()))
                self.newest, self.behind = float(newest[close]), 0
            row += close
            if close < len(times):
                break
            stride *= 8
        return row

    def _judge_odd(self, rows: _Rows, row: int, final: bool) -> bool:
        """False if the record must wait for more to follow it."""
        rows.newest[row] = self.newest
        distance = float(rows.times[row]) - self.newest
        jury = rows.written[row : row + JURY]
        beyond = (jury - self.newest) / distance > 0.5
        if self._on_old_clock(rows.times[row]) and abs(self.correction) == _HOUR:
            rows.move(slice(row, row + 1), -self.correction)
        elif self._is_daylight_saving(rows, row):
            self._step(rows, row, math.copysign(_HOUR, -distance))
        elif len(jury) < JURY and not final and (~beyond).sum() <= JURY - STEP_VOTES:
            return False
        elif distance < 0:
            self._judge_behind(rows, row, int(beyond.sum()))
        elif len(jury) < JURY and not final:
            return False
        elif 2 * beyond.sum() > len(jury):
            self._judge_gap(rows, row, alone=len(jury) == 1)
        elif self._on_old_clock(rows.times[row]):
            rows.move(slice(row, row + 1), -self.correction)
        elif distance > max(_WILD, 10 * self._tolerance):
            rows.fates[row] = _AHEAD
        return True

    def _judge_behind(self, rows: _Rows, row: int, votes: int) -> None:
        distance = self.newest - float(rows.times[row])
        following = rows.times[row : row + JURY]
        advancing = np.median(following) >= following[0] - self._tolerance and (
            following[-1] >= following[0]
        )
        # Writers that each keep a buffer also go back a little, but they do so all the time.
        buffered = distance < _WILD and (
            self.records + row < _HABIT or self.newest - self.seam < 600
        )
        if self.behind + votes >= STEP_VOTES and advancing and not buffered:
            self._step(rows, row, distance + self._gap)
            return
        self.behind += 1
        if self._on_old_clock(rows.times[row]):
            rows.move(slice(row, row + 1), -self.correction)
        elif rows.times[row] < self.first - max(_WILD, self._tolerance):
            rows.fates[row] = _LATE
        elif distance < _WILD and (buffered or votes < min(STEP_VOTES, len(following))):
            self.scatter = max(self.scatter, 2 * distance)

    def _judge_gap(self, rows: _Rows, row: int, alone: bool) -> None:
        """Nothing tells an idle queue from a step forward, except in these cases."""
        gap = float(rows.times[row]) - self.newest
        stepped = (
            abs(gap - self.leap) <= _LAG + self._tolerance
            or self._on_old_clock(rows.times[row])
            or (self.endless and gap > max(_WEEK, 100_000 * self._gap))
            # The last record so far is counted, but must not empty the window on its own word.
            or (alone and gap > max(_HOUR, 10_000 * self._gap))
        )
        if stepped:
            self._step(rows, row, self._gap - gap)
        self.silence += max(float(rows.times[row]) - self.newest - self._tolerance, 0)
        self.newest = max(self.newest, float(rows.times[row]))

    def _is_daylight_saving(self, rows: _Rows, row: int) -> bool:
        """Whether a busy log's timestamps move by an hour, on the hour."""
        near = max(_CLOSE, 20 * self._gap, float(rows.written[row] - rows.times[row]))
        past_the_hour = (self.newest - self.offset + near) % _HOUR
        return bool(
            times_of(rows.trace).dtype.kind == "M"
            and near < _HOUR / 8
            and abs(abs(rows.times[row] - self.newest) - _HOUR) <= near
            and past_the_hour <= 2 * near
        )

    def _on_old_clock(self, time: float) -> bool:
        """Whether this may be a job that began before the last step and was written after it."""
        near = min(max(_WILD, *self.delays), abs(self.correction) / 4)
        return self.newest - self.seam <= near and abs(time - self.correction - self.seam) <= near

    def _step(self, rows: _Rows, row: int, correction: float) -> None:
        rows.move(slice(row, None), correction)
        rows.steps.append(-correction)
        self.offset += correction
        self.correction, self.seam, self.leap, self.behind = correction, self.newest, math.nan, 0

    def _verdict(self, rows: _Rows, size: int) -> Judged:
        fates, times = rows.fates[:size], rows.times[:size]
        delays = np.maximum(rows.newest[:size], rows.written[:size]) - times
        # One wild time in the past must not make every record wait for as long.
        delays[rows.newest[:size] - rows.written[:size] > max(_HOUR, self._tolerance)] = 0
        if self.lateness is not None:
            fates[(rows.newest[:size] - times > self.lateness) & (fates == _SOUND)] = _LATE
        sound = np.flatnonzero(fates == _SOUND)
        if (self.records + len(sound)) // _MEMORY > self.records // _MEMORY:
            self.delays, self.scatter = (0.0, self.delays[0]), self.scatter / 2
        self.delays = (float(delays[sound].max(initial=self.delays[0])), self.delays[1])
        self.records += len(sound)
        kept = rows.trace if len(sound) == len(rows.trace) else rows.trace.take(sound)
        return Judged(
            shifted(kept, rows.shifts[sound]),
            int((fates == _LATE).sum()),
            tuple(spelled(rows.trace, int(row)) for row in np.flatnonzero(fates == _AHEAD)),
            tuple(rows.steps),
        )


def _usual_gap(times: Floats) -> float:
    """The mean gap, but for a step or a silence in the middle."""
    stretches = np.array_split(times[:_HABIT], max(min(len(times), _HABIT) // 32, 1))
    local = np.quantile([_spread(each) / len(each) for each in stretches], 0.75, method="lower")
    return min(_spread(times) / len(times), float(local))


def _spread(times: Floats) -> float:
    """About the time that these span, whatever a quarter at either end may say."""
    low, high = (len(times) - 1) // 4, 3 * (len(times) - 1) // 4
    ordered = np.partition(times, (low, high))
    return 2 * float(ordered[high] - ordered[low])
