"""Waits and depths at each capacity, from a sample of the replayed steps."""

from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Columns, Floats, Ints, ratio
from bufferscope.numerics.compiled import compiled
from bufferscope.reconstruction import steady
from bufferscope.reconstruction.ladder import Ladder, Replayed
from bufferscope.reconstruction.patterns import Pattern
from bufferscope.reconstruction.steady import found_waiting
from bufferscope.reconstruction.trial import ARRIVING, CAME, SERVABLE, SERVING


@dataclass(frozen=True)
class Marks:
    """Steps that are picked in part by their jobs, and how many steps each stands for."""

    steps: Ints
    weights: Floats

    @staticmethod
    def of(traffic: Floats, count: int, random: np.random.Generator) -> "Marks":
        came = traffic[CAME].astype(np.float64)
        chance = came / max(came.sum(), 1e-300) + 0.5 / len(came)
        edges = np.cumsum(chance)
        picks = (np.arange(count) + random.random(count)) / count * edges[-1]
        steps = edges.searchsorted(picks).clip(max=len(came) - 1)
        return Marks(steps, edges[-1] / chance[steps] / count)


@dataclass(frozen=True)
class Looks:
    """Marked steps by capacities."""

    #: The jobs present, and how much time each look stands for.
    depth: Floats
    time: Floats
    #: The wait of a served job, and how many jobs it stands for.
    wait: Floats
    served: Floats

    def figures(self, service: Floats, deadline: float | None) -> Columns:
        """`service` is a service time for each step. `on_time` is of the served jobs."""
        total = self.served.sum(axis=0)
        order = np.argsort(self.wait.T, axis=1)
        passed = np.take_along_axis(self.served.T, order, axis=1).cumsum(axis=1)
        last = (passed < 0.99 * total[:, None]).sum(axis=1).clip(max=len(self.wait) - 1)
        columns = np.arange(len(total))
        in_time = self.wait + service[:, None] <= (deadline or np.inf)
        return {
            "mean_wait": ratio((self.wait * self.served).sum(axis=0), total),
            "p99_wait": np.where(total > 0, self.wait[order[columns, last], columns], np.nan),
            "longest_wait": np.where(self.served > 0, self.wait, 0).max(axis=0),
            "mean_jobs": self.time @ self.depth / self.time.sum(),
            "on_time": ratio((in_time * self.served).sum(axis=0), total),
        }


def looks_at(
    ladder: Ladder,
    traffic: Floats,
    pattern: Pattern,
    replayed: Replayed,
    marks: Marks,
    evicts: bool,
    random: np.random.Generator,
) -> Looks:
    steps, servers = marks.steps, ladder.servers
    ends = np.append(0, ladder.ends)
    rates = traffic[:, steps].astype(np.float64)
    speed = float(traffic[SERVING].sum(dtype=np.float64) / ends[-1])
    places = np.minimum(ladder.places, np.ceil(speed * ladder.timeout))
    timed = np.where(places < ladder.places, places, ladder.places)
    found = _found(
        *(replayed.depth - servers, timed, rates[ARRIVING], rates[SERVING], pattern.clump),
        *(steady.tails(servers, pattern.clump), random.random((len(steps), 2))),
    )
    settled = found != replayed.depth - servers
    came = rates[CAME][:, None]
    admitted = np.where(settled, came * (found < timed), (came - replayed.lost).clip(0))
    # A step's last depth includes its own arrivals, of which a job has about half ahead of it.
    own = np.minimum(came, 1) + ((came - 1).clip(0) - rates[SERVABLE][:, None]).clip(0) / 2
    ahead = np.where(settled, found + 1, found + 1 - np.minimum(own, admitted)).clip(0)
    ahead = np.minimum(ahead, ladder.places) / ladder.pace
    swing = np.sqrt(pattern.service_noise * ahead) * random.normal(size=(len(steps), 1))
    skew = np.minimum(pattern.service_noise, ahead) * (random.normal(size=(len(steps), 1)) ** 2 - 1)
    served = np.append(0, np.cumsum(traffic[SERVING], dtype=np.float64))
    now = ends[steps + 1][:, None]
    turn = served[steps + 1][:, None] + (ahead + swing + skew / 3).clip(0)
    wait = np.interp(turn, served, ends) + (turn - served[-1]).clip(0) / speed - now
    if evicts:
        # The job that starts has behind it all that came since it did.
        arrived = np.append(0, np.cumsum(traffic[ARRIVING], dtype=np.float64))
        since = now - np.interp(arrived[steps + 1][:, None] - found.clip(0), arrived, ends)
        started = np.where(found > 0, rates[SERVABLE][:, None] * ladder.pace, came)
        wait, admitted = since, np.where(settled & (found < timed), came, started)
    wait = np.minimum(np.where(ahead > 0, wait.clip(0), 0), ladder.timeout)
    busy = np.minimum(ratio(rates[ARRIVING], rates[SERVING]), 1)[:, None] * servers
    depth = np.where(settled & (found < 0), np.minimum(busy, servers - 1), found + servers)
    time = (ends[steps + 1] - ends[steps]) * marks.weights
    return Looks(np.nan_to_num(depth), time, wait, admitted * marks.weights[:, None])


@compiled
def _found(
    waiting: Floats,
    places: Floats,
    arriving: Floats,
    serving: Floats,
    clump: float,
    tails: Floats,
    draws: Floats,
) -> Floats:
    found = np.empty_like(waiting)
    for mark in range(len(waiting)):
        for row in range(len(places)):
            found[mark, row] = found_waiting(
                *(waiting[mark, row], places[row], arriving[mark], serving[mark]),
                *(clump, tails, draws[mark, 0], draws[mark, 1]),
            )
    return found
