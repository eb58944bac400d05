"""The arrival rate and the server's speed as functions of the workload, and whether they vary.

Time, work and arrivals at a level give both: Brill, "Level Crossing Methods in Stochastic
Models", §1.5. Bursts and regular traffic also make the rate seem to depend on the level, but only
a true dependence leaves nothing for the arrivals' own past to explain.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bufferscope.numerics.agreement import NOISE, TOLERANCE
from bufferscope.numerics.arrays import Floats, padded, ratio
from bufferscope.numerics.tally import Tally
from bufferscope.path.workload import falls, occupation
from bufferscope.path.workload.admissions import MAIN, SIZED
from bufferscope.path.workload.contrast import (
    BEYOND_CHANCE,
    grouped,
    pace_follows_bins,
    pace_varies,
    pairs,
)
from bufferscope.path.workload.path import WorkloadPath

#: Near full load, a rate that moves this much already moves the loss by a tenth.
_LEAST_FEEDBACK = 0.05
#: A rate is taken over enough neighbouring bins to rest on this many arrivals or crossings.
_POOLED = 400
#: Pauses between jobs matter once their squares are this share of the services' squares.
_LEAST_PAUSES = 0.05


@dataclass(frozen=True)
class Steps:
    """A function of the workload with one value a bin, and the last value from there on."""

    edges: Floats
    values: Floats

    def __call__(self, levels: Floats) -> Floats:
        return np.asarray(self.values[np.searchsorted(self.edges[:-1], levels)])


@dataclass(frozen=True)
class Rates:
    """The observed path by level. Bin 0 is the level 0, and bin j ends at `edges[j]`."""

    #: Begins the names of this path's entries in the tally.
    name: str
    edges: Floats
    rows: Floats
    #: How far the level falls in one tick of the trace's clock.
    grain: float
    #: The speed follows the work present; or else each job's own wait sets it for that job.
    speed_varies: bool
    speed_set: bool
    #: The server is late to begin a busy period; it also stops between jobs.
    away: bool
    pauses: bool
    #: Jobs come sooner after large ones, which bursts from outside have no reason to do.
    provoked: bool

    @staticmethod
    def of(tally: Tally, path: WorkloadPath) -> "Rates":
        by_work, by_wait = tally.total("work_paces"), tally.total("work_paces_by_wait")
        speed_set = pace_varies(by_wait, TOLERANCE) and pace_follows_bins(by_wait)
        speed_varies = path.servers == 1 and not speed_set and pace_varies(by_work, TOLERANCE)
        name = SIZED if speed_varies and not path.rule.limits_work else MAIN
        rows = tally.total(f"{name}occupation")
        rows = padded(rows, max(rows.shape[1], 2))
        starts = tally.total("work_starts")
        service = tally.total("demand") / tally.records
        away = starts[falls.DELAYED] >= 10 and (
            starts[falls.DELAY] > TOLERANCE * service * starts[falls.UNQUEUED]
        )
        squares = starts[falls.HANDOVER_SQUARES]
        # Rounded times make as many starts early as late, and those cancel.
        pauses = starts[falls.HANDOVER] > NOISE * np.sqrt(squares) and (
            squares > _LEAST_PAUSES * tally.total("demand_squares")
        )
        edges = path.scale.edges[: rows.shape[1]]
        provocation, variance = tally.total("work_provocation")
        provoked = provocation > BEYOND_CHANCE * np.sqrt(variance)
        flags = map(bool, (speed_varies, speed_set, away, pauses, provoked))
        return Rates(name, edges, rows, path.tick * path.unit_speed, *flags)

    @cached_property
    def time(self) -> Floats:
        return np.asarray(self.rows[occupation.TIME].sum(axis=0))

    @cached_property
    def arrivals(self) -> Floats:
        return np.asarray(self.rows[occupation.ARRIVALS].sum(axis=0))

    @property
    def work(self) -> Floats:
        return np.asarray(self.rows[occupation.WORK])

    @property
    def time_away(self) -> Floats:
        return np.asarray(self.rows[occupation.AWAY_TIME])

    @cached_property
    def time_working(self) -> Floats:
        working = (self.time - self.time_away - self.rows[occupation.PAUSED_TIME]).clip(0)
        return np.append(0.0, working[1:])

    @cached_property
    def crossings(self) -> Floats:
        """How many times the path fell through each bin."""
        return np.append(0.0, self.work[1:] / np.diff(self.edges))

    @cached_property
    def mean_rate(self) -> float:
        return float(ratio(self.arrivals.sum(), self.time.sum()))

    @cached_property
    def arrival_rate(self) -> Steps:
        # Where jobs stay away, the time without them is the evidence.
        evidence = np.maximum(self.arrivals, self.time * self.mean_rate / 4)
        return Steps(self.edges, _pooled(self.arrivals, self.time, evidence))

    @cached_property
    def speed(self) -> Steps:
        speeds = _pooled(self.work[1:], self.time_working[1:], 20 * self.crossings[1:])
        return Steps(self.edges, np.append(speeds[0], speeds))

    @cached_property
    def rate_steps(self) -> Floats:
        """The clear log ratios of the arrival rate at a higher group of levels to a lower."""
        widths = np.diff(self.edges, prepend=-np.inf)
        count, time, width = grouped(np.array([self.arrivals, self.time, widths]), self.time)
        low, high = pairs(len(count))
        both, share = count[low] + count[high], ratio(time[high], time[low] + time[high])
        variance = both * share * (1 - share)
        clear = (variance >= 5) & ((count[high] - both * share) ** 2 > BEYOND_CHANCE**2 * variance)
        logs = np.log(ratio(count + 0.5, time))
        steps = logs[high] - logs[low]
        # Rounded arrivals find only some levels, and a narrow group may hold one more or none.
        clear &= np.minimum(width[low], width[high]) >= 2 * self.grain
        typical = ratio((self.time * self.edges).sum(), self.time[1:].sum())
        least = np.log1p(_LEAST_FEEDBACK) + 3 * ratio(self.grain, typical)
        return np.asarray(steps[clear & (np.abs(steps) > least)])

    @cached_property
    def arrivals_vary(self) -> bool:
        """Whether the arrival rate depends on the workload, and on nothing else that shows."""
        steps = self.rate_steps
        if not len(steps):
            return False
        size = np.abs(steps).max()
        hurried, quiet = (self._effect(past) for past in (occupation.HURRIED, occupation.QUIET))
        if steps.max() < 0:
            # Bursts cannot make the rate fall, so only regular gaps are left to rule out.
            return bool(quiet[0] < max(NOISE * quiet[1], min(size / 4, TOLERANCE)))
        # Bursts make it rise, so the past must be shown to matter far less than the level.
        most = size / (4 if self.provoked else 20)
        return all(
            abs(effect) < max(NOISE * error, 0.01) and abs(effect) + NOISE * error < most
            for effect, error in (hurried, quiet)
        )

    @property
    def bursty(self) -> bool:
        """Whether, level by level, jobs come clearly faster soon after others."""
        hurried, quiet = (self._effect(past) for past in (occupation.HURRIED, occupation.QUIET))
        return max(hurried[0] - NOISE * hurried[1], -quiet[0] - NOISE * quiet[1]) > TOLERANCE

    def _effect(self, past: int) -> tuple[float, float]:
        """The log ratio of the rate after one kind of past to the rest, level by level.

        It comes with its standard error, as in a stratified log-rank test.
        """
        kinds = [kind for kind in range(4) if kind & past]
        share = np.nan_to_num(ratio(self.rows[occupation.TIME][kinds].sum(axis=0), self.time))
        seen = self.rows[occupation.ARRIVALS][kinds].sum(axis=0)
        variance = max(float((self.arrivals * share * (1 - share)).sum()), 1e-9)
        surplus = float((seen - self.arrivals * share)[self.time > 0].sum())
        return surplus / variance, variance**-0.5

    def below(self, values: Floats, levels: Floats) -> Floats:
        """The sum of `values`, which are by bin, up to and at each level."""
        return np.asarray(np.interp(levels, self.edges, np.cumsum(values)))


def _pooled(above: Floats, below: Floats, evidence: Floats) -> Floats:
    """`above / below` for each bin, over runs of bins that hold enough evidence each."""
    groups, group, held = np.zeros(len(above), dtype=np.int64), 0, 0.0
    remaining = np.cumsum(evidence[::-1])[::-1]
    for index, amount in enumerate(evidence):
        if min(held, remaining[index]) >= _POOLED:
            group, held = group + 1, 0.0
        groups[index], held = group, held + amount
    return ratio(np.bincount(groups, above), np.bincount(groups, below))[groups]
