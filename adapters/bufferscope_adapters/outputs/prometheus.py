"""The snapshot as Prometheus metrics. A value that is unknown is left out."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from prometheus_client.core import Metric

from bufferscope import __version__
from bufferscope.core.estimate import Estimate
from bufferscope.core.trace import OUTCOMES
from bufferscope_adapters.outputs import ladder
from bufferscope_adapters.outputs.metrics import BY_COLUMN, METRICS, PREFIX
from bufferscope_adapters.outputs.snapshot import Snapshot
from bufferscope_adapters.outputs.text import distinct, exact, printable

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
VERDICTS = ("ok", "not_enough_data", "no_capacity_fits", "no_target")

#: A metric's name without the prefix, its labels and its value.
Reading = tuple[str, dict[str, str], float | None]
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
_capacity_label = functools.lru_cache(maxsize=4096)(exact)


def metric_families(snapshot: Snapshot) -> list[Metric]:
    """What a collector on any registry gives for this snapshot."""
    families = []
    for name, samples in _samples(snapshot).items():
        families.append(Metric(PREFIX + name.removesuffix("_total"), METRICS[name], _type(name)))
        for labels, value in samples:
            families[-1].add_sample(PREFIX + name, labels, value)
    return families


def render_metrics(snapshot: Snapshot) -> bytes:
    """The same in the text format.

    prometheus_client's writer checks and escapes every label of every sample, which for 100 queues
    takes a third of a second from the thread that reads. Here each set of labels is spelled once.
    """
    spelled = functools.cache(_spelled)
    parts = []
    for name, samples in _samples(snapshot).items():
        full = PREFIX + name
        lines = [f"{full}{spelled(*labels.items())} {value!r}\n" for labels, value in samples]
        head = f"# HELP {full} {METRICS[name]}\n# TYPE {full} {_type(name)}\n"
        parts.append((head + "".join(lines)).encode())
    return b"".join(parts)


def _spelled(*labels: tuple[str, str]) -> str:
    pairs = [f'{name}="{value.translate(_ESCAPES)}"' for name, value in sorted(labels)]
    return "{" + ",".join(pairs) + "}" if pairs else ""


def _samples(snapshot: Snapshot) -> dict[str, list[tuple[dict[str, str], float]]]:
    """By metric. A counter is there even with no sample."""
    samples: dict[str, list[tuple[dict[str, str], float]]] = {name: [] for name in METRICS}
    for name, labels, value in _readings(snapshot):
        if value is not None and math.isfinite(value):
            samples[name].append((labels, float(value)))
    return {name: each for name, each in samples.items() if each or _type(name) == "counter"}


def _type(name: str) -> str:
    return "counter" if name.endswith("_total") else "gauge"


def _readings(snapshot: Snapshot) -> Iterator[Reading]:
    yield "build_info", {"version": __version__}, 1
    yield "records_total", {}, snapshot.records
    yield "late_records_total", {}, snapshot.late
    yield "checkpoint_ok", {}, snapshot.checkpoint_ok
    if source := snapshot.source:
        yield "source_stale", {}, source.stale is not None
        yield "source_answered_timestamp_seconds", {}, source.answered
        yield "queues_left_out", {}, source.left_out
    for reason, count in snapshot.skipped.items():
        yield "skipped_records_total", {"reason": reason}, count
    queues = [*snapshot.estimates, *snapshot.received, *snapshot.decisions]
    for queue, label in distinct(queues, functools.partial(printable, keep="\n\t")).items():
        labels = {"queue": label}
        yield "last_received_timestamp_seconds", labels, snapshot.received.get(queue)
        yield "budget_waiting_places", labels, (snapshot.budget or {}).get(queue)
        if estimate := snapshot.estimates.get(queue):
            for readings in (_observed, _judged, _by_capacity):
                yield from _in_seconds_only(readings(estimate, labels), estimate)
        if scraped := snapshot.scraped.get(queue):
            yield (
                "first_look",
                labels | {"system": printable(scraped.system), "state": scraped.state},
                1,
            )
            yield "replicas", labels, len(scraped.replicas)
            if (worst := scraped.replicas[0]).jobs and worst.lost is not None:
                yield "worst_replica_loss_ratio", labels, worst.lost / worst.jobs
        if decision := snapshot.decisions.get(queue):
            last = {"action": decision.action, "cause": decision.cause}
            yield "controller_last_decision_info", labels | last, 1
            yield "controller_current_capacity", labels, decision.current
            yield "controller_chosen_capacity", labels, decision.capacity
            for action, causes in decision.counts.items():
                for cause, count in causes.items():
                    kind = {"action": action, "cause": cause}
                    yield "controller_decisions_total", labels | kind, count


def _in_seconds_only(readings: Iterator[Reading], estimate: Estimate) -> Iterator[Reading]:
    """A slotted trace counts time in slots, which must not be exported as seconds."""
    if estimate.kind != "slots":
        return readings
    return (reading for reading in readings if "_second" not in reading[0])


def _observed(estimate: Estimate, labels: dict[str, str]) -> Iterator[Reading]:
    observed, totals = estimate.observed, estimate.totals
    about = {"policy": estimate.policy, "unit": estimate.unit, "kind": estimate.kind}
    yield "queue_info", labels | about | {"method": estimate.method}, 1
    yield "servers", labels, estimate.servers
    yield "traffic_factor", labels, estimate.traffic_factor
    yield "load_ratio", labels, observed.load
    if estimate.kind == "model":
        return
    policy = {"policy": observed.policy or estimate.policy}
    yield "observed_capacity", labels | policy, observed.capacity
    yield "observed_servers", labels, observed.servers
    yield "observed_jobs", labels, observed.jobs
    if observed.jobs and observed.lost is not None:
        yield "observed_loss_ratio", labels, observed.lost / observed.jobs
    yield "observed_wait_mean_seconds", labels, observed.mean_wait
    yield "observed_wait_p99_seconds", labels, observed.p99_wait
    yield "observed_arrivals_per_second", labels, observed.arrival_rate
    yield "observed_service_mean_seconds", labels, observed.mean_service
    yield "observed_idle_ratio", labels, observed.idle
    yield "observed_busy_period_mean_seconds", labels, observed.busy_period_mean
    yield "observed_window_seconds", labels, observed.duration
    # A counter that is there from the start lets `increase()` see the very first loss.
    zeros = dict.fromkeys(OUTCOMES, 0) if estimate.kind == "jobs" else {}
    for outcome, count in (zeros | totals.jobs).items():
        yield "jobs_total", labels | {"outcome": outcome}, count
    yield "drifts_total", labels, totals.drifts
    yield "last_record_timestamp_seconds", labels, totals.last_time


def _judged(estimate: Estimate, labels: dict[str, str]) -> Iterator[Reading]:
    advice = estimate.advice
    yield "replay_fits", labels, estimate.audit.replay_fits
    yield "relation_holds", labels, estimate.audit.relation_holds
    for code, effect in sorted({(f.code, f.effect) for f in estimate.audit.findings if f.doubts}):
        yield "audit_finding_info", labels | {"code": code, "effect": effect}, 1
    yield "recommended_capacity", labels, advice.capacity
    if (row := ladder.row_of(estimate, advice.capacity)) is not None:
        yield "recommended_wait_p99_seconds", labels, estimate.curve["p99_wait"][row]
    yield "recommended_servers", labels, advice.servers
    for verdict in VERDICTS:
        yield "advice_verdict", labels | {"verdict": verdict}, advice.verdict == verdict


def _by_capacity(estimate: Estimate, labels: dict[str, str]) -> Iterator[Reading]:
    curve = estimate.curve
    rows = np.flatnonzero(np.isin(curve["capacity"], estimate.ladder))
    series = [
        labels | {"policy": estimate.policy, "capacity": _capacity_label(capacity)}
        for capacity in curve["capacity"][rows].tolist()
    ]
    columns = {name: curve[column] for column, name in BY_COLUMN.items() if column in curve}
    if len(estimate.totals.shadow_lost):
        columns["shadow_lost_jobs_total"] = estimate.totals.shadow_lost
    for name, values in columns.items():
        for each, value in zip(series, values[rows].tolist(), strict=True):
            yield name, each, value
