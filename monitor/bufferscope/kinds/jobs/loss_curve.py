"""From a window's tally to the estimate: which method answers, and which rows are shown."""

import math

import numpy as np

from bufferscope.audit.replay_fit import (
    Check,
    allow_for_reactions,
    check_relation,
    check_replay,
    not_poisson,
)
from bufferscope.core import wording
from bufferscope.core.estimate import Advice, Audit, Estimate, Totals
from bufferscope.core.grid import Grid
from bufferscope.core.policy import COUNT, POLICIES
from bufferscope.core.settings import Settings
from bufferscope.core.trace import OUTCOMES
from bufferscope.kinds.jobs.by_relation import read_relation
from bufferscope.kinds.jobs.by_replay import replayed_curve
from bufferscope.kinds.jobs.by_solver import solved_curve
from bufferscope.kinds.jobs.shadow_sets import path_capacities
from bufferscope.kinds.jobs.summary import inferred, summary, timeline
from bufferscope.kinds.jobs.window import JobWindow
from bufferscope.numerics.arrays import Columns, accumulated, ratio
from bufferscope.numerics.intervals import BLOCKS
from bufferscope.numerics.tally import Tally
from bufferscope.path.observed import ObservedQueue
from bufferscope.path.traffic import Cap, Traffic, suspected_cap
from bufferscope.path.workload.path import WorkloadPath
from bufferscope.relations.crossings import level_crossings
from bufferscope.relations.relation import Relation
from bufferscope.replay.figures import replayed_loss
from bufferscope.replay.more_servers import enough_servers


def job_estimate(
    settings: Settings,
    observed: ObservedQueue,
    grid: Grid,
    workload: WorkloadPath | None,
    tally: Tally,
    changes: list[str],
) -> Estimate:
    load_over_time, tally = timeline(tally, observed), tally.regrouped(BLOCKS)
    levels = level_crossings(tally, workload) if workload else None
    window = JobWindow(settings, observed, grid, tally, Traffic.of(tally), levels)
    relation = read_relation(settings, observed, grid, workload, tally, window.traffic)
    fit = check_replay(observed, tally, window.traffic, settings)
    fit = allow_for_reactions(fit, levels) if levels else fit
    holds = _audit_relation(window, relation, fit)
    curve = _curve(window, relation, fit, holds)

    shown = grid.shown(_useful_up_to(window, curve))
    lost = tally.counters.get("shadow_lost")
    reasons = (*fit.reasons, *holds.reasons, *window.reasons, *relation.reasons)
    return Estimate(
        settings.policy,
        window.servers,
        {name: values[shown] for name, values in curve.items()},
        summary(observed, tally, window.traffic, levels),
        Audit(fit.passed, holds.passed, reasons, (*inferred(observed, settings), *changes)),
        Advice(servers=enough_servers(tally, window.servers, settings.max_wait or 0.0)),
        observed.unit(settings.policy),
        traffic_factor=settings.traffic_factor,
        ladder=grid.ladder,
        totals=Totals(
            dict(zip(OUTCOMES, map(int, tally.counters["outcomes"]), strict=True)),
            np.empty(0) if lost is None else accumulated(lost, len(shown))[shown],
        ),
        occupancy=np.trim_zeros(
            np.nan_to_num(ratio(tally.total("time_at_level"), window.traffic.duration)), "b"
        ),
        timeline=load_over_time,
        levels=levels.columns if levels else {},
    )


def _audit_relation(window: JobWindow, relation: Relation, fit: Check) -> Check:
    settings = window.settings
    if not np.isfinite(relation.figures["loss"]).any():
        return Check(None)
    if settings.method == "relation" or _prefers_relation(window, relation, fit):
        reacts = window.levels is not None and window.levels.arrivals_vary
        doubt = None if reacts else not_poisson(window.traffic)
        doubts = (
            (f"{doubt}, and unless they react to the queue the relation is then wrong",)
            if doubt
            else ()
        )
        return Check(
            None,
            ("the relation is not audited: there is no replay to hold it against", *doubts),
        )
    if fit.passed is False:
        return Check(None)
    capacities = path_capacities(settings, window.grid, window.observed.servers)
    name = "as_observed" if settings.what_if else "shadow"
    # At the observed limit itself the relation is the observed loss, which proves nothing.
    smaller = capacities < window.tally.least["limit"] * (1 - 1e-9)
    return check_relation(
        (relation.figures["loss"], relation.loss_without_block),
        replayed_loss(window.tally, name, len(capacities)),
        smaller if settings.what_if else smaller & window.probes,
        window.traffic,
        window.observed.servers,
    )


def _curve(window: JobWindow, relation: Relation, fit: Check, holds: Check) -> Columns:
    settings = window.settings
    cap = suspected_cap(window.tally, window.observed.servers)
    if cap:
        window.reasons.append(
            f"the log seems capped at {wording.counted(cap.capacity, 'job')} but holds no lost "
            "jobs: if refusals were left out, a replay misses that traffic and finds too "
            "little loss"
        )
    if not window.traffic.mean_service and window.tally.total("drawn"):
        window.reasons.append("no job has been served, so nothing says how long one takes")
        curve = window.curve("replay", {})
    elif settings.method == "solver" or (settings.method == "auto" and cap and cap.arrival_rate):
        curve = solved_curve(window, cap)
    elif settings.method == "relation" or _prefers_relation(window, relation, fit):
        figures = relation.figures
        curve = window.curve(
            "relation", figures | window.interval(figures["loss"], relation.loss_without_block)
        )
    else:
        curve = replayed_curve(window, fit, holds)
    if cap and settings.method != "solver" and not (settings.method == "auto" and cap.arrival_rate):
        _blank_past_cap(window, curve, cap)
    if not settings.what_if and not cap:
        curve["relation_loss"] = relation.figures["loss"]
    _allow_for_overload(window, curve)
    return curve


def _prefers_relation(window: JobWindow, relation: Relation, fit: Check) -> bool:
    usable = bool(np.isfinite(relation.figures["loss"]).any()) and not window.settings.what_if
    return window.settings.method == "auto" and fit.favours_relation and usable


def _blank_past_cap(window: JobWindow, curve: Columns, cap: Cap) -> None:
    # Offered traffic that comes in batches of one size looks capped too, and is replayed right.
    if window.observed.shows == "offered":
        return
    past = (
        window.grid.capacities >= cap.capacity
        if window.settings.policy == COUNT.name
        else curve["loss"] == 0
    )
    for name in ("loss", "loss_low", "loss_high"):
        curve[name] = np.where(past, np.nan, curve[name])
    curve["loss_high"] = np.where(past, np.nan, 1.0)


def _allow_for_overload(window: JobWindow, curve: Columns) -> None:
    if not window.load >= 1 or window.traffic.jobs < 100 or curve["method"][0] != "replay":
        return
    floor = 1 - 1 / window.load
    window.reasons.append(
        f"the load is {window.load:.3g}: in lasting overload at least {wording.percent(floor)} "
        "of the work is lost at any capacity, and a large one only puts that off"
    )
    # A limit on work sheds the long jobs, so its share of jobs may stay below that for good.
    shedding = (
        curve["work_loss"] >= 0.9 * floor if POLICIES[window.settings.policy].limits_work else False
    )
    curve["loss_high"] = np.maximum(curve["loss_high"], np.where(shedding, 0, floor))


def _useful_up_to(window: JobWindow, curve: Columns) -> float:
    """Well past both the observed limit and the last capacity that was seen to lose a job."""
    capacities, loss = window.grid.capacities, curve["loss"]
    seen = capacities[loss * window.traffic.jobs > 0.5].max(initial=0)
    far = capacities[loss > 1e-12].max(initial=0)
    same_rule = window.observed.policy == window.settings.policy
    own = window.observed.capacity if same_rule and math.isfinite(window.observed.limit) else 0
    least = window.servers + 64 if window.settings.policy == COUNT.name else window.grid.probes[6]
    return float(max(2 * seen, 4 * own, far, least))
