"""The options that say what a queue is and what is asked of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from bufferscope.core.errors import InputError
from bufferscope.core.policy import POLICIES
from bufferscope.core.settings import METHODS, Settings
from bufferscope_adapters.cli.options import values
from bufferscope_adapters.cli.options.behaviour import Behaves, Otherwise
from bufferscope_adapters.cli.options.option import Options, option


@dataclass(frozen=True)
class Question:
    """What is asked, of a trace or of a model."""

    servers: int | None = option(
        "Servers of the queue. Inferred where a log shows starts and ends, else 1.",
        "C",
        values.whole,
        per_queue=True,
    )
    policy: str = option(
        "The rule to estimate: count (default), wait, overflow or fit.",
        "NAME",
        values.one_of(*POLICIES),
        default="count",
        per_queue=True,
    )
    capacities: tuple[float, ...] | None = option(
        "Capacities to estimate, such as 2,5,10 or 1-1000 or 100ms,300ms.",
        "LIST",
        values.capacities,
        per_queue=True,
    )
    max_loss: float | None = option(
        "Target: the share of jobs that may be lost.", "P", values.share, per_queue=True
    )
    max_wait: float | None = option(
        "Target: the longest p99 wait.", "DURATION", values.duration, per_queue=True
    )
    deadline: float | None = option(
        "Target: finish the most jobs within this time of their arrival.",
        "DURATION",
        values.duration,
        per_queue=True,
    )
    distributions: bool = option("Add each capacity's distribution to the JSON.", per_queue=True)


@dataclass(frozen=True)
class Observation:
    """How a trace is to be understood."""

    rate: float | None = option(
        "Size units that one server does a second.", "R", values.rate, per_queue=True
    )
    capacity: float | None = option(
        "The observed queue's own limit, counting jobs in service. Inferred from its losses.",
        "K",
        values.capacity,
        per_queue=True,
    )
    observed_policy: str | None = option(
        "The rule of the observed limit, if it is not that of --policy.",
        "NAME",
        values.one_of(*POLICIES),
        per_queue=True,
    )
    method: str = option(
        "auto (default), relation, replay or solver.",
        "NAME",
        values.one_of(*METHODS),
        default="auto",
        per_queue=True,
    )
    window: float | None = option(
        "How much recent trace time counts, or all. Default: 1h for watch, else all.",
        "DURATION",
        values.window,
        per_queue=True,
    )
    traffic_factor: float = option(
        "What if jobs arrived this many times as fast.",
        "X",
        values.positive,
        default=1.0,
        per_queue=True,
    )
    with_servers: int | None = option(
        "What if there were this many servers.", "C", values.whole, per_queue=True
    )
    seed: int = option(
        "Seeds the service times drawn for lost jobs.", "N", values.whole, default=0, per_queue=True
    )


@dataclass(frozen=True)
class Intake:
    """What holds for all queues together."""

    budget: int | None = option(
        "Split this many waiting places between the queues, for the least loss.", "N", values.whole
    )
    max_queues: int = option(
        "The most queues to estimate. Default 1000.", "N", values.at_least_one, default=1000
    )
    strict: bool = option("Stop at the first malformed record.")


SETTINGS_GROUPS = (Question, Observation, Behaves, Otherwise)


def settings_by_queue(options: Options, window: float = math.inf) -> Callable[[str], Settings]:
    """Each queue's settings, all checked now. `window` is the command's default."""

    def settings(queue: str | None) -> Settings:
        groups = [options.get(group, queue) for group in SETTINGS_GROUPS]
        given = {name: value for group in groups for name, value in vars(group).items()}
        seconds = window if given["window"] is None else given["window"]
        given["window"] = None if seconds == math.inf else seconds
        result = Settings(**given)
        if options.get(Intake).budget is not None and not result.rule.counts_jobs:
            raise InputError("--budget splits waiting places, so it needs --policy count")
        return result

    return _Lookup(settings(None), {queue: settings(queue) for queue in options.queues})


@dataclass(frozen=True)
class _Lookup:
    general: Settings
    special: dict[str, Settings]

    def __call__(self, queue: str) -> Settings:
        return self.special.get(queue, self.general)
