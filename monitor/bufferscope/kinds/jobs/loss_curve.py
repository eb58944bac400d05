"""From a window's tally to the estimate: the audit, and which method answers."""

from dataclasses import replace

import numpy as np

from bufferscope.audit.relation_fit import check_relation, unchecked
from bufferscope.audit.replay_fit import allow_for_reactions, check_replay
from bufferscope.core import wording
from bufferscope.core.estimate import Advice, Estimate
from bufferscope.core.finding import FIGURES, LOSS, UNBOUNDED, Check, Finding
from bufferscope.kinds.jobs.by_relation import read_relation
from bufferscope.kinds.jobs.by_replay import replayed_curve
from bufferscope.kinds.jobs.by_solver import solved_curve
from bufferscope.kinds.jobs.shadow_sets import path_capacities
from bufferscope.kinds.jobs.summary import inferred, outcomes, summary
from bufferscope.kinds.jobs.window import JobWindow
from bufferscope.numerics.arrays import Columns
from bufferscope.numerics.state import replaced
from bufferscope.path.traffic import Cap, suspected_cap
from bufferscope.relations.relation import Relation
from bufferscope.replay.figures import replayed_loss
from bufferscope.replay.more_servers import enough_servers


def job_estimate(window: JobWindow, timeline: Columns, changes: list[str]) -> Estimate:
    settings, tally, levels = window.settings, window.tally, window.levels
    fit = check_replay(window.observed, tally, window.traffic, settings)
    if levels:
        varies = {"arrivals_vary": levels.arrivals_vary, "speed_varies": levels.speed_varies}
        fit = allow_for_reactions(fit, **varies)
    may_answer = settings.method == "relation" or fit.favours_relation
    relation = read_relation(window, loss_only=not may_answer)
    holds = _audit_relation(window, relation, fit)
    curve = _curve(window, relation, fit, holds)
    if fit.favours_relation and curve["method"][0] != "replay":
        fit = replace(fit, findings=tuple(Finding("no_replay", f.reason) for f in fit.findings))
    window.findings += relation.findings
    said = (*inferred(window), *changes)
    return replaced(
        window.estimate(
            "jobs", curve, summary(window), (fit, holds), said, outcomes(tally), timeline
        ),
        advice=Advice(servers=enough_servers(tally, window.servers, settings.max_wait or 0.0)),
        unit=window.observed.unit(settings.rule),
        levels=levels.columns if levels else {},
    )


def _audit_relation(window: JobWindow, relation: Relation, fit: Check) -> Check:
    settings, traffic, servers = window.settings, window.traffic, window.behaviour.servers
    if not np.isfinite(relation.figures["loss"]).any():
        return Check()
    if settings.method == "relation" or _prefers_relation(window, relation, fit):
        if (doubt := traffic.not_poisson) and not (window.levels and window.levels.arrivals_vary):
            reason = f"{doubt}, and unless they react to the queue the relation is then wrong"
            window.findings.append(Finding("not_poisson", reason, (LOSS,), factor=UNBOUNDED))
        return unchecked("the relation is not audited: there is no replay to hold it against")
    if fit.passed is False:
        return Check()
    capacities = path_capacities(settings, window.grid, servers)
    name = "as_observed" if settings.what_if else "shadow"
    # At the observed limit itself the relation is the observed loss, which proves nothing.
    smaller = capacities < window.tally.least["limit"] * (1 - 1e-9)
    cause = traffic.not_poisson or (
        "service times are not exponential, and with several servers that matters"
        if servers > 1 and abs(traffic.service_scv - 1) > 0.2
        else "arrivals or service times depend on those before them"
    )
    return check_relation(
        (relation.figures["loss"], relation.loss_without_block),
        replayed_loss(window.tally, name, len(capacities)),
        smaller if settings.what_if else smaller & window.probes,
        traffic.jobs,
        cause,
    )


def _curve(window: JobWindow, relation: Relation, fit: Check, holds: Check) -> Columns:
    settings, jobs = window.settings, window.traffic.jobs
    cap = suspected_cap(window.tally, window.behaviour.servers)
    solves = settings.method == "solver" or bool(
        settings.method == "auto" and cap and cap.arrival_rate
    )
    if cap:
        # Offered traffic that comes in batches of one size looks capped too, and is replayed right.
        window.findings.append(
            capped(cap, doubted=not solves and window.observed.shows != "offered")
        )
    if not window.traffic.mean_service and window.tally.total("drawn"):
        window.note("nothing_served", "no job has been served, so nothing says how long one takes")
        curve = window.curve("replay", {})
    elif solves:
        curve = solved_curve(window, cap)
    elif settings.method == "relation" or _prefers_relation(window, relation, fit):
        bounds = window.interval(relation.figures["loss"], relation.loss_without_block, jobs)
        curve = window.curve("relation", relation.figures | bounds)
    else:
        curve = replayed_curve(window, fit, holds)
        if window.load >= 1 and jobs >= 100:
            window.allow_for_overload(curve, window.load)
    if not settings.what_if and not cap:
        curve["relation_loss"] = relation.figures["loss"]
    return curve


def _prefers_relation(window: JobWindow, relation: Relation, fit: Check) -> bool:
    usable = bool(np.isfinite(relation.figures["loss"]).any()) and not window.settings.what_if
    return window.settings.method == "auto" and fit.favours_relation and usable


def capped(cap: Cap, *, doubted: bool) -> Finding:
    reason = (
        f"the log seems capped at {wording.counted(cap.capacity, 'job')} but holds no lost jobs: "
        "if refusals were left out, a replay misses that traffic and finds too little loss; "
        "if producers were blocked, give --when-full block and log when each job was offered"
    )
    return Finding("capped_log", reason, FIGURES if doubted else ())
