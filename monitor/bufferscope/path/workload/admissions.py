"""Sums over a chunk's jobs by the workload limit that would let each in.

They are kept by level, in blocks, on one fixed scale; only plain sums are kept for each capacity.
"""

from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Bools, Columns, Floats, Ints
from bufferscope.numerics.histogram import Histogram, bins_of
from bufferscope.numerics.tally import Tally, block_shift
from bufferscope.path.jobs import ObservedJobs
from bufferscope.path.queue import tie
from bufferscope.path.workload.contrast import pace_sums
from bufferscope.path.workload.falls import Falls
from bufferscope.path.workload.scale import Scale

#: Begin the names of a path's entries. Under `wait`, a server whose speed is uneven has a second
#: path: the work present, in seconds at its usual speed.
MAIN, SIZED = "work_", "work_sized_"
#: The rows of the sums by the smallest capacity that lets a job in: jobs, those that were served,
#: their waits and services, the area under their work, those on time, the sizes asked for, the
#: levels asked for, and the jobs that found the server away.
JOBS, SERVED, WAITED, SERVICE, AREA, ON_TIME, SIZE, REACH, FOUND_AWAY = range(9)
#: Shorter waits than this share of the longest are counted as if they had it.
_SHORTEST_WAIT = 2.0**-30


@dataclass(frozen=True)
class Admissions:
    jobs: ObservedJobs
    levels: Scale
    capacities: Scale
    speed: float
    deadline: float

    @property
    def slack(self) -> float:
        return float(tie.py_func(self.jobs.arrival[-1]))  # type: ignore[attr-defined]

    def balking(self, name: str, falls: Falls, found: Floats) -> Tally:
        """For a limit on the level that a job finds."""
        jobs, taken = self.jobs, _among(self.jobs.admitted)
        found, after = (found - self.slack).clip(0), (falls.after - self.slack).clip(0)
        after = np.maximum(after, found)
        level, rise = self.levels.place(found), falls.after - falls.found
        rises = rise[_among(jobs.admitted & (rise > self.slack))]
        rise_bins, service = self.levels.place(rises), jobs.service[taken]
        wait = jobs.wait[taken]
        columns = {
            JOBS: None,
            WAITED: wait,
            SERVICE: service,
            AREA: service * (wait + service / 2),
            ON_TIME: self._on_time(taken),
        }
        sums = {
            "entries": self._by_capacity(found[taken], columns),
            "exits": self._by_capacity(after[taken], {JOBS: None}),
            "rises": np.array([np.bincount(rise_bins, w, 1) for w in (None, rises)], dtype=float),
            "services": pace_sums(level[taken], np.ones(len(service)), service),
        }
        blocks = {
            "entered": self._by_block(level, taken),
            "exited": self._by_block(self.levels.place(after), taken),
        }
        return Tally(_named(name, blocks), _named(name, sums))

    def dam(self, falls: Falls, *, unsteady: bool) -> Tally:
        """For a limit on the work present, which lets in any job that finds less."""
        jobs, whole, slack = self.jobs, _among(~self.jobs.lost), self.slack * self.speed
        reach = falls.found + jobs.size
        found = falls.found + slack
        after = np.maximum(reach - slack, found)
        entries = {
            JOBS: None,
            SERVED: jobs.admitted,
            WAITED: jobs.wait * jobs.admitted,
            SIZE: jobs.size,
            REACH: reach,
            FOUND_AWAY: falls.away,
        }
        exits = {JOBS: None, ON_TIME: self._on_time(whole), REACH: reach[whole]}
        level = self.levels.place(found)
        sums = {
            "entries": self._by_capacity(found, entries),
            "exits": self._by_capacity(after[whole], exits),
            "spilt": np.array((jobs.size - jobs.carried)[jobs.lost].sum()),
        }
        blocks = {
            "entered": self._by_block(level, slice(None)),
            "exited": self._by_block(self.levels.place(after), whole),
            "found_away": self._by_block(level, falls.away),
        }
        tally = Tally(_named(MAIN, blocks), _named(MAIN, sums))
        if unsteady:
            # The wait no longer follows from the work found, so it is kept by that.
            served = np.bincount(level[jobs.admitted], minlength=1).astype(np.float64)
            tally |= self.waits("work_level_waits", level) | Tally(sums={"work_served": served})
        return tally

    def paces_by_wait(self, work: Floats) -> Floats:
        jobs, whole = self.jobs, ~self.jobs.lost
        bins = self.levels.place(jobs.wait[whole] * self.speed)
        return pace_sums(bins, work[whole], jobs.service[whole])

    def waits(self, name: str, rows: Ints | None = None) -> Tally:
        waited = self.jobs.admitted & (self.jobs.wait > self.slack)
        waits = self.jobs.wait[waited]
        if not len(waits):
            return Tally()
        bins = bins_of(np.maximum(waits, waits.max() * _SHORTEST_WAIT))
        first = int(bins.min())
        width = int(bins.max()) - first + 1
        cells = bins - first if rows is None else bins - first + rows[waited] * width
        counts = np.bincount(cells, minlength=(cells.max() // width + 1) * width)
        return Tally(histograms={name: Histogram(first, counts.reshape(-1, width))})

    def _on_time(self, among: Bools | slice) -> Bools:
        return (self.jobs.wait + self.jobs.service <= self.deadline + self.slack)[among]

    def _by_capacity(self, needs: Floats, columns: dict[int, Floats | Bools | None]) -> Floats:
        rows = self.capacities.place(needs)
        sums = np.zeros((max(columns) + 1, rows.max(initial=0) + 1))
        for row, weights in columns.items():
            if weights is None or weights.any():
                sums[row] = np.bincount(rows, weights, 1)
        return sums

    def _by_block(self, bins: Ints, among: Bools | slice) -> Floats:
        shift = block_shift(len(bins))
        blocks = np.arange(len(bins)) >> shift
        count = int(blocks[-1]) + 1
        bins, blocks = bins[among], blocks[among]
        width = int(bins.max(initial=0)) + 1
        cells = np.bincount(blocks * width + bins, minlength=count * width)
        return cells.reshape(count, width).astype(np.float64)


def _among(chosen: Bools) -> Bools | slice:
    """An index that copies nothing where every job is chosen."""
    return slice(None) if chosen.all() else chosen


def _named(prefix: str, entries: Columns) -> Columns:
    return {prefix + name: values for name, values in entries.items()}
