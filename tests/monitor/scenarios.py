"""Bursty queues with each behaviour, and with mixtures of them, for the plain event simulator."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tests.monitor.event_queue import Rules, Simulation
from tests.monitor.plain import estimate, modulated

#: Four servers of 50 ms jobs, at loads that swing between 0.4 and 1.4 every few seconds.
SERVERS, SERVICE = 4, 0.05
CLASSES = np.array(["gold", "silver", "bronze"])
_TRUTHS = {}


def bursty(count, seed, speed=1.0):
    trace = modulated(count, seed, loads=(0.4, 1.4), stays=(200.0, 100.0))
    rng = np.random.default_rng([seed, 5])
    return {
        "arrival": trace["arrival"] * SERVICE / SERVERS / speed,
        "service": trace["service"] * SERVICE,
        "class": rng.choice(3, count, p=[0.2, 0.3, 0.5]),
        "key": rng.zipf(1.3, count) % 500,
    }


def weibull_patience(rng):
    return 0.9 * rng.weibull(1.5)


def doubling(rng, attempt):
    return 0.4 * 2**attempt * rng.uniform(0.5, 1.5)


def thinking(rng, now):
    return rng.exponential(0.3 if now % 8 < 3 else 1.2)


def contention(running):
    return 1 + 0.25 * (running - 1)


def autoscaling(seed, until):
    rng = np.random.default_rng([seed, 6])
    times = np.cumsum(rng.uniform(10, 40, int(until / 10)))
    return tuple(zip(times.tolist(), rng.integers(3, 7, len(times)).tolist(), strict=True))


def pausing(seed, until):
    rng = np.random.default_rng([seed, 7])
    times = np.cumsum(rng.uniform(4, 12, int(until / 4)))
    pauses = zip(times.tolist(), rng.uniform(0.2, 1.0, len(times)).tolist(), strict=True)
    return tuple(each for at, lasts in pauses for each in ((at, 0), (at + lasts, SERVERS)))


@dataclass(frozen=True, eq=False)
class Scenario:
    rules: Rules
    #: The parts of `Behaviour` that must be inferred.
    parts: tuple = ()
    #: What the log has beside its times and outcomes.
    columns: tuple = ()
    speed: float = 1.0
    #: Of a seed and a time: the changes of servers until then.
    roster: object = None
    options: tuple = ()
    max_loss: float = 0.02

    def run(self, count, seed, **changes):
        jobs = bursty(count, seed, self.speed)
        rules = replace(self.rules, **changes)
        if self.roster:
            rules = replace(rules, changes=self.roster(seed, jobs["arrival"][-1]))
        return Simulation(jobs, rules, seed)

    def log(self, count, seed, digits=None):
        run = self.run(count, seed)
        _TRUTHS[self, count, seed, self.rules.places] = run.figures()
        log = run.log(*self.columns, digits=digits)
        return log | ({"class": CLASSES[log["class"]]} if "class" in log else {})

    def truth(self, count, seed, places):
        if (key := (self, count, seed, places)) not in _TRUTHS:
            _TRUTHS[key] = self.run(count, seed, places=places).figures()
        return _TRUTHS[key]

    def estimate(self, count, seed, digits=None, **options):
        return estimate(self.log(count, seed, digits), **(dict(self.options) | options))

    def places(self):
        """From half to four times the observed."""
        return [int(self.rules.places * factor) for factor in (0.5, 1, 2, 4)]


def _of(parts, columns="", *, speed=1.0, roster=None, options=(), max_loss=0.02, **rules):
    rules = Rules(**({"servers": SERVERS, "places": 16} | rules))
    parts, columns = tuple(parts.split()), tuple(columns.split())
    return Scenario(rules, parts, columns, speed, roster, options, max_loss)


_RETRYING = {"retries": 2, "backoff": doubling}
_BATCHES = {
    "servers": 1,
    "places": 32,
    "batch": 8,
    "interval": 0.2,
    "batch_time": lambda work, size: 0.04 + 0.005 * size + 0.4 * work,
}
_LOOP = {"clients": 60, "think": thinking, "places": 8}

BEHAVIOURS = {
    "timeout": _of("timeout", places=24, timeout=0.4, max_loss=0.15),
    "impatience": _of("patience", patience=weibull_patience, max_loss=0.16),
    "retries by request": _of("retries", "request", **_RETRYING),
    "retries by attempt": _of("retries", "attempt", **_RETRYING),
    "closed loop": _of("clients", "client", **_LOOP),
    "last in, first out": _of("order", order="lifo"),
    "priorities": _of("order classes", "class", order="priority"),
    "drop-oldest": _of("when_full", when_full="drop-oldest"),
    "blocking": _of(
        "when_full",
        when_full="block",
        options=(("when_full", "block"), ("capacity", 20)),
        max_loss=0.05,
    ),
    "batches": _of("batch_size", **_BATCHES),
    "changing servers": _of("server_range", roster=autoscaling, limits_waiting=True, max_loss=0.05),
    "changing servers, logged": _of(
        "server_range", "servers", roster=autoscaling, limits_waiting=True, max_loss=0.05
    ),
    "pauses": _of("pauses", roster=pausing),
    "slowdown": _of("slowdown", speed=0.6, stretch=contention),
    "keys": _of("keyed", "key", servers=1, places=4, keyed=True),
}
MIXTURES = {
    "timeout and retries": _of(
        "timeout retries", "request", places=24, timeout=0.4, **_RETRYING, max_loss=0.06
    ),
    "priorities and impatience": _of(
        "order patience", "class", order="priority", patience=weibull_patience, max_loss=0.16
    ),
    "last in, first out, with a timeout": _of(
        "order timeout", order="lifo", timeout=1.0, max_loss=0.16
    ),
    "batches and drop-oldest": _of("batch_size when_full", **_BATCHES, when_full="drop-oldest"),
    "closed loop and retries": _of("clients retries", "client request", **_LOOP, **_RETRYING),
    "pauses, a timeout and retries": _of(
        "pauses timeout retries", "request", roster=pausing, timeout=0.8, **_RETRYING, max_loss=0.05
    ),
    "slowdown and impatience": _of(
        "slowdown patience", speed=0.6, stretch=contention, patience=weibull_patience, max_loss=0.17
    ),
}
SCENARIOS = BEHAVIOURS | MIXTURES
UNMODELLED = {
    "jobs that balk at a long queue": _of("", joining=lambda waiting: math.exp(-waiting / 40)),
    "shortest job first": _of("", order="shortest"),
    "random order, with a timeout": _of("", order="random", timeout=0.5),
    "an unlogged pause after each job": _of("", handover=0.01, speed=0.85),
    "retries that nothing links": _of("", **_RETRYING),
    "a closed loop that nothing names": _of("", **_LOOP),
}


def figure(result, places, column):
    """In a straight line between the capacities that were estimated."""
    return np.interp(places, result.curve["waiting_places"], result.curve[column])


def errors(result, truths):
    """The relative error of each figure, by places, wherever the loss is at least 0.5%."""
    shares = ("blocked",) if result.aim == "blocked" else {"loss", result.aim}
    return {
        (places, column): figure(result, places, column) / truth[column] - 1
        for places, truth in truths.items()
        for column in (*shares, "mean_wait")
        if truth[column if column in shares else min(shares)] >= 0.005
    }
