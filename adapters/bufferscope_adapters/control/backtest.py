"""Runs the controller in a closed loop on a trace's traffic, beside fixed capacities.

The jobs are offered to a simulated queue whose limit the controller sets. Its observer is told
only what a log would hold at that moment: jobs that have ended, and no size for a lost one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bufferscope.core.estimate import Estimate
from bufferscope.core.grid import MOST_PLACES
from bufferscope.core.policy.count import MAX_JOBS_PRESENT
from bufferscope.core.settings import Settings
from bufferscope.core.trace import DROPPED, SERVED, Trace
from bufferscope.numerics.arrays import Columns, Floats
from bufferscope.observer import Observer
from bufferscope.path.draws import Draws
from bufferscope.path.durations import read_durations
from bufferscope.path.observed import ObservedQueue
from bufferscope.path.queue import Queue, tie
from bufferscope.streaming.timebase import Timebase
from bufferscope_adapters.control.controller import Controller
from bufferscope_adapters.control.rules import Rules
from bufferscope_adapters.control.target import Limit, Target
from bufferscope_adapters.outputs.snapshot import Snapshot

#: An estimate is made afresh once the window has gained this share of new jobs, or this many.
_NEW_SHARE, _NEW_JOBS = 0.02, 128


@dataclass(frozen=True)
class Outcome:
    """How the whole trace fared. Waits are over admitted jobs."""

    #: `None` for the controller, and for a queue with no limit.
    capacity: float | None
    loss: float
    mean_wait: float | None
    p99_wait: float | None
    on_time: float | None


@dataclass(frozen=True)
class Change:
    #: Seconds since the first job.
    time: float
    capacity: float
    cause: str
    reason: str


@dataclass(frozen=True)
class Backtest:
    policy: str
    unit: str
    servers: int
    jobs: int
    duration: float
    controller: Outcome
    #: The capacity that hindsight would choose; `None` if there is none, and a note says why.
    best_fixed: Outcome | None
    #: The limit that the controller started from.
    unchanged: Outcome
    notes: list[str]
    changes: list[Change]
    #: How many decisions there were, by action and then by cause.
    decisions: dict[str, dict[str, int]]


@dataclass
class _Simulated(Target):
    capacity: float

    def read(self, queue: str, estimate: Estimate) -> Limit:
        return Limit(self.capacity if self.capacity < math.inf else None)

    def write(self, queue: str, capacity: float, estimate: Estimate) -> None:
        self.capacity = capacity


def backtest(
    trace: Trace,
    whole: Estimate,
    settings: Settings,
    rules: Rules,
    progress: Callable[[float], None] = lambda share: None,
) -> Backtest:
    """`whole` is the trace's estimate with no window, and `settings` are those of a live run."""
    arrival, service = _offered(trace, whole.observed.servers or 1, settings)
    live = replace(
        settings,
        servers=whole.servers,
        observed_policy=settings.policy,
        capacity=None,
        rate=None,
        traffic_factor=1.0,
        with_servers=None,
        distributions=False,
    )
    if live.method == "auto" and live.max_loss is None and live.max_wait is None:
        # The solver's extension of the loss takes time, and has no say in advice for a deadline.
        live = replace(live, method="replay")
    own = whole.observed.capacity if whole.observed.policy == settings.policy else None
    first = rules.bounded(math.inf if own is None else own)
    waits, changes, decisions = _closed_loop(arrival, service, live, rules, first, progress)

    def fixed(capacity: float) -> Outcome:
        walk = Queue(0).walk(arrival, service, whole.servers, live.rule, capacity)
        waits = np.where(walk.lost, np.nan, walk.wait)
        return _outcome(capacity, arrival, service, waits, live)

    best = _best_fixed(whole, settings, rules)
    notes = [f"There is no best fixed capacity. {whole.advice.reason}"] if best is None else []
    if whole.audit.replay_fits is False:
        notes.append(
            "These figures are no basis for a change, as a replay does not reproduce the log: "
            f"{'; '.join(whole.audit.reasons[:2])}."
        )
    elif np.isnan(whole.curve["loss"]).any():
        notes.append(f"These figures may be far out: {'; '.join(whole.audit.reasons)}.")
    return Backtest(
        live.policy,
        whole.unit,
        whole.servers,
        len(arrival),
        float(arrival[-1]),
        _outcome(math.inf, arrival, service, waits, live),
        None if best is None else fixed(best),
        fixed(first),
        notes,
        changes,
        decisions,
    )


def _offered(trace: Trace, servers: int, settings: Settings) -> tuple[Floats, Floats]:
    """Each job's arrival and service, drawn as a replay does where the log lost the job."""
    assert trace.times is not None
    jobs = read_durations(Timebase.of(trace.times).relative(trace.columns), settings.rate)
    draws = Draws(settings.seed), Draws(settings.seed)
    observed = ObservedQueue(Queue(MOST_PLACES), Queue(MOST_PLACES), *draws, servers=servers)
    return jobs.arrival / settings.traffic_factor, observed.follow(jobs, settings).service


def _closed_loop(
    arrival: Floats,
    service: Floats,
    settings: Settings,
    rules: Rules,
    first: float,
    progress: Callable[[float], None],
) -> tuple[Floats, list[Change], dict[str, dict[str, int]]]:
    """Each job's wait, NaN if it was lost; the changes; and the counts of decisions."""
    target, queue, observer = _Simulated(first), Queue(MAX_JOBS_PRESENT), Observer(**vars(settings))
    controller = Controller(target, lambda _: rules, lambda _: settings, apply=True, quiet=True)
    waits, limits = np.full((2, len(arrival)), np.nan)
    estimate, changes, policy = observer.estimate(), [], settings.rule
    counts: dict[str, dict[str, int]] = {}
    offered = logged = estimated = tick = 0
    received = -math.inf
    while offered < len(arrival):
        tick += 1
        if (
            logged == offered
            and tick * rules.interval - received > rules.stale_after + rules.interval
        ):
            # Nothing more can happen until the next job.
            tick = max(tick, math.floor(arrival[offered] / rules.interval))
        now = tick * rules.interval
        rows = slice(offered, int(arrival.searchsorted(now)))
        if rows.stop > offered:
            walk = queue.walk(
                arrival[rows], service[rows], settings.servers or 1, policy, target.capacity
            )
            waits[rows], limits[rows] = np.where(walk.lost, np.nan, walk.wait), target.capacity
            offered = rows.stop
        rows = slice(logged, offered)
        ended = ~(arrival[rows] + waits[rows] + service[rows] > now)
        if count := int(np.append(ended, False).argmin()):
            rows = slice(logged, logged + count)
            observer.learn_many(_log(arrival[rows], service[rows], waits[rows], limits[rows]))
            logged, received = rows.stop, now
        if logged - estimated > min(_NEW_SHARE * (estimate.observed.jobs or 0), _NEW_JOBS):
            estimate, estimated = observer.estimate(), logged
            progress(offered / len(arrival))
        snapshot = Snapshot({"": estimate}, received={"": received} if logged else {})
        decision = controller.step(snapshot, now)[""]
        if decision.counts != counts and decision.action == "apply":
            changes.append(Change(now, target.capacity, decision.cause, decision.reason))
        counts = decision.counts
    return waits, changes, counts


def _log(arrival: Floats, service: Floats, waits: Floats, limits: Floats) -> Trace:
    lost = np.isnan(waits)
    columns: Columns = {
        "arrival": arrival,
        "wait": waits,
        "service": np.where(lost, np.nan, service),
        "outcome": np.where(lost, DROPPED, SERVED).astype(np.int8),
        "limit": limits,
    }
    return Trace("jobs", columns)


def _best_fixed(whole: Estimate, settings: Settings, rules: Rules) -> float | None:
    curve = whole.curve
    if settings.max_loss is None and settings.max_wait is None:
        allowed = (rules.min_capacity <= curve["capacity"]) & (
            curve["capacity"] <= rules.max_capacity
        )
        on_time = np.nan_to_num(curve["on_time"]) * allowed
        if on_time.any():
            return float(curve["capacity"][on_time.argmax()])
    return None if whole.advice.capacity is None else rules.bounded(whole.advice.capacity)


def _outcome(
    capacity: float, arrival: Floats, service: Floats, waits: Floats, settings: Settings
) -> Outcome:
    admitted = waits[~np.isnan(waits)]
    deadline = settings.deadline and settings.deadline + tie(arrival[-1])
    return Outcome(
        capacity if capacity < math.inf else None,
        1 - len(admitted) / len(waits),
        float(admitted.mean()) if len(admitted) else None,
        float(np.quantile(admitted, 0.99)) if len(admitted) else None,
        deadline and float(np.mean(waits + service <= deadline)),
    )
