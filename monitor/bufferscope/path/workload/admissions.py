"""Sums over a chunk's jobs by the workload limit that would let each in.

They are kept by level, in blocks, on one fixed scale; only plain sums are kept for each capacity.
"""

from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Bools, Columns, Floats
from bufferscope.numerics.compiled import compiled
from bufferscope.numerics.histogram import Histogram, bin_of, bin_range
from bufferscope.numerics.tally import Tally, block_shift, block_starts
from bufferscope.path.jobs import ObservedJobs
from bufferscope.path.queue import tie
from bufferscope.path.workload.contrast import pace_sums
from bufferscope.path.workload.falls import Falls
from bufferscope.path.workload.scale import Bins, Scale, Scales

#: Begin the names of a path's entries. Under `wait`, a server whose speed is uneven has a second
#: path: the work present, in seconds at its usual speed.
MAIN, SIZED = "work_", "work_sized_"
#: The rows of the sums by the smallest capacity that lets a job in: jobs, those that were served,
#: their waits and services, the area under their work, those on time, the sizes asked for, the
#: levels asked for, and the jobs that found the server away.
JOBS, SERVED, WAITED, SERVICE, AREA, ON_TIME, SIZE, REACH, FOUND_AWAY = range(9)
#: Shorter waits than this share of the longest are counted as if they had it.
_SHORTEST_WAIT = 2.0**-30
#: On the joint scale, what each job found and what it left; and `Scales.bins`.
_Places = tuple[Bins, Bins, Bins]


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
        jobs = self.jobs
        entries, exits, blocks = self._room(ON_TIME + 1, JOBS + 1, 2)
        by_level = np.zeros((len(self.levels.tops), 4))
        (joint, bins), rises = Scales.of(self.capacities, self.levels), falls.after - falls.found
        places = (joint.place(found, -self.slack), joint.place(falls.after, -self.slack), bins)
        path = (rises, self.levels.place(rises), jobs.admitted, jobs.wait, jobs.service)
        _add_balking(places, path, self._terms, (entries, exits, blocks, by_level))
        entered, exited = map(_trimmed, blocks)
        count, (service, squares) = entered.sum(axis=0), by_level[: entered.shape[1], :2].T
        sums = {
            "entries": _trimmed(entries.T),
            "exits": _trimmed(exits.T),
            "rises": _trimmed(by_level[:, 2:].T),
            # As `pace_sums` of jobs whose work is 1.
            "services": np.array([count, count, service, count, service, squares]),
        }
        return Tally(_named(name, {"entered": entered, "exited": exited}), _named(name, sums))

    def dam(self, falls: Falls, *, unsteady: bool) -> Tally:
        """For a limit on the work present, which lets in any job that finds less."""
        jobs, slack = self.jobs, self.slack * self.speed
        entries, exits, by_block = self._room(FOUND_AWAY + 1, REACH + 1, 3)
        (joint, bins), reach = Scales.of(self.capacities, self.levels), falls.found + jobs.size
        places = (joint.place(falls.found, slack), joint.place(reach, -slack), bins)
        path = (reach, falls.away, jobs.size, jobs.admitted, jobs.lost, jobs.wait, jobs.service)
        _add_dam(places, path, self._terms, (entries, exits, by_block))
        sums = {
            "entries": _trimmed(entries.T),
            "exits": _trimmed(exits.T),
            "spilt": np.array((jobs.size[jobs.lost] - jobs.carried[jobs.lost]).sum()),
        }
        blocks = dict(
            zip(("entered", "exited", "found_away"), map(_trimmed, by_block), strict=True)
        )
        tally = Tally(_named(MAIN, blocks), _named(MAIN, sums))
        if unsteady:
            # The wait no longer follows from the work found, so it is kept by that.
            level = self.levels.place(falls.found, slack)
            served = np.bincount(level[jobs.admitted], minlength=1).astype(np.float64)
            tally |= self.waits("work_level_waits", level) | Tally(sums={"work_served": served})
        return tally

    def paces_by_wait(self, work: Floats) -> Floats:
        jobs, whole = self.jobs, ~self.jobs.lost
        bins = self.levels.place(jobs.wait[whole] * self.speed)
        return pace_sums(bins, work[whole], jobs.service[whole])

    def waits(self, name: str, rows: Bins | None = None) -> Tally:
        jobs = self.jobs
        waits = jobs.wait if jobs.admitted.all() else jobs.wait * jobs.admitted
        longest = float(waits.max())
        if not longest > self.slack:
            return Tally()
        first, bins = bin_range(longest * _SHORTEST_WAIT, longest)
        counts = np.zeros((1 if rows is None else rows[waits > self.slack].max() + 1, bins))
        _count_waits(
            waits, np.empty(0, np.uint32) if rows is None else rows, self.slack, first, counts
        )
        unused = int(counts.any(axis=0).argmax())
        return Tally(histograms={name: Histogram(first + unused, counts[:, unused:].copy())})

    @property
    def _terms(self) -> tuple[float, float, int]:
        return self.slack, self.deadline + self.slack, block_shift(len(self.jobs.arrival))

    def _room(self, entries: int, exits: int, by_block: int) -> tuple[Floats, Floats, Floats]:
        """For so many sums by capacity of each kind, and counts by block and level."""
        capacities, blocks = len(self.capacities.tops), len(block_starts(len(self.jobs.arrival)))
        counts = np.zeros((by_block, blocks, len(self.levels.tops)))
        return np.zeros((capacities, entries)), np.zeros((capacities, exits)), counts


def _trimmed(sums: Floats) -> Floats:
    """Up to the last bin that is used, and at least one."""
    used = np.flatnonzero(sums.any(axis=0))
    return sums[:, : used[-1] + 1 if len(used) else 1].copy()


def _named(prefix: str, entries: Columns) -> Columns:
    return {prefix + name: values for name, values in entries.items()}


@compiled
def _add_balking(
    places: _Places,
    path: tuple[Floats, Bins, Bools, Floats, Floats],
    terms: tuple[float, float, int],
    sums: tuple[Floats, Floats, Floats, Floats],
) -> None:
    """`by_level` gets the services and their squares, then the rises' number and sum."""
    (found, left, bins), (rises, heights, admitted, waits, services) = places, path
    (slack, latest, shift), (entries, exits, blocks, by_level) = terms, sums
    for job in range(len(waits)):
        if not admitted[job]:
            continue
        wait, service, block = waits[job], services[job], np.uint64(job >> shift)
        first, last = found[job], max(left[job], found[job])
        row, level = bins[first, 0], bins[first, 1]
        exit_row, exit_level = bins[last, 0], bins[last, 1]
        rise, height, rose = rises[job], heights[job], rises[job] > slack
        entries[row, JOBS] += 1
        entries[row, WAITED] += wait
        entries[row, SERVICE] += service
        entries[row, AREA] += service * (wait + service / 2)
        entries[row, ON_TIME] += wait + service <= latest
        exits[exit_row, JOBS] += 1
        blocks[0, block, level] += 1
        blocks[1, block, exit_level] += 1
        by_level[level, 0] += service
        by_level[level, 1] += service * service
        by_level[height, 2] += rose
        by_level[height, 3] += rose * rise


@compiled
def _add_dam(
    places: _Places,
    path: tuple[Floats, Bools, Floats, Bools, Bools, Floats, Floats],
    terms: tuple[float, float, int],
    sums: tuple[Floats, Floats, Floats],
) -> None:
    (found, left, bins), (reaches, away, sizes, admitted, lost, waits, services) = places, path
    (_, latest, shift), (entries, exits, blocks) = terms, sums
    for job in range(len(waits)):
        reach, block = reaches[job], np.uint64(job >> shift)
        first, last = found[job], max(left[job], found[job])
        row, level = bins[first, 0], bins[first, 1]
        exit_row, exit_level = bins[last, 0], bins[last, 1]
        entries[row, JOBS] += 1
        entries[row, SERVED] += admitted[job]
        entries[row, WAITED] += waits[job] * admitted[job]
        entries[row, SIZE] += sizes[job]
        entries[row, REACH] += reach
        blocks[0, block, level] += 1
        if away[job]:
            entries[row, FOUND_AWAY] += 1
            blocks[2, block, level] += 1
        if not lost[job]:
            exits[exit_row, JOBS] += 1
            exits[exit_row, ON_TIME] += waits[job] + services[job] <= latest
            exits[exit_row, REACH] += reach
            blocks[1, block, exit_level] += 1


@compiled
def _count_waits(waits: Floats, rows: Bins, slack: float, first: int, counts: Floats) -> None:
    """`rows` is empty if there is one."""
    for job in range(len(waits)):
        row = min(rows[job], len(counts) - 1) if len(rows) else 0
        counts[np.uint64(row), np.uint64(max(bin_of(waits[job]) - first, 0))] += waits[job] > slack
