"""Whether a replay of a log's jobs reproduces the log, and if not, why."""

import math
from collections.abc import Iterator

import numpy as np

from bufferscope.core import wording
from bufferscope.core.finding import ELSEWHERE, FIGURES, LOSS, WAITS, WHAT_IF, Check, Finding
from bufferscope.core.policy import COUNT
from bufferscope.core.settings import Settings
from bufferscope.numerics.agreement import FEWEST_JOBS, FEWEST_LOSSES, TOLERANCE, agree
from bufferscope.numerics.arrays import Floats, ratio
from bufferscope.numerics.intervals import jackknife_error
from bufferscope.numerics.tally import Tally
from bufferscope.path.inference.server_count import ENOUGH_WAITS
from bufferscope.path.observed import ObservedQueue
from bufferscope.path.traffic import Traffic, discouragement, slowdown

#: Where like jobs come together, those behind a long queue are longer, but seldom by this factor.
_MORE_THAN_RUNS = 1.5
#: Past this many jobs a server in one tick of the clock, no interval can allow for the rounding.
_MOST_IN_A_TICK = 4
#: This share of the losses may have some other cause than the limit.
_STRAYS = 0.01
NOTHING_LOGGED = Finding(
    "replay_unchecked", "the trace has no waits or losses to check the replay against"
)


def check_replay(
    observed: ObservedQueue, tally: Tally, traffic: Traffic, settings: Settings
) -> Check:
    notes = [*coarse_clock(observed, traffic), *too_few_servers(observed, tally, settings)]
    if unchecked := cannot_check(observed, "twin_lost" in tally.blocks, traffic, notes):
        return unchecked
    if (other := float(tally.total("other_losses"))) > _STRAYS * tally.total("lost"):
        lost = f"{wording.counted(other, 'job')} were lost to a second limit"
        notes.append(Finding("second_limit", f"{lost}, which the replay leaves out", FIGURES))
    misfits = list(_misfits(observed, tally, traffic))
    other_queue = [*wrong_servers(observed, tally, settings), *_other_rules(observed, tally)]
    causes = list(other_queue)
    if not causes and settings.rule.counts_jobs:
        for finding in arrivals_react(observed, tally, traffic):
            (notes if finding.factor else causes).append(finding)
    if factor := slowdown(tally, traffic.service_scv):
        took = _took(factor)
        doubted = observed.servers != observed.server_count.servers or factor > _MORE_THAN_RUNS
        if observed.shows == "ends" and doubted:
            reason = (
                f"with {wording.counted(observed.servers, 'server')}, {took}: give the right "
                "--servers, unless the queue is not first come, first served"
            )
            causes.append(Finding("wrong_servers", reason, FIGURES))
            factor = None
        elif "size_by_level" in tally.sums:
            reason = f"speed depends on load: for their size, {took}"
            causes.append(Finding("speed_varies", reason, FIGURES))
        else:
            notes.append(speed_may_vary(factor, settings))
    stalls = bool(misfits and not other_queue and tally.total("stalled") > traffic.jobs / 50)
    if stalls:
        reason = "jobs waited while a server was free: it pauses, or is slow to take them"
        causes.append(Finding("server_stalls", reason, FIGURES))
    if misfits and not causes and not notes:
        reason = (
            f"check the server count ({observed.servers:,}), the limit, and that the queue is "
            "first come, first served, with no time between jobs that the log leaves out"
        )
        causes.append(Finding("cause_unknown", reason))
    if misfits or causes:
        speed = factor is not None and not settings.rule.counts_jobs
        favours_relation = not other_queue and (stalls or speed)
        return Check(False, (*causes, *misfits, *notes), favours_relation, bool(other_queue))
    told = observed.shows == "ends" and settings.servers == observed.server_count.servers
    if observed.shows == "starts" or tally.total("lost") or told:
        return Check(True, tuple(notes))
    return Check(None, (NOTHING_LOGGED, *notes))


def allow_for_reactions(fit: Check, *, arrivals_vary: bool, speed_varies: bool) -> Check:
    """A replay reproduces a log whatever made its arrivals, so only the levels show feedback."""
    causes = []
    if arrivals_vary:
        reason = "arrivals depend on the workload, so at another capacity they would differ"
        causes.append(Finding("arrivals_react", reason, FIGURES))
    if speed_varies and all(each.code != "speed_varies" for each in fit.findings):
        reason = "speed depends on load, so at another capacity jobs would take other times"
        causes.append(Finding("speed_varies", reason, FIGURES))
    if not causes or fit.other_queue:
        return fit
    others = [f for f in fit.findings if f.code not in ("replay_unchecked", "cause_unknown")]
    return Check(False, (*causes, *others), favours_relation=True)


def cannot_check(
    observed: ObservedQueue, replayed: bool, traffic: Traffic, notes: list[Finding]
) -> Check | None:
    if observed.shows == "offered" or not replayed:
        return Check(None, (NOTHING_LOGGED, *notes))
    if traffic.jobs < FEWEST_JOBS:
        few = Finding("replay_unchecked", "too few jobs to check the replay against the log")
        return Check(None, (few,))
    return None


def arrivals_react(observed: ObservedQueue, tally: Tally, traffic: Traffic) -> Iterator[Finding]:
    if not (share := discouragement(tally, traffic, observed.servers)):
        return
    came = f"jobs came {share:.2g} times as often to a long queue as to a short one"
    # Regular arrivals and periodic bursts do that too, without reacting to anything.
    if 0.85 < traffic.gap_scv < 1.5:
        yield Finding("arrivals_react", f"arrivals depend on the workload: {came}", FIGURES)
    else:
        reason = f"{came}: if clients wait for answers or turn away, other capacities differ"
        yield Finding("arrivals_may_react", reason, (LOSS,), ELSEWHERE, 1 / share)


def _took(factor: float) -> str:
    return f"jobs took {factor:.2g} times as long behind a long queue as behind a short one"


def speed_may_vary(factor: float, settings: Settings) -> Finding:
    reason = f"{_took(factor)}: if speed depends on load, rather than like jobs coming together, "
    if settings.what_if:
        reason += "other traffic or other servers would give other service times"
        return Finding("speed_may_vary", reason, FIGURES, (WHAT_IF,))
    reason += "other capacities will not be as replayed"
    return Finding("speed_may_vary", reason, (LOSS,), ELSEWHERE, max(factor, 1 / factor))


def coarse_clock(observed: ObservedQueue, traffic: Traffic) -> Iterator[Finding]:
    """Rounding may have made batches of arrivals that the servers would have kept apart."""
    tick, service = observed.tick, traffic.mean_service
    if traffic.jobs >= FEWEST_JOBS and traffic.ties > 0.2 and math.inf > tick > service:
        reason = (
            f"timestamps are too coarse: they step by {wording.seconds(tick)} and a job takes "
            f"{wording.seconds(service)}, so arrivals look batched and losses are off"
        )
        if tick > _MOST_IN_A_TICK * service:
            yield Finding("coarse_timestamps", reason, FIGURES)
        else:
            yield Finding("coarse_timestamps", reason, (LOSS,), factor=math.sqrt(tick / service))


def too_few_servers(observed: ObservedQueue, tally: Tally, settings: Settings) -> Iterator[Finding]:
    """Servers that the observed traffic never needed would matter to more of it."""
    told = settings.servers or settings.with_servers or settings.rule.limits_work
    if told or settings.traffic_factor <= 1 or observed.shows not in ("starts", "ends"):
        return
    queued = tally.total("waited") + tally.total("lost") >= max(ENOUGH_WAITS, tally.records / 100)
    if not (observed.server_count.voted or queued):
        reason = (
            f"next to no job waited, so there may be more than {observed.servers:,} servers, and "
            "more traffic would use them: give --servers"
        )
        yield Finding("servers_at_least", reason, FIGURES, (WHAT_IF,))


def wrong_servers(observed: ObservedQueue, tally: Tally, settings: Settings) -> Iterator[Finding]:
    count, used = observed.server_count, observed.servers
    passing = 1.5 * count.passing if used >= count.servers else 0
    if tally.total("impossible_ends") > tally.records * (passing + 1 / 500):
        reason = (
            f"with {wording.counted(used, 'server')}, {tally.total('impossible_ends'):,.0f} jobs "
            f"would end before they start: there are at least {count.servers:,} servers, or the "
            "queue is not first come, first served"
        )
        yield Finding("wrong_servers", reason, FIGURES)
    elif count.servers != used and (
        count.shown or (not count.voted and count.servers > 1.25 * used + 1)
    ):
        shown = ("" if count.shown else "at least ") + wording.counted(count.servers, "server")
        cure = "" if settings.servers else "; give --servers, or a --window"
        reason = f"wrong server count: the log shows {shown}, not {used:,}{cure}"
        yield Finding("wrong_servers", reason, FIGURES)


def _other_rules(observed: ObservedQueue, tally: Tally) -> Iterator[Finding]:
    overtook, waited = float(tally.total("overtook")), float(tally.total("waited"))
    if overtook > max(waited / 5, FEWEST_LOSSES):
        reason = (
            f"{wording.counted(overtook, 'job')} started before one that came earlier: this is not "
            "one first-come-first-served queue"
        )
        yield Finding("out_of_order", reason, FIGURES)
    if observed.limit_seen.policy == COUNT.name:
        yield from unsteady_limit(tally.total("loss_levels"), observed.servers)


def unsteady_limit(loss_levels: Floats, servers: int) -> Iterator[Finding]:
    """A limit that may change can follow any losses, so it must also be seen to stay put."""
    pairs, differing = loss_levels
    if differing > max(0.4 * pairs, FEWEST_LOSSES):
        reason = (
            f"with {wording.counted(servers, 'server')}, refused jobs met queues of many "
            "lengths: the server count is wrong, or they were not refused for being too many"
        )
        yield Finding("no_steady_limit", reason, FIGURES)


def _misfits(observed: ObservedQueue, tally: Tally, traffic: Traffic) -> Iterator[Finding]:
    logged, replayed = tally.total("lost"), tally.total("twin_lost")
    error = jackknife_error(
        tally.without_each_block("lost") - tally.without_each_block("twin_lost")
    )
    # Both come from the same jobs, so a few bursts that differ widely are a misfit and not noise.
    most, start = max(logged, replayed), "a replay at the observed limit"
    if not agree(logged, replayed, np.clip(error, 2, TOLERANCE * most + 2 * math.sqrt(most) + 2)):
        reason = f"{start} loses {replayed:,.0f} jobs, but the log {logged:,.0f}"
        yield Finding("loss_does_not_fit", reason, FIGURES)
    if observed.shows == "starts":
        # Only losses that were reproduced can vouch for the loss at other capacities.
        doubts = (WAITS,) if logged >= FEWEST_JOBS else FIGURES
        names = [(f"{side}_wait", f"{side}_admitted") for side in ("logged", "twin")]
        logged, replayed = (ratio(tally.total(wait), tally.total(jobs)) for wait, jobs in names)
        one, other = (ratio(*map(tally.without_each_block, pair)) for pair in names)
        error = np.fmin(jackknife_error(one - other), TOLERANCE * max(logged, replayed))
        rounding = min(observed.tick, traffic.mean_service / 4) + traffic.mean_service / 50
        if not agree(logged, replayed, error) and abs(logged - replayed) > rounding:
            ours, theirs = wording.seconds(float(replayed)), wording.seconds(float(logged))
            reason = f"{start} waits {ours} on average, but the log {theirs}"
            yield Finding("waits_do_not_fit", reason, doubts)
