"""`bufferscope simulate`"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bufferscope.core.errors import InputError
from bufferscope.core.policy import POLICIES
from bufferscope.core.settings import Settings
from bufferscope_adapters.cli.compiling import announce_compiling
from bufferscope_adapters.cli.options import distributions, values
from bufferscope_adapters.cli.options.option import Options, option

if TYPE_CHECKING:
    from bufferscope.core.distributions import Distribution
    from bufferscope.core.trace import Trace
    from bufferscope.solver.model import Profile
    from bufferscope.synthetic.scenario import Scenario

MAX_QUEUES = 1000


@dataclass(frozen=True)
class Traffic:
    jobs: int = option(
        "Jobs, or slots, for each queue. Default 100000.", "N", values.at_least_one, default=100_000
    )
    seed: int = option("The same seed gives the same trace.", "N", values.whole, default=0)
    burstiness: float = option(
        "Jobs come this many times as fast in a burst as in a calm. Default 1: Poisson.",
        "X",
        values.positive,
        default=1.0,
    )
    burst_jobs: float = option(
        "Jobs in a burst, and in a calm, on average. Default 50.",
        "N",
        values.positive,
        default=50.0,
    )


@dataclass(frozen=True)
class Station:
    servers: int = option("Servers of the queue. Default 1.", "C", values.whole, default=1)
    capacity: float = option(
        "The queue's limit, counting jobs in service. Default: none.",
        "K",
        values.capacity,
        default=math.inf,
    )
    policy: str = option(
        "The rule of the limit: count (default), wait, overflow or fit.",
        "NAME",
        values.one_of(*POLICIES),
        default="count",
    )
    observed_policy: str | None = option(
        "The rule of the limit, if a file of options gives --policy another.",
        "NAME",
        values.one_of(*POLICIES),
    )
    rate: float | None = option(
        "Size units that one server does a second. --service is then the size.",
        "R",
        values.positive,
    )
    vacation: "Distribution | None" = option(  # noqa: RUF009
        "A server that finds no work leaves for this long, such as exp:2s.",
        "SPEC",
        distributions.distribution,
    )


@dataclass(frozen=True)
class Recording:
    kind: str = option(
        "jobs (default: what was offered), log (with starts, ends and outcomes), slots or depths.",
        "NAME",
        values.one_of("jobs", "log", "slots", "depths"),
        default="jobs",
    )
    sample_interval: float | None = option(
        "depths: the time between samples. Default: the mean service time.",
        "DURATION",
        values.duration,
    )
    departure_chance: float | None = option(
        "slots: the chance that a slot serves a job. Default 1.", "P", values.share
    )
    controlled: "Profile | None" = option(  # noqa: RUF009
        "slots: the chance of one more arrival, by depth, such as step:0.4,3,0.",
        "P",
        distributions.profile,
    )
    queue_count: int = option(
        "Write this many independent queues, q1, q2 and so on.", "N", values.at_least_one, default=1
    )
    format: str | None = option(
        "csv, jsonl or parquet. By default, that of the file's name, else csv.",
        "NAME",
        values.one_of("csv", "jsonl", "parquet"),
    )
    to: str = option(
        "Write this file in place of standard output. It may end in .gz or .zst.",
        "FILE",
        default="-",
    )


GROUPS = (distributions.Stated, Traffic, Station, Recording)


def run(options: Options) -> None:
    """Write a seeded synthetic trace. By default: one server, 1 s of service, a load of 0.8."""
    recording = options.get(Recording)
    if recording.queue_count > MAX_QUEUES:
        raise InputError(f"--queue-count: write at most {MAX_QUEUES:,} queues")
    _check_kind(options, recording)
    scenario = _scenario(options)
    from bufferscope.synthetic.merging import merged
    from bufferscope_adapters.outputs.traces import write_trace

    announce_compiling()
    queues = [_records(each, recording) for each in scenario.copies(recording.queue_count)]
    names = [f"q{number + 1}" for number in range(len(queues))] if len(queues) > 1 else []
    write_trace(merged(queues), names, recording.to, recording.format)


def _check_kind(options: Options, recording: Recording) -> None:
    stated, station = options.get(distributions.Stated), options.get(Station)
    for flag, value, kind in (
        ("--sample-interval", recording.sample_interval, "depths"),
        ("--departure-chance", recording.departure_chance, "slots"),
        ("--controlled", recording.controlled, "slots"),
    ):
        if value is not None and recording.kind != kind:
            raise InputError(f"{flag} needs --kind {kind}")
    unslotted = {
        "--service": stated.service is not None,
        "--server-speed": stated.server_speed != 1,
        "--servers": station.servers != 1,
        "--policy": (station.observed_policy or station.policy) != "count",
        "--rate": station.rate is not None,
        "--vacation": station.vacation is not None,
    }
    if recording.kind == "slots" and (given := [flag for flag, on in unslotted.items() if on]):
        raise InputError(
            f"{given[0]} has no meaning for slots, which serve one job each with "
            "--departure-chance and are limited by count: leave it out"
        )


def _scenario(options: Options) -> "Scenario":
    stated, traffic, station = (
        options.get(distributions.Stated),
        options.get(Traffic),
        options.get(Station),
    )
    policy = station.observed_policy or station.policy
    # The limits on servers, capacity and seed are those of the observer that will read the trace.
    Settings(station.servers, policy, capacity=station.capacity, seed=traffic.seed)
    from bufferscope.synthetic.scenario import Scenario

    return Scenario(
        **vars(stated),
        **vars(traffic),
        servers=station.servers,
        policy=policy,
        capacity=station.capacity,
        rate=station.rate,
        vacation=station.vacation,
    )


def _records(scenario: "Scenario", recording: Recording) -> "Iterator[Trace]":
    if recording.kind == "slots":
        chance = recording.departure_chance
        return scenario.slots(1.0 if chance is None else chance, recording.controlled)
    if recording.kind == "depths":
        return scenario.depths(recording.sample_interval)
    return scenario.log() if recording.kind == "log" or scenario.needs_log else scenario.offered()
