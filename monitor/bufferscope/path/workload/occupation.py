"""Time, work and arrivals at each workload level, at a constant cost for each piece of the path.

A piece adds to the bins of its two ends alone. What it spends in the bins between them follows
from how many pieces cross those: Brill, "Level Crossing Methods in Stochastic Models", §1.5.
"""

from dataclasses import dataclass, field

import numpy as np

from bufferscope.numerics.arrays import Bools, Floats, Ints, no_floats
from bufferscope.numerics.compiled import compiled, step
from bufferscope.path.queue import tie
from bufferscope.path.workload.descent import Descent, bin_of_clock
from bufferscope.path.workload.falls import BOTTOM, SECONDS, STATE, TOP, WORKING, Falls, Pieces
from bufferscope.path.workload.scale import Scale, bin_at

#: The rows of an occupation. Time and arrivals each take four, for the four kinds of past.
_FIRST_ARRIVALS = 4
TIME, ARRIVALS = slice(0, _FIRST_ARRIVALS), slice(_FIRST_ARRIVALS, 8)
WORK, AWAY_TIME, PAUSED_TIME, MAXIMA = range(8, 12)
#: The kinds of past are sums of these: recent jobs came faster than usual; the last came long ago.
#: If arrivals depend on the workload alone, their rate at a level is the same after each kind.
HURRIED, QUIET = 2, 1
_RECENT_JOBS, _USUAL_JOBS = 32, 1 << 20
#: A Poisson gap is longer than this share of the mean half of the time.
_LONG_AGO = 0.7
_Memory = tuple[float, float, float, float]
#: A level with its bin.
_Point = tuple[float, np.uint64]
_u = np.uint64


@dataclass
class Occupation:
    """What one chunk hands to the next: the pace of arrivals, and the busy period's peak."""

    #: The recent and the usual gap, the gaps behind the latter, and the peak (negative for none).
    memory: Floats = field(default_factory=no_floats)

    def advance(
        self, falls: Falls, pieces: Pieces, arrival: Floats, speed: float, descent: Descent
    ) -> Floats:
        """The chunk's occupation: rows by bins. `speed` is about how fast the level falls."""
        rows, crossing = np.zeros((2, MAXIMA + 1, len(descent.floors)))
        jobs = (pieces.ends, falls.found, falls.after, falls.opens, arrival)
        _occupy(pieces.rows, jobs, speed, descent, self._recalled(arrival), rows, crossing)
        rows[TIME] += _crossed(crossing[TIME], descent.clocks)
        rows[WORK] += _crossed(crossing[WORK], descent.floors)
        return _trimmed(rows)

    def advance_steadily(
        self, falls: Falls, arrival: Floats, since: tuple[float, float], speed: float, scale: Scale
    ) -> Floats:
        """The same, for a level that falls at `speed` from the time and the level in `since`."""
        floors = np.append(0.0, scale.edges)
        fallen, idle = np.zeros((len(floors), _FIRST_ARRIVALS, 2)), np.zeros(_FIRST_ARRIVALS)
        rows, jobs = np.zeros((MAXIMA + 1, len(floors))), (falls.found, falls.after, falls.opens)
        path, sums = (*jobs, arrival, *since, speed), (rows, fallen, idle)
        _occupy_steadily(path, scale, floors, self._recalled(arrival), sums)
        crossing, within = fallen.T
        distance = within + _crossed(crossing, floors)
        rows[TIME], rows[WORK] = distance / speed, distance.sum(axis=0)
        rows[TIME, 0] += idle
        return _trimmed(rows)

    def _recalled(self, arrival: Floats) -> Floats:
        """The memory, to be changed in place."""
        gap = (arrival[-1] - arrival[0]) / len(arrival)
        self.memory = self.memory.copy() if len(self.memory) else np.array([gap, gap, 1, -1])
        return self.memory


def _crossed(crossing: Floats, floors: Floats) -> Floats:
    """What falls spend in the bins that they pass through, given those as steps from the top."""
    spent = np.zeros(crossing.shape)
    spent[..., :-1] = np.cumsum(crossing[..., :0:-1], axis=-1)[..., ::-1] * np.diff(floors)
    return spent


def _trimmed(rows: Floats) -> Floats:
    # The last bin has no upper edge, so it joins the one before.
    rows[:, -2] += rows[:, -1]
    used = np.flatnonzero(rows[:, :-1].any(axis=0))
    return rows[:, : used[-1] + 1].clip(0)


@step
def _note_arrival(
    memory: _Memory,
    gap: float,
    jump: tuple[float, float, bool],
    slack: float,
    scale: Scale,
    rows: Floats,
) -> _Memory:
    recent, usual, gaps, peak = memory
    found, after, opens = jump
    if opens:
        if peak >= 0:
            rows[MAXIMA, bin_at(peak, scale)] += 1
        peak = -1.0
    if after > found or not opens:
        peak = max(peak, after - slack, 0.0)
    gaps = min(gaps + 1, _USUAL_JOBS)
    return recent + (gap - recent) / _RECENT_JOBS, usual + (gap - usual) / gaps, gaps, peak


@compiled
def _occupy_steadily(
    path: tuple[Floats, Floats, Bools, Floats, float, float, float],
    scale: Scale,
    floors: Floats,
    saved: Floats,
    sums: tuple[Floats, Floats, Floats],
) -> None:
    """Each gap is two falls, before and after the last arrival comes to be long ago.

    Either may be empty, which cannot be predicted, so it is multiplied by 0 and not skipped.
    `fallen` gets, by bin and kind of past, the falls that begin less those that end there, and
    the same weighted by how far above the bin's floor.
    """
    found, after, opens, arrival, clock, top, speed = path
    rows, fallen, idle = sums
    memory = saved[0], saved[1], saved[2], saved[3]
    for job in range(len(arrival)):
        now, bottom = arrival[job], found[job]
        gap, slack, long_ago = now - clock, tie(now) * speed, _LONG_AGO * memory[0]
        past = _u(HURRIED * (memory[0] < memory[1]))
        quiet, is_quiet = past + _u(QUIET), gap > long_ago
        middle = max((top - long_ago * speed) * is_quiet, bottom)
        high, low = bin_at(top - slack, scale), bin_at(bottom - slack, scale)
        between = bin_at(middle - slack, scale)
        _add_fall(fallen, floors, past, (top, high), (middle, between))
        _add_fall(fallen, floors, quiet, (middle, between), (bottom, low))
        if not bottom:
            falling = min(top / speed, gap)
            early = min(max(long_ago - falling, 0.0), gap - falling)
            idle[past] += early
            idle[quiet] += gap - falling - early
        rows[_u(_FIRST_ARRIVALS) + past + _u(is_quiet), low] += 1
        clock, top = now, after[job]
        memory = _note_arrival(memory, gap, (bottom, top, opens[job]), slack, scale, rows)
    saved[0], saved[1], saved[2], saved[3] = memory


@step
def _add_fall(
    fallen: Floats, floors: Floats, past: np.uint64, upper: _Point, lower: _Point
) -> None:
    (top, high), (bottom, low) = upper, lower
    falls = np.float64(top > bottom)
    fallen[high, past, 0] += falls
    fallen[high, past, 1] += falls * (top - floors[high])
    fallen[low, past, 0] -= falls
    fallen[low, past, 1] -= falls * (bottom - floors[low])


@compiled
def _occupy(
    pieces: Floats,
    jobs: tuple[Ints, Floats, Floats, Bools, Floats],
    speed: float,
    descent: Descent,
    saved: Floats,
    rows: Floats,
    crossing: Floats,
) -> None:
    """`crossing` gets, as steps from the top down, the pieces that pass through each bin."""
    ends, found, after, opens, arrival = jobs
    scale, slowness, floors, clocks = descent
    memory = saved[0], saved[1], saved[2], saved[3]
    piece = 0
    for job in range(len(ends)):
        past, age, long_ago = HURRIED * (memory[0] < memory[1]), 0.0, _LONG_AGO * memory[0]
        slack = tie(arrival[job]) * speed
        while piece < ends[job]:
            top, bottom, seconds = pieces[piece, TOP], pieces[piece, BOTTOM], pieces[piece, SECONDS]
            state, early = int(pieces[piece, STATE]), min(max(long_ago - age, 0.0), seconds)
            piece, age = piece + 1, age + seconds
            high, low = (
                int(np.int64(bin_at(top - slack, scale))),
                int(np.int64(bin_at(bottom, scale))),
            )
            if high <= low or top - bottom < 1e-9 * top:
                rows[past, high] += early
                rows[past + QUIET, high] += seconds - early
                rows[WORK + state, high] += top - bottom if state == WORKING else seconds
                continue
            above, below = top - floors[high], bottom - floors[low]
            rows[WORK, high] += above
            rows[WORK, low] -= below
            crossing[WORK, high] += 1
            crossing[WORK, low] -= 1
            above, below = above * slowness[high], below * slowness[low]
            span = clocks[high] + above - clocks[low] - below
            pace = seconds / span
            opening, closing = past + (early == 0), past + (early < seconds or early == 0)
            rows[opening, high] += pace * above
            rows[closing, low] -= pace * below
            crossing[opening, high] += pace
            crossing[closing, low] -= pace
            if opening != closing:
                # The last arrival comes to be long ago within this piece.
                clock = clocks[high] + above - early / pace
                high = bin_of_clock(clock, low, high, clocks)
                rows[opening, high] -= pace * (clock - clocks[high])
                rows[closing, high] += pace * (clock - clocks[high])
                crossing[opening, high] -= pace
                crossing[closing, high] += pace
        level = bin_at(found[job] - slack, scale)
        rows[_FIRST_ARRIVALS + past + (age > long_ago), level] += 1
        jump = (found[job], after[job], opens[job])
        memory = _note_arrival(memory, age, jump, slack, scale, rows)
    saved[0], saved[1], saved[2], saved[3] = memory
