"""What a log shows of how its queue works, as entries of a tally for the audit."""

import numpy as np

from bufferscope.numerics.arrays import Floats, Ints, zeroed
from bufferscope.numerics.tally import Tally
from bufferscope.path.durations import Durations
from bufferscope.path.queue import Walk
from bufferscope.path.sums import by_block

#: Refusals next to each other meet the same queue whatever the rule, so others are compared.
_LOSSES_APART = 8


def logged_sums(jobs: Durations, walk: Walk, servers: int, tick: float) -> Tally:
    service, wait = walk.service.clip(0), walk.wait * walk.admitted
    slack = 2 * tick + 1e-9
    moment = slack + service.mean() / 10
    stalled = (walk.found < servers) & (wait > moment)
    met = walk.found[:0] if jobs.dropped is None else walk.found[jobs.dropped]
    sums = {
        "impossible_ends": np.array(np.count_nonzero(walk.service < -slack), dtype=np.float64),
        "stalled": np.array(stalled.sum(), dtype=np.float64),
        "waited": np.array(np.count_nonzero(wait > moment), dtype=np.float64),
        "overtook": np.array(_overtook(jobs.arrival, walk, moment)),
        "loss_levels": loss_levels(
            met, tick, jobs.arrival[walk.admitted] if len(met) else wait[:0]
        ),
        "served_by_level": np.bincount(walk.found, walk.admitted),
        "service_by_level": np.bincount(walk.found, service),
    }
    if jobs.size is not None:
        sums["size_by_level"] = np.bincount(walk.found, zeroed(jobs.size) * walk.admitted)
    return Tally(
        blocks={"logged_wait": by_block(wait), "logged_admitted": by_block(walk.admitted)},
        sums=sums,
    )


def _overtook(arrival: Floats, walk: Walk, slack: float) -> float:
    """How many jobs started well before one that came earlier."""
    start = (arrival + walk.wait)[walk.admitted]
    return float(np.count_nonzero(start < np.maximum.accumulate(start) - slack))


def loss_levels(met: Ints, tick: float, served: Floats) -> Floats:
    """Pairs of refusals a few apart, and how many of them `met` clearly different numbers of jobs.

    `served` are the arrivals of the jobs that were.
    """
    if len(met) <= _LOSSES_APART or not len(served):
        return np.zeros(2)
    in_a_tick = tick * len(served) / max(np.ptp(served), tick, 1e-300)
    blur = 0 if in_a_tick < 0.005 else 1 + in_a_tick + 2 * np.sqrt(in_a_tick)
    steps = np.abs(met[_LOSSES_APART:] - met[:-_LOSSES_APART])
    return np.array([len(steps), np.count_nonzero(steps > blur)], dtype=np.float64)
