"""The estimate of a queue that is not plain."""

import math
from dataclasses import replace

import numpy as np

from bufferscope.audit.general_fit import check_general
from bufferscope.core import wording
from bufferscope.core.behaviour import ASSUMED, INFERRED, Behaviour
from bufferscope.core.behaviour_words import described
from bufferscope.core.estimate import Estimate, Observed, known
from bufferscope.core.finding import FIGURES, Check, Finding
from bufferscope.core.policy import COUNT
from bufferscope.core.settings import Settings
from bufferscope.kinds.jobs import summary
from bufferscope.kinds.jobs.general.curve import GeneralCurve
from bufferscope.kinds.jobs.general.ladders import MAIN, TWIN
from bufferscope.kinds.jobs.general.replay import GeneralReplay
from bufferscope.kinds.jobs.loss_curve import capped
from bufferscope.kinds.jobs.window import JobWindow
from bufferscope.numerics.arrays import Columns, ratio
from bufferscope.numerics.intervals import BLOCKS
from bufferscope.numerics.tally import Tally
from bufferscope.path.behaviours import slowdown, study
from bufferscope.path.behaviours.description import Description
from bufferscope.path.traffic import suspected_cap
from bufferscope.replay.general.counts import Counts


def general_estimate(
    plain: JobWindow,
    general: GeneralReplay,
    runs: dict[str, Tally],
    timeline: Columns,
    changes: list[str],
) -> Estimate:
    """`plain` is the same window, read as a plain queue's."""
    assert general.ladders is not None
    settings, ladders, description = plain.settings, general.ladders, general.reading.known
    runs = {name: each.regrouped(BLOCKS) for name, each in runs.items()}
    queue = general.reading.behaviour(settings, plain.behaviour)
    asked, _ = study.changed(queue, description.fitted, settings.otherwise, settings)
    window = replace(plain, behaviour=asked, grid=ladders.grid, levels=None)
    twin = runs[TWIN]
    fit = check_general(queue, twin, plain.observed, plain.tally, plain.traffic, settings)
    if any(each.code == "out_of_order" for each in description.findings.values()):
        fit = replace(fit, passed=False)
    window.findings += _doubts(window, queue, twin)
    seen = len(description.fitted.stretch) - 1 if queue.slowdown else None
    curves = GeneralCurve(window, ladders, runs, seen)
    curve = curves.curve() if plain.traffic.mean_service else _nothing_served(window)
    load = _load(twin, queue, description, None)
    asked_load = _load(twin, queue, description, settings.with_servers)
    asked_load *= 1 if queue.clients else settings.traffic_factor
    if queue.clients or queue.producers:
        # Clients that wait for the queue cannot overload it.
        asked_load = asked_load if asked_load < 1 else math.nan
    elif asked_load >= 1 and twin.records >= 100:
        window.allow_for_overload(curve, asked_load)
    observed = _observed(plain, queue, twin, load)
    said = (*_inferred(plain, queue, general), *changes)
    scale = ratio(load, plain.traffic.work_rate / plain.observed.servers)
    timeline = timeline | {"load": timeline["load"] * scale}
    outcomes = summary.outcomes(plain.tally)
    estimate = window.estimate("jobs", curve, observed, (fit, Check()), said, outcomes, timeline)
    shown = Counts(runs[MAIN], ladders.rungs, estimate.curve["capacity"])
    return replace(
        estimate,
        unit=settings.rule.unit(),
        totals=replace(estimate.totals, shadow_lost=shown.between(ladders.lost).round()),
        occupancy=np.empty(0) if queue.keyed or _unlogged(plain) else estimate.occupancy,
        asked_load=asked_load,
        untimed=curves.untimed(),
    )


def with_doubts(plain: Estimate, studied: Description, settings: Settings) -> Estimate:
    """A plain queue's estimate, with what the study of its behaviours puts in doubt."""
    # Its own audit tells when jobs are out of order, and only a replay ignores their reactions.
    replayed = plain.curve["method"][0] == "replay"
    passed_over = {"out_of_order"} if replayed else {"out_of_order", "clients_unnamed"}
    findings = [each for code, each in studied.findings.items() if code not in passed_over]
    spoiling = ["retries", "keyed", "batch_size"]
    spoiling += ["clients"] * (settings.method in ("auto", "replay"))
    phrases = described(studied.behaviour, set(studied.behaviour.parts) & set(spoiling))
    cure = "only a replay under policy count or wait allows for that"
    findings += [Finding("not_plain", f"{each}: {cure}", FIGURES) for each in phrases.values()]
    return replace(plain, audit=replace(plain.audit, findings=(*findings, *plain.audit.findings)))


def _nothing_served(window: JobWindow) -> Columns:
    window.note("nothing_served", "no job has been served, so nothing says how long one takes")
    return window.curve("replay", {})


def _unlogged(plain: JobWindow) -> bool:
    return plain.observed.shows == "offered"


def _doubts(window: JobWindow, queue: Behaviour, twin: Tally) -> list[Finding]:
    findings, tally = [], window.tally
    bounded = queue.clients or queue.keyed or queue.batch_size or queue.when_full == "block"
    if not (bounded or _unlogged(window)) and (cap := suspected_cap(tally, queue.servers)):
        findings.append(capped(cap, doubted=True))
    rows = sum(float(twin.total(f"logged_{each}")) for each in ("served", "refused", "timed_out"))
    if rows < tally.records:
        reason = (
            f"the curve rests on the last {rows:,.0f} of the {tally.records:,} jobs, since those "
            "before did not show all that the queue does"
        )
        findings.append(Finding("later_jobs_only", reason))
    return findings


def _load(twin: Tally, queue: Behaviour, description: Description, servers: int | None) -> float:
    """The requests' work for each unit of the servers' time, when all of them are busy."""
    if queue.keyed:
        return math.nan
    duration, staffed = (float(twin.total(name).sum()) for name in ("duration", "staffed"))
    if servers is not None:
        staffed = servers * (duration if queue.server_range else staffed / queue.servers)
    count = servers or queue.servers
    stretch = slowdown.extended(description.fitted, count).stretch
    # Short of overload, fewer jobs at once may get more done.
    best = (np.arange(len(stretch)) / stretch)[: count + 1].max() / count if len(stretch) > 1 else 1
    return float(ratio(twin.total("work"), staffed * best))


def _observed(plain: JobWindow, queue: Behaviour, twin: Tally, load: float) -> Observed:
    observed = replace(
        summary.summary(plain),
        capacity=queue.capacity,
        policy=queue.policy,
        servers=queue.servers,
        load=known(load),
    )
    if queue.keyed or _unlogged(plain):
        observed = replace(observed, idle=None, busy_period_mean=None)
    if plain.observed.shows == "starts":
        return observed
    figures = Counts(twin, np.zeros(1), np.zeros(1)).figures()
    mean_wait, p99, jobs = (known(figures[n][0]) for n in ("mean_wait", "p99_wait", "mean_jobs"))
    observed = replace(observed, mean_wait=mean_wait, p99_wait=p99, mean_jobs=jobs)
    if not _unlogged(plain):
        return observed
    tried, lost = (int(twin.total(name).sum()) for name in ("tried", "lost"))
    return replace(observed, jobs=tried, lost=lost)


def _inferred(plain: JobWindow, queue: Behaviour, general: GeneralReplay) -> list[str]:
    sentences = []
    if queue.keyed or queue.batch_size:
        if plain.settings.servers is None and not _unlogged(plain):
            each = "for each key" if queue.keyed else "from the batches in service at once"
            sentences.append(f"{wording.counted(queue.servers, 'server')}, {each}")
    elif not queue.server_range:
        sentences += summary.servers_inferred(plain)
    found = [name for name in queue.parts if queue.sources.get(name) in (INFERRED, ASSUMED)]
    sentences += described(queue, found).values()
    if math.isfinite(capacity := general.reading.limit.value):
        sentences.append(f"{COUNT.named(capacity, 'jobs', queue.in_service)}, from the losses")
    if general.reading.draws.drawn:
        sentences.append(summary.DRAWN)
    return sentences
