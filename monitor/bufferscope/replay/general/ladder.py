"""A shadow queue for each of some limits, each run by the event loop."""

import math
from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.behaviour import Behaviour
from bufferscope.core.fitted import SHARES, Demand, Fitted
from bufferscope.core.grid import MAX_LEVELS
from bufferscope.core.settings import WHEN_FULL
from bufferscope.numerics.arrays import Floats, Ints, no_floats
from bufferscope.numerics.histogram import BINS_PER_DOUBLING, bin_range
from bufferscope.numerics.tally import block_shift
from bufferscope.replay.general.containers import NOBODY
from bufferscope.replay.general.loop import run_shadow
from bufferscope.replay.general.records import (
    COLUMNS,
    ENTRY,
    JOB,
    QUEUE,
    Counted,
    Given,
    Records,
    Store,
)

#: Waits are told apart from this part of a typical job's time, over this many doublings.
_SHORTEST_WAIT, _DOUBLINGS = 2.0**-10, 36
_WORDS = JOB.itemsize // 8


@dataclass(frozen=True)
class Replayed:
    """What happened in each shadow (the first axis), as `Counted` has it."""

    blocks: Floats
    classes: Floats
    waits: Ints
    first_bin: int
    levels: Floats
    refused_keys: Ints
    #: Job-seconds of presence, and the seconds that the shadow ran for.
    presence: Floats
    duration: Floats
    #: Server-seconds, whether busy or not.
    staffed: Floats


@dataclass(frozen=True)
class Asked:
    """What a replay is told besides the queue and its jobs."""

    #: The seconds that a typical job takes, which sets the range of the waits' histogram.
    typical: float
    seed: int = 0
    deadline: float = math.inf
    distributions: bool = False


@dataclass
class Ladder:
    """The limits rise from each shadow to the next. NaN places are the observed, job by job."""

    places: Floats
    timeouts: Floats
    #: Each shadow's entries, as whole numbers that a checkpoint can hold. Equal ones are shared.
    states: list[Ints] = field(default_factory=list)
    #: The last arrival, the servers then, and the requests so far.
    clock: float = 0.0
    servers: float | None = None
    requests: int = 0

    def replay(
        self, queue: Behaviour, fitted: Fitted, demand: Demand | None, asked: Asked
    ) -> Replayed:
        """Run to the last arrival of `demand`. With none, run until every job has left."""
        draining = demand is None
        demand = demand or Demand(no_floats(), no_floats())
        states = self.states or [np.empty((0, _WORDS), dtype=np.int64)] * len(self.places)
        most_servers = int(max(queue.servers, *queue.server_range, demand.servers.max(initial=0)))
        rules = self._rules(queue, fitted, demand, asked, draining, most_servers)
        given = _given(fitted, demand, self.requests)
        keys = len(np.unique(given.offered["key"])) if queue.keyed else 1
        timers = most_servers * (keys + 1) if queue.batch_interval else 0
        room = len(given.offered) + max(map(len, states)) + timers + 1
        store, after = _store(room, int(rules["ranks"][0]), most_servers), np.empty(room, JOB)
        result = _nothing(len(states), len(given.offered), queue, rules, asked)
        outputs = result.blocks, result.classes, result.waits, result.levels, result.refused_keys
        self.states, run = [], rules
        for row, before in enumerate(states):
            if row and self._repeats(row, run) and np.array_equal(before, states[row - 1]):
                for each in (*outputs, result.presence, result.duration):
                    each[row] = each[row - 1]
                self.states.append(self.states[-1])
                continue
            run = rules.copy()
            run["places"], run["timeout"], run["unused"] = (
                self.places[row],
                self.timeouts[row],
                room,
            )
            run["own_limits"] = np.isnan(self.places[row])
            entries = np.ascontiguousarray(before).view(JOB).ravel()
            counted = Counted(*(each[row] for each in outputs))
            count = run_shadow(run, store, given, counted, entries, after)
            self.states.append(after[:count].copy().view(np.int64).reshape(count, _WORDS))
            # A closed loop's clock is its last entry.
            began = entries["time"][-1] if queue.clients and len(entries) else self.clock
            result.presence[row], result.duration[row] = run["presence"][0], run["clock"][0] - began
        since, self.clock = self.clock, float(demand.arrival.max(initial=self.clock))
        spans = np.diff(demand.changes.clip(since, self.clock), prepend=since, append=self.clock)
        result.staffed[:] = spans @ np.append(rules["first_servers"], demand.servers)
        self.servers = float(demand.servers[-1]) if len(demand.servers) else self.servers
        self.requests += len(demand.arrival)
        return result

    def _repeats(self, row: int, run: Records) -> bool:
        """Whether the last shadow that ran never met a limit that is higher in this one."""
        same_places = self.places[row] == self.places[row - 1]
        same_timeout = self.timeouts[row] == self.timeouts[row - 1]
        return bool(
            (same_places or not run["fulls"][0]) and (same_timeout or not run["expiries"][0])
        )

    def _rules(
        self,
        queue: Behaviour,
        fitted: Fitted,
        demand: Demand,
        asked: Asked,
        draining: bool,
        most_servers: int,
    ) -> Records:
        timer, clients = queue.batch_timer or "", queue.clients or queue.producers or 0
        horizon = math.inf if draining or clients else demand.arrival.max(initial=self.clock)
        # A pause that the trace ends in must end too, or its jobs would never leave.
        unchanged = self.servers is None or (draining and not self.servers)
        values = {
            "interval": queue.batch_interval or 0.0,
            "batch_fixed": fitted.batch_time[0],
            "batch_each": fitted.batch_time[1],
            "deadline": asked.deadline,
            "since": self.clock,
            "horizon": horizon,
            "first_servers": queue.servers if unchanged else self.servers,
            "timed_servers": most_servers,
            "in_service_limit": queue.in_service,
            "batch_size": queue.batch_size or 1,
            "ranks": max(fitted.ranks, default=0) + 1,
            "clients": clients,
            "seed": asked.seed,
            "first_bin": bin_range(asked.typical * _SHORTEST_WAIT, 0)[0],
            "limits_waiting": queue.limits_waiting,
            "lifo": queue.order == "lifo",
            "when_full": WHEN_FULL.index(queue.when_full),
            "timer_from_start": timer.endswith("after_start"),
            "ticks": timer.startswith("ticks") and bool(queue.batch_interval),
            "lingers": timer == "linger",
            "follows": fitted.stretch_follows,
            "released_on_entry": bool(queue.producers) and not queue.clients,
            "keyed": queue.keyed,
            "draining": draining,
        }
        rules = np.zeros(1, QUEUE)
        for name, value in values.items():
            rules[name] = value
        return rules


def by_key(demand: Demand) -> Ints:
    """The order in which the loop takes the jobs."""
    if demand.key is not None:
        return np.argsort(demand.key, kind="stable")
    if demand.think is not None:
        return np.argsort(demand.arrival - demand.think, kind="stable")
    return np.arange(len(demand.arrival))


def _given(fitted: Fitted, demand: Demand, first_number: int) -> Given:
    count = len(demand.arrival)
    offered = np.zeros(count, JOB)
    offered["arrival"], offered["work"] = demand.arrival, demand.work
    offered["patience"] = offered["places"] = np.inf
    offered["number"], offered["spot"] = first_number + np.arange(count), NOBODY
    offered["block"] = np.arange(count) >> block_shift(count)
    for name in ("patience", "think", "after_loss", "kind", "key", "places"):
        if (values := getattr(demand, name)) is not None:
            offered["time" if name == "think" else name] = values
    if fitted.ranks:
        offered["rank"] = np.array(fitted.ranks)[offered["kind"]]
    patience = np.full(1, np.inf)
    if len(fitted.hazard):
        patience = np.interp(-np.log(SHARES), fitted.hazard, fitted.waits, right=np.inf)
    tables = (demand.changes, demand.servers, fitted.stretch, patience, fitted.retry_chances)
    # Each other layout of an array would be compiled anew.
    arrays = (np.array(each, np.float64) for each in (*tables, fitted.backoffs, fitted.thinks))
    return Given(offered[by_key(demand)], *map(np.ascontiguousarray, arrays))


def _store(room: int, ranks: int, servers: int) -> Store:
    return Store(
        np.empty(room, JOB),
        np.arange(room, dtype=np.int32)[::-1].copy(),
        np.full((ranks + 1, 2), NOBODY, dtype=np.int32),
        np.empty(room, ENTRY),
        np.empty(room, ENTRY),
        np.empty(room + servers),
    )


def _nothing(rows: int, jobs: int, queue: Behaviour, rules: Records, asked: Asked) -> Replayed:
    blocks, classes = (max(jobs - 1, 0) >> block_shift(jobs)) + 1, max(len(queue.classes), 1)
    return Replayed(
        np.zeros((rows, blocks, COLUMNS)),
        np.zeros((rows, classes, COLUMNS)),
        np.zeros((rows, classes, 1 + _DOUBLINGS * BINS_PER_DOUBLING), dtype=np.int32),
        int(rules["first_bin"][0]),
        np.zeros((rows, (MAX_LEVELS + 1) * (asked.distributions and not queue.keyed))),
        np.zeros((rows, jobs * queue.keyed), dtype=np.int32),
        *np.zeros((3, rows)),
    )
