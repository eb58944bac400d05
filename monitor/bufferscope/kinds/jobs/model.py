"""Tallies a trace of jobs: the observed path, and the shadow queues beside it."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.estimate import Estimate
from bufferscope.core.grid import MOST_PLACES, Grid, count_grid, workload_grid
from bufferscope.core.policy import COUNT, POLICIES
from bufferscope.core.settings import Settings
from bufferscope.core.trace import OUTCOMES
from bufferscope.kinds.jobs.loss_curve import job_estimate
from bufferscope.kinds.jobs.shadow_sets import ShadowSets, path_capacities
from bufferscope.numerics.arrays import Columns, Floats
from bufferscope.numerics.tally import Tally
from bufferscope.path.draws import Draws
from bufferscope.path.durations import read_durations
from bufferscope.path.observed import Followed, ObservedQueue
from bufferscope.path.queue import Queue, needs, tie
from bufferscope.path.sums import path_sums, service_sums
from bufferscope.path.waits import Waits
from bufferscope.path.workload.path import WorkloadPath
from bufferscope.replay.shadows import full_capacities

#: Up to this many losses at the wrong server count are too few to make the window start again.
_FEW_LOSSES = 10


@dataclass
class JobModel:
    settings: Settings
    #: These are made from the first chunk, which shows the servers and the size of a job.
    observed: ObservedQueue | None = None
    grid: Grid | None = None
    replays: ShadowSets | None = None
    workload: WorkloadPath | None = None
    #: The largest limit that would have refused one of the observed jobs.
    highest_need: float = 0.0
    #: Sentences on changes that cut the window short.
    changes: list[str] = field(default_factory=list)

    def services(self, chunk: Columns) -> Floats:
        """The chunk's service times, NaN where unknown. Changes nothing."""
        jobs = read_durations(chunk, self.settings.rate)
        observed = self.observed
        if observed is None:
            observed = self._new_observed()
            observed.servers = observed.count_servers(jobs, self.settings)
        return observed.services(jobs)

    def tally(self, chunk: Columns) -> Tally:
        settings = self.settings
        jobs = read_durations(chunk, settings.rate)
        observed = self.observed = self.observed or self._new_observed()
        restarts = self._take_servers(observed, observed.count_servers(jobs, settings))
        since = observed.path.clock
        followed = observed.follow(jobs, settings)
        grid = self._grid_for(observed, followed)
        deadline = (settings.deadline or math.inf) + tie.py_func(jobs.arrival[-1])  # type: ignore[attr-defined]

        tally = followed.tally | path_sums(followed.jobs, followed.walk, since)
        tally |= self._path_by_capacity(observed, followed, grid, deadline)
        if settings.method in ("auto", "solver"):
            tally |= service_sums(followed.service)
        if settings.method != "relation":
            self.replays = self.replays or ShadowSets.of(settings, observed)
            tally |= self.replays.tally(settings, observed, followed, grid, deadline)
        if "outcome" in chunk:
            outcomes = np.bincount(chunk["outcome"], minlength=len(OUTCOMES))
        else:
            refused = np.count_nonzero(~followed.jobs.admitted)
            outcomes = np.array([len(jobs.arrival) - refused, refused, 0])
        return tally | Tally(counters={"outcomes": outcomes.astype(np.float64)}, restarts=restarts)

    def estimate(self, tally: Tally) -> Estimate:
        assert self.observed is not None
        assert self.grid is not None
        return job_estimate(
            self.settings, self.observed, self.grid, self.workload, tally, self.changes
        )

    def _new_observed(self) -> ObservedQueue:
        settings = self.settings
        # Enough departures to tell every capacity's level, whatever the servers turn out to be.
        stated = [*(settings.capacities or ())[-1:]] if settings.policy == COUNT.name else []
        if (settings.observed_policy or settings.policy) == COUNT.name:
            stated.append(settings.capacity or 0)
        keep = int(max([*stated, MOST_PLACES]))
        draws = (Draws(settings.seed), Draws(settings.seed))
        return ObservedQueue(Queue(keep), Queue(keep), *draws)

    def _take_servers(self, observed: ObservedQueue, servers: int) -> bool:
        """Follow a change in the inferred servers. Returns whether the window must start again."""
        if self.grid is None or servers == observed.servers:
            observed.servers = servers
            return False
        # Until a queue forms, the figures are the same for any server count that is enough.
        matters = self.replays is None or self.replays.most_lost > _FEW_LOSSES
        if matters and self.settings.window is None:
            return False
        if matters:
            self.changes = [
                f"The log went from {observed.servers:,} to {servers:,} servers, "
                "and the estimates began again there."
            ]
        observed.servers = servers
        if self.settings.policy == COUNT.name:
            self.grid = self._count_grid(servers)
        if self.workload is not None:
            self.workload.servers = servers
        if self.replays is not None:
            self.replays.restart(self.settings, servers)
        return matters

    def _count_grid(self, servers: int) -> Grid:
        asked, servers = self.settings.capacities, self.settings.with_servers or servers
        if asked and not (self.settings.servers or self.settings.with_servers):
            # Fewer places than servers idles some, which inferred servers give no reason to ask.
            asked = asked[bisect_left(asked, servers) :] or (servers,)
        return count_grid(servers, asked)

    def _grid_for(self, observed: ObservedQueue, followed: Followed) -> Grid:
        settings, speed = self.settings, observed.work_speed(self.settings.policy)
        if self.grid is None and settings.policy == COUNT.name:
            self.grid = self._count_grid(observed.servers)
        elif self.grid is None:
            unit = observed.unit(settings.policy)
            typical = float(followed.service.mean()) * speed
            self.grid = workload_grid(typical, unit, settings.capacities)
        # The observed limit joins the curve, which is exact while no larger one has refused a job.
        reached = max(self.highest_need, self.replays.shadows.highest_need if self.replays else 0)
        beyond = observed.path.keep + 1 if settings.policy == COUNT.name else math.inf
        if observed.policy == settings.policy and reached <= observed.limit < beyond:
            self.grid = self.grid.including(observed.capacity)
        return self.grid

    def _path_by_capacity(
        self, observed: ObservedQueue, followed: Followed, grid: Grid, deadline: float
    ) -> Tally:
        settings, jobs = self.settings, followed.jobs
        policy, walk = POLICIES[settings.policy], followed.walk
        capacities = path_capacities(settings, grid, observed.servers)
        tally = Tally(least={"limit": _lowest_limit(observed, followed, settings.policy)})
        if policy is COUNT:
            found, highest = walk.found, walk.most_found + 1.0
            if observed.shows != "offered" and observed.policy == COUNT.name:
                # Rounded times can make an admitted job seem to have found the queue full.
                found = np.minimum(found, followed.limits - 1).clip(0).astype(np.int64)
            rows = full_capacities(capacities, found, walk.most_found)
        else:
            highest = float(needs(policy, walk, jobs.arrival, followed.service).max())
            rows = np.zeros(len(jobs.arrival), dtype=np.int64)
            self.workload = self.workload or WorkloadPath(
                settings.policy,
                observed.servers,
                settings.rate,
                settings.deadline,
                settings.distributions,
            )
            stated = settings.capacity is not None and observed.policy == settings.policy
            tally |= self.workload.tally(
                jobs, capacities, observed.capacity if stated else math.inf
            )
        self.highest_need = max(self.highest_need, highest)
        if not jobs.admitted.all():
            rows[~jobs.admitted] = -1
        waits = Waits.of(rows, jobs.wait, jobs.service, deadline)
        return tally | waits.tally("path") | Tally(blocks={"path_admitted": waits.jobs.T})


def _lowest_limit(observed: ObservedQueue, followed: Followed, policy: str) -> float:
    """The capacity up to which the relation can be read from this chunk; -1 for none."""
    lost = followed.jobs.lost
    if observed.policy != policy or followed.tally.total("other_losses") > 0:
        return -1.0 if lost.any() else math.inf
    if isinstance(followed.limits, float) or not lost.any():
        return observed.capacity
    return float(
        np.quantile(followed.limits[lost], 0.25 if observed.tick else 0, method="lower")
    ) * observed.work_speed(policy)
