"""Kinds of traffic, and what a scraper would see of a plain queue under them."""

import math
from dataclasses import dataclass, field

import numpy as np

from tests.monitor.event_queue import Simulation, truth
from tests.monitor.plain import plain_queue

#: The columns that three kinds of system export.
DEPTH = ("depth", "offered", "dropped")
ENVOY = ("waiting", "busy", "started", "dropped")
WAITING = ("waiting", "completed", "dropped")


@dataclass
class Traffic:
    arrival: np.ndarray
    service: np.ndarray
    servers: int
    #: The start and the end of each time in which all servers stand still.
    stalls: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    runs: dict = field(default_factory=dict)

    def run(self, capacity):
        """Each job's start and end, and whether it was lost."""
        if capacity not in self.runs:
            edges = np.concatenate([[0], self.stalls.ravel(), [1e9]])
            # On a clock that stops in a stall, it is a plain queue.
            worked = np.append(0, np.cumsum(np.diff(edges) * np.resize([1, 1e-6], len(edges) - 1)))
            arrival = np.interp(self.arrival, edges, worked)
            waits, given, lost = plain_queue(arrival, self.service, self.servers, "count", capacity)
            start, end = (np.interp(arrival + waits + more, worked, edges) for more in (0, given))
            self.runs[capacity] = np.maximum(start, self.arrival), end, lost
        return self.runs[capacity]

    def loss(self, capacity):
        return self.run(capacity)[2].mean()

    def waits(self, capacity):
        start, _, lost = self.run(capacity)
        return (start - self.arrival)[~lost]

    def scraped(self, capacity=math.inf, columns=ENVOY, every=15.0):
        return scraped(self.arrival, *self.run(capacity), columns, every)


def scraped(arrival, start, end, lost, columns, every, timed_out=None):
    """A job that was refused has no end. One that was evicted or timed out has no start."""
    time = np.arange(0, arrival[-1] + every, every)

    def count(moments, weights=None):
        order = np.argsort(moments)
        weights = np.ones(len(moments)) if weights is None else weights
        return np.append(0, np.cumsum(weights[order]))[moments[order].searchsorted(time, "right")]

    left = np.where(np.isnan(end), arrival, end)
    late = np.zeros(len(lost), dtype=bool) if timed_out is None else timed_out
    each = {
        "offered": count(arrival),
        "started": count(start[~lost]),
        "completed": count(end[~lost]),
        "dropped": count(left[lost & ~late]),
        "timed_out": count(left[late]),
        "wait_sum": count(start[~lost], (start - arrival)[~lost]),
        "service_sum": count(end[~lost], (end - start)[~lost]),
        "duration_sum": count(end[~lost], (end - arrival)[~lost]),
    }
    each |= {"wait_count": each["started"], "busy": each["started"] - each["completed"]}
    each |= dict.fromkeys(("service_count", "duration_count"), each["completed"])
    each["waiting"] = each["offered"] - each["started"] - each["dropped"] - each["timed_out"]
    each["depth"] = each["waiting"] + each["busy"]
    return {"time": time} | {name: each[name] for name in columns}


def services(random, jobs, mean, spread=1.0):
    """`spread` is the deviation over the mean. They are exponential at 1, and else lognormal."""
    if spread == 1:
        return random.exponential(mean, jobs)
    variance = math.log1p(spread**2)
    return mean * random.lognormal(-variance / 2, math.sqrt(variance), jobs)


def at_loads(random, edges, loads, speed=40.0, servers=4, spread=1.0):
    """Poisson arrivals whose load changes at these times."""
    expected = np.append(0, np.cumsum(np.diff(edges) * loads * speed))
    moments = np.sort(random.uniform(0, expected[-1], random.poisson(expected[-1])))
    service = services(random, len(moments), servers / speed, spread)
    return Traffic(np.interp(moments, expected, edges), service, servers)


def steady(seed, load, seconds=3600, **queue):
    return at_loads(np.random.default_rng(seed), [0, seconds], np.array([load]), **queue)


def spells(random, lasting, apart, seconds):
    """Edges of quiet times and spells in turn. `lasting` is a mean, or the least and the most."""
    count = int(2 * seconds / (apart + np.mean(lasting))) + 20
    spell = (
        random.uniform(*lasting, count) if np.ndim(lasting) else random.exponential(lasting, count)
    )
    edges = np.cumsum(np.column_stack([random.exponential(apart, count), spell]))
    return np.concatenate([[0], edges[edges < seconds], [seconds]])


def bursts(seed, lasting, apart, loads=(0.5, 1.8), seconds=3600, **queue):
    random = np.random.default_rng(seed)
    edges = spells(random, lasting, apart, seconds)
    return at_loads(random, edges, np.resize(loads, len(edges) - 1), **queue)


def regular(seed, lasting, period, loads=(0.4, 3.0), seconds=3600, **queue):
    """A burst in each period, so that all intervals may count about the same."""
    edges = (np.arange(0, seconds, period)[:, None] + [0, period - lasting]).ravel()
    return at_loads(np.random.default_rng(seed), edges, np.resize(loads, len(edges) - 1), **queue)


def stalling(seed, lasting, apart, load=0.5, seconds=3600, **queue):
    traffic = steady(seed, load, seconds, **queue)
    edges = spells(np.random.default_rng([seed, 1]), lasting, apart, seconds)[1:-1]
    traffic.stalls = edges[: len(edges) // 2 * 2].reshape(-1, 2)
    return traffic


def waves(seed, period, loads=(0.3, 1.15), seconds=3600, **queue):
    edges = np.linspace(0, seconds, 4000)
    share = (1 - np.cos(2 * np.pi * edges[1:] / period)) / 2
    return at_loads(np.random.default_rng(seed), edges, loads[0] + np.ptp(loads) * share, **queue)


def clumps(seed, size, load=0.6, seconds=3600, speed=40.0, servers=4):
    """Jobs that come all at once, in groups of a geometric size."""
    random = np.random.default_rng(seed)
    moments = np.sort(random.uniform(0, seconds, int(seconds * speed * load / size)))
    arrival = moments.repeat(random.geometric(1 / size, len(moments)))
    return Traffic(arrival, services(random, len(arrival), servers / speed), servers)


def simulated(traffic, rules, columns=ENVOY, every=15.0):
    """The scrapes of a queue that is not plain."""
    run = Simulation({"arrival": traffic.arrival, "service": traffic.service}, rules)
    arrival, start, end, outcome = map(run.column, ("arrival", "start", "end", "outcome"))
    return scraped(arrival, start, end, outcome != "served", columns, every, outcome == "timed_out")


def true_figures(traffic, rules, **changes):
    return truth({"arrival": traffic.arrival, "service": traffic.service}, rules, **changes)


def codes(result):
    return {each.code: each.reason for each in result.audit.findings}
