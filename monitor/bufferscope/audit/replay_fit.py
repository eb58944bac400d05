"""The audit of a trace of jobs: does the replay fit the log, and does the relation hold?"""

import math
from dataclasses import dataclass

import numpy as np

from bufferscope.core import wording
from bufferscope.core.policy import COUNT
from bufferscope.core.settings import Settings
from bufferscope.numerics.agreement import TOLERANCE, agree
from bufferscope.numerics.arrays import Bools, Floats, ratio
from bufferscope.numerics.intervals import jackknife_error
from bufferscope.numerics.tally import Tally
from bufferscope.path.observed import ObservedQueue
from bufferscope.path.traffic import Traffic, discouragement, slowdown
from bufferscope.relations.crossings import Levels

#: With fewer jobs, or fewer losses at a capacity, a comparison could not fail.
FEWEST_JOBS = 100
FEWEST_LOSSES = 10
#: Where like jobs come together, those behind a long queue are longer, but seldom by this factor.
_MORE_THAN_RUNS = 1.5
_NOTHING_LOGGED = "the trace has no waits or losses to check the replay against"


@dataclass(frozen=True)
class Check:
    passed: bool | None
    reasons: tuple[str, ...] = ()
    #: The replay failed for a cause that the relation allows for.
    favours_relation: bool = False
    #: The log is not of the queue that was assumed, so its workload means nothing.
    other_queue: bool = False


def check_replay(
    observed: ObservedQueue, tally: Tally, traffic: Traffic, settings: Settings
) -> Check:
    """Whether a replay at the observed limit gives the logged loss and waits."""
    notes = _coarse_clock(observed, traffic)
    if observed.shows == "offered" or "twin_lost" not in tally.blocks:
        return Check(None, (_NOTHING_LOGGED, *notes))
    if traffic.jobs < FEWEST_JOBS:
        return Check(None, ("too few jobs to check the replay against the log",))
    if other := float(tally.total("other_losses")):
        notes += (
            f"{wording.counted(other, 'job')} were lost to a second limit: each capacity is "
            "estimated as if it were the only one",
        )
    wrong_servers = _wrong_servers(observed, tally, traffic, settings)
    misfits = _misfits(observed, tally, traffic)
    other_rules = _other_rules(observed, tally)
    causes = wrong_servers + other_rules
    share = discouragement(tally, traffic, observed.servers)
    if share and not causes and settings.policy == COUNT.name:
        came = f"jobs came {share:.2g} times as often to a long queue as to a short one"
        # Regular arrivals and periodic bursts do that too, without reacting to anything.
        if 0.85 < traffic.gap_scv < 1.5:
            causes += (f"arrivals depend on the workload: {came}",)
        else:
            notes += (
                f"{came}: if clients wait for answers or turn away, a smaller capacity will lose "
                "more than is replayed",
            )
    if factor := slowdown(tally, traffic.service_scv):
        took = f"jobs took {factor:.2g} times as long behind a long queue as behind a short one"
        doubted = observed.servers != observed.server_count.servers or factor > _MORE_THAN_RUNS
        if observed.shows == "ends" and doubted:
            causes += (
                f"with {wording.counted(observed.servers, 'server')}, {took}: give the right "
                "--servers, unless the queue is not first come, first served",
            )
            factor = None
        elif "size_by_level" in tally.sums:
            causes += (f"speed depends on load: for their size, {took}",)
        else:
            notes += (
                f"{took}: if speed depends on load, rather than like jobs coming together, "
                "other capacities will not be as replayed",
            )
    stalls = bool(
        misfits
        and not (wrong_servers or other_rules)
        and tally.total("stalled") > traffic.jobs / 50
    )
    if stalls:
        causes += ("jobs waited while a server was free: it pauses, or is slow to take them",)
    if misfits and not causes and not notes:
        causes = (
            f"check the server count ({observed.servers:,}), the limit, and that the queue is "
            "first come, first served, with no time between jobs that the log leaves out",
        )
    if misfits or causes:
        speed = factor is not None and settings.policy != "count"
        other_queue = bool(other_rules + wrong_servers)
        favours_relation = not other_queue and (stalls or speed)
        return Check(False, misfits + causes + notes, favours_relation, other_queue)
    if observed.shows == "starts" or tally.total("lost"):
        return Check(True, notes)
    if observed.shows == "ends" and settings.servers == observed.server_count.servers:
        return Check(True, notes)
    return Check(None, (_NOTHING_LOGGED, *notes))


def allow_for_reactions(fit: Check, levels: Levels) -> Check:
    """A replay reproduces a log whatever made its arrivals, so only the levels show feedback."""
    causes: tuple[str, ...] = ()
    if levels.arrivals_vary:
        causes += ("arrivals depend on the workload, so at another capacity they would differ",)
    if levels.speed_varies and not any(r.startswith("speed depends") for r in fit.reasons):
        causes += ("speed depends on load, so at another capacity jobs would take other times",)
    if not causes or fit.other_queue:
        return fit
    others = tuple(r for r in fit.reasons if r != _NOTHING_LOGGED and not r.startswith("check the"))
    return Check(False, causes + others, favours_relation=True)


def check_relation(
    relation: tuple[Floats, Floats],
    replay: tuple[Floats, Floats],
    probes: Bools,
    traffic: Traffic,
    servers: int,
) -> Check:
    """Each side is the loss by capacity, and the same with each block left out."""
    compared = probes & (np.fmax(relation[0], replay[0]) * traffic.jobs >= FEWEST_LOSSES)
    if traffic.jobs < FEWEST_JOBS or not compared.any():
        return Check(None, ("too few losses at smaller capacities to check the relation",))
    compared &= np.isfinite(relation[0])
    if not compared.any():
        return Check(None, ("the queue was too seldom short to check the relation",))
    ours, true = relation[0][compared], replay[0][compared]
    error = jackknife_error(relation[1][:, compared] - replay[1][:, compared])
    # A few losses in one block make the blocks' own noise too uncertain to go by alone.
    error = np.fmax(error, np.sqrt(np.maximum(ours, true) / traffic.jobs))
    failed = ~agree(ours, true, error)
    if not failed.any():
        return Check(True)
    factors = ratio(ours[failed], true[failed])
    low, high = (f"{pick(np.nan_to_num(factors, nan=99)):.2g}" for pick in (np.min, np.max))
    span = low if low == high else f"{low} to {high}"
    cause = not_poisson(traffic) or (
        "service times are not exponential, and with several servers that matters"
        if servers > 1 and abs(traffic.service_scv - 1) > 0.2
        else "arrivals or service times depend on those before them"
    )
    return Check(False, (f"{cause}, so the relation gives {span} times the replay's loss",))


def not_poisson(traffic: Traffic) -> str | None:
    if traffic.burstiness is not None:
        if traffic.ties > 0.3:
            return f"arrivals are bursty: {wording.percent(traffic.ties)} tie with the one before"
        times = f"{traffic.burstiness:,.{0 if traffic.burstiness >= 3 else 1}f} times"
        return f"arrivals are bursty: they vary {times} as much as Poisson ones"
    return "arrivals are more regular than Poisson ones" if traffic.regular else None


def too_coarse(observed: ObservedQueue, traffic: Traffic) -> bool:
    """Whether rounding has made batches of arrivals that the servers would have kept apart."""
    tick = observed.tick
    return (
        traffic.jobs >= FEWEST_JOBS
        and traffic.ties > 0.2
        and math.inf > tick > traffic.mean_service
    )


def _coarse_clock(observed: ObservedQueue, traffic: Traffic) -> tuple[str, ...]:
    if not too_coarse(observed, traffic):
        return ()
    return (
        f"timestamps are too coarse: they step by {wording.seconds(observed.tick)} and a job takes "
        f"{wording.seconds(traffic.mean_service)}, so arrivals look batched and losses are off",
    )


def _wrong_servers(
    observed: ObservedQueue, tally: Tally, traffic: Traffic, settings: Settings
) -> tuple[str, ...]:
    count, used = observed.server_count, observed.servers
    if tally.total("impossible_ends") > traffic.jobs / 500:
        return (
            f"with {wording.counted(used, 'server')}, {tally.total('impossible_ends'):,.0f} jobs "
            f"would end before they start: there are at least {count.servers:,} servers, or the "
            "queue is not first come, first served",
        )
    if count.servers != used and (
        count.shown or (not count.voted and count.servers > 1.25 * used + 1)
    ):
        least = "" if count.shown else "at least "
        return (
            f"wrong server count: the log shows {least}{wording.counted(count.servers, 'server')}, "
            f"not {used:,}" + ("" if settings.servers else "; give --servers, or a --window"),
        )
    return ()


def _other_rules(observed: ObservedQueue, tally: Tally) -> tuple[str, ...]:
    causes = []
    overtook, waited = float(tally.total("overtook")), float(tally.total("waited"))
    if overtook > max(waited / 5, FEWEST_LOSSES):
        causes.append(
            f"{wording.counted(overtook, 'job')} started before one that came earlier: this is not "
            "one first-come-first-served queue"
        )
    # A limit that may change can follow any losses, so it must also be seen to stay put.
    pairs, differing = tally.total("loss_levels")
    if observed.limit_seen.policy == COUNT.name and differing > max(0.4 * pairs, FEWEST_LOSSES):
        causes.append(
            f"with {wording.counted(observed.servers, 'server')}, refused jobs met queues of many "
            "lengths: the server count is wrong, or they were not refused for being too many"
        )
    return tuple(causes)


def _misfits(observed: ObservedQueue, tally: Tally, traffic: Traffic) -> tuple[str, ...]:
    misfits = []
    logged, replayed = tally.total("lost"), tally.total("twin_lost")
    error = jackknife_error(
        tally.without_each_block("lost") - tally.without_each_block("twin_lost")
    )
    # Both come from the same jobs, so a few bursts that differ widely are a misfit and not noise.
    most = max(logged, replayed)
    if not agree(logged, replayed, np.clip(error, 2, TOLERANCE * most + 2 * math.sqrt(most) + 2)):
        misfits.append(
            f"a replay at the observed limit loses {replayed:,.0f} jobs, but the log {logged:,.0f}"
        )
    if observed.shows == "starts":
        names = [(f"{side}_wait", f"{side}_admitted") for side in ("logged", "twin")]
        logged, replayed = (ratio(tally.total(wait), tally.total(jobs)) for wait, jobs in names)
        one, other = (ratio(*map(tally.without_each_block, pair)) for pair in names)
        error = np.fmin(jackknife_error(one - other), TOLERANCE * max(logged, replayed))
        rounding = min(observed.tick, traffic.mean_service / 4) + traffic.mean_service / 50
        if not agree(logged, replayed, error) and abs(logged - replayed) > rounding:
            misfits.append(
                f"a replay at the observed limit waits {wording.seconds(float(replayed))} on "
                f"average, but the log {wording.seconds(float(logged))}"
            )
    return tuple(misfits)
