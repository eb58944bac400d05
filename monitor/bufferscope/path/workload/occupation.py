"""Time, work and arrivals at each workload level, at a constant cost for each piece of the path.

A piece adds to the bins of its two ends alone. What it spends in the bins between them follows
from how many pieces cross those: Brill, "Level Crossing Methods in Stochastic Models", §1.5.
"""

from dataclasses import dataclass, field

import numpy as np

from bufferscope.numerics.arrays import Bools, Floats, Ints, no_floats
from bufferscope.numerics.compiled import compiled
from bufferscope.path.queue import tie
from bufferscope.path.workload.descent import Descent, bin_of_clock
from bufferscope.path.workload.falls import BOTTOM, SECONDS, STATE, TOP, WORKING, Falls
from bufferscope.path.workload.scale import bin_at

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


@dataclass
class Occupation:
    """What one chunk hands to the next: the pace of arrivals, and the busy period's peak."""

    #: The recent and the usual gap, the gaps behind the latter, and the peak (negative for none).
    memory: Floats = field(default_factory=no_floats)

    def advance(self, falls: Falls, arrival: Floats, speed: float, descent: Descent) -> Floats:
        """The chunk's occupation: rows by bins. `speed` is about how fast the level falls."""
        gap = (arrival[-1] - arrival[0]) / len(arrival)
        self.memory = self.memory.copy() if len(self.memory) else np.array([gap, gap, 1, -1])
        rows, crossing = np.zeros((2, MAXIMA + 1, len(descent.floors)))
        jobs = (falls.ends, falls.found, falls.after, falls.opens, arrival)
        _occupy(falls.pieces, jobs, speed, descent, self.memory, rows, crossing)
        crossed = np.cumsum(crossing[:, :0:-1], axis=1)[:, ::-1]
        rows[TIME, :-1] += crossed[TIME] * np.diff(descent.clocks)
        rows[WORK, :-1] += crossed[WORK] * np.diff(descent.floors)
        # The last bin has no upper edge, so it joins the one before.
        rows[:, -2] += rows[:, -1]
        used = np.flatnonzero(rows[:, :-1].any(axis=0))
        return rows[:, : used[-1] + 1].clip(0)


@compiled
def _occupy(
    pieces: Floats,
    jobs: tuple[Ints, Floats, Floats, Bools, Floats],
    speed: float,
    descent: Descent,
    memory: Floats,
    rows: Floats,
    crossing: Floats,
) -> None:
    """`crossing` gets, as steps from the top down, the pieces that pass through each bin."""
    ends, found, after, opens, arrival = jobs
    edges, table, first, slowness, floors, clocks = descent
    recent, usual, gaps, peak = memory[0], memory[1], memory[2], memory[3]
    piece = 0
    for job in range(len(ends)):
        past, age, long_ago = HURRIED * (recent < usual), 0.0, _LONG_AGO * recent
        slack = tie(arrival[job]) * speed
        while piece < ends[job]:
            top, bottom, seconds = pieces[piece, TOP], pieces[piece, BOTTOM], pieces[piece, SECONDS]
            state, early = int(pieces[piece, STATE]), min(max(long_ago - age, 0.0), seconds)
            piece, age = piece + 1, age + seconds
            high = bin_at(max(top - slack, 0.0), edges, table, first)
            low = bin_at(bottom, edges, table, first)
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
        level = bin_at(max(found[job] - slack, 0.0), edges, table, first)
        rows[_FIRST_ARRIVALS + past + (age > long_ago), level] += 1
        if opens[job]:
            if peak >= 0:
                rows[MAXIMA, bin_at(peak, edges, table, first)] += 1
            peak = -1.0
        if after[job] > found[job] or not opens[job]:
            peak = max(peak, after[job] - slack, 0.0)
        gaps = min(gaps + 1, _USUAL_JOBS)
        recent += (age - recent) / _RECENT_JOBS
        usual += (age - usual) / gaps
    memory[0], memory[1], memory[2], memory[3] = recent, usual, gaps, peak
