"""The observed queue in a few figures and sentences."""

import math

import numpy as np

from bufferscope.core import wording
from bufferscope.core.estimate import Observed, known
from bufferscope.core.trace import OUTCOMES
from bufferscope.kinds.jobs.window import JobWindow
from bufferscope.numerics.arrays import Columns, ratio
from bufferscope.numerics.tally import Tally
from bufferscope.path.observed import ObservedQueue
from bufferscope.path.waits import observed_waits

DRAWN = "the lost jobs' service times, drawn from recent jobs"


def summary(window: JobWindow) -> Observed:
    observed, tally, traffic, levels = window.observed, window.tally, window.traffic, window.levels
    mean_wait, p99_wait = observed_waits(tally)
    time, found = tally.total("time_at_level"), tally.total("found")
    saturated = len(found) > observed.path.keep + observed.servers
    return Observed(
        jobs=traffic.jobs,
        lost=int(tally.total("lost")),
        capacity=window.behaviour.capacity,
        policy=window.behaviour.policy,
        servers=observed.servers,
        load=known(traffic.work_rate / observed.servers),
        mean_wait=known(mean_wait),
        p99_wait=known(p99_wait),
        mean_jobs=None
        if saturated
        else known(ratio((time * np.arange(len(time))).sum(), time.sum())),
        arrival_rate=known(ratio(traffic.jobs, traffic.duration)),
        mean_service=traffic.mean_service,
        duration=traffic.duration,
        idle=known(ratio(time[0], time.sum())),
        busy_period_mean=levels.busy_period_mean
        if levels
        else known(ratio(time[1:].sum(), found[0])),
    )


def timeline(tally: Tally, observed: ObservedQueue) -> Columns:
    # The last block is still filling, and a few jobs would show a spike of load.
    sizes = tally.blocks["records"]
    starts = np.arange(len(sizes) - (len(sizes) > 1 and sizes[-1] < sizes[-2] / 2))
    names = ("time", "demand", "lost", "records")
    blocks = {name: np.add.reduceat(tally.blocks[name], starts, dtype=float) for name in names}
    time = blocks["time"]
    return {
        "time": observed.path.clock - time.sum() + np.cumsum(time),
        "load": ratio(blocks["demand"], time * observed.servers),
        "loss": ratio(blocks["lost"], blocks["records"]),
    }


def outcomes(tally: Tally) -> dict[str, int]:
    return dict(zip(OUTCOMES, map(int, tally.counters["outcomes"]), strict=True))


def servers_inferred(window: JobWindow) -> list[str]:
    observed, settings, sentences = window.observed, window.settings, []
    servers, count = wording.counted(observed.servers, "server"), observed.server_count
    if settings.servers is None and count.servers == observed.servers:
        if count.voted:
            sentences.append(f"{servers}, from the jobs in service while others waited")
        elif observed.shows == "starts":
            sentences.append(f"at least {servers}: next to no job waited, so there may be more")
        elif observed.shows == "ends":
            sentences.append(f"at least {servers}, from the order and spacing of the ends")
    if observed.shows == "ends":
        sentences.append("service times, from arrivals and ends, first come, first served")
    return sentences


def inferred(window: JobWindow) -> list[str]:
    observed, settings, sentences = window.observed, window.settings, servers_inferred(window)
    if observed.limit_seen.policy and math.isfinite(observed.limit):
        limit = observed.rule.named(
            observed.capacity, observed.unit(observed.rule), observed.servers
        )
        sentences.append(f"{limit}, from the losses")
    elif observed.limit_seen.policy:
        sentences.append("no present limit: the queue has grown past where it last lost jobs")
    if observed.service_draws.drawn:
        sentences.append(DRAWN)
    if observed.unit(settings.rule) == "size" and settings.rate is None:
        sentences.append(f"a speed of {observed.speed:.4g} size units a second")
    return sentences
