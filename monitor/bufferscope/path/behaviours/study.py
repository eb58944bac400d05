"""Goes through a stretch of a log for every behaviour, each in the light of those before it."""

import math

import numpy as np

from bufferscope.core.behaviour import ASSUMED, GIVEN, Behaviour
from bufferscope.core.fitted import Fitted
from bufferscope.core.settings import Settings
from bufferscope.numerics.arrays import Floats
from bufferscope.path.behaviours import batches, closed_loop, leaving, order, overflow, retries
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.keys import servers_for_each_key
from bufferscope.path.behaviours.log import Log
from bufferscope.path.behaviours.server_changes import infer_changes
from bufferscope.path.behaviours.slowdown import infer_slowdown

#: Seconds to the first retry, where nothing says.
_USUAL_BACKOFF = 1.0


def stated(settings: Settings) -> Description:
    """What the options say."""
    known = Description()
    simple = ("timeout", "retries", "clients", "order", "when_full")
    given = {name: getattr(settings, name) for name in simple}
    known.behaviour, known.fitted = changed(known.behaviour, known.fitted, given, settings)
    if settings.backoff is not None:
        known.behaviour = known.behaviour.having(GIVEN, backoff=settings.backoff)
        known.fit(backoffs=retries.stated_backoffs(settings.backoff))
    if settings.retries:
        known.links, known.reach = "timing", float(known.fitted.backoffs[: settings.retries].max())
    if settings.patience is not None:
        waits, hazard = leaving.stated_hazard(settings.patience)
        known.fit(waits=waits, hazard=hazard)
        median = float(f"{np.median(settings.patience):.3g}")
        known.behaviour = known.behaviour.having(GIVEN, patience=median)
    if settings.batch is not None:
        size, interval = settings.batch
        timer = {"batch_interval": interval, "batch_timer": "after_end", "limits_waiting": True}
        known.behaviour = known.behaviour.having(GIVEN, batch_size=int(size), **timer)
    return known


def changed(
    queue: Behaviour, fitted: Fitted, parts: dict[str, object], settings: Settings
) -> tuple[Behaviour, Fitted]:
    """With parts that options set."""
    known = Description(queue, fitted)
    for name, value in parts.items():
        if value is not None:
            known.behaviour = known.behaviour.having(
                GIVEN, **{name: None if value == math.inf else value}
            )
    if parts.get("retries") is not None:
        known.fit(retry_chances=retries.stated_chances(known.behaviour.retries), retries_open=False)
        if known.behaviour.retries and queue.backoff is None and settings.backoff is None:
            known.behaviour = known.behaviour.having(ASSUMED, backoff=_USUAL_BACKOFF)
            known.fit(backoffs=retries.stated_backoffs(_USUAL_BACKOFF))
    return known.behaviour, known.fitted


def study(log: Log, known: Description, settings: Settings, servers: int) -> Log:
    """Add what the log shows to what is known. Returns it as that says it must be read.

    `servers` are those of a plain queue with this log.
    """
    given = settings.servers is not None
    if given or not known.counts_servers:
        known.detail(servers=servers)
    if not known.behaviour.keyed and (each := servers_for_each_key(log, servers, settings.servers)):
        known.infer(keyed=True)
        known.detail(servers=each)
    if known.behaviour.keyed:
        log = log.having(key=log.columns.get("key", np.full(len(log), np.nan))).unrolled()
    capacity = stated_capacity(log, settings)
    log = log.completed(known.behaviour.servers, math.inf if capacity is None else capacity)
    if log.shows != "offered":
        log = _study_the_queue(log, known, settings)
    elif not known.behaviour.keyed:
        infer_changes(log, known, given, 0)
    if "priority" in (known.behaviour.order, settings.with_order):
        order.name_classes(log, known)
    retries.infer_retries(log, known)
    closed_loop.infer_clients(log, known, retries.attempts_of(log, known).fresh)
    if log.shows in ("starts", "ends") and not known.behaviour.keyed:
        overflow.infer_blocking(log, known, capacity)
    return log


def stated_capacity(log: Log, settings: Settings) -> Floats | None:
    """The limit on the jobs present that each job met, where a column or an option says."""
    if not settings.observed_rule.counts_jobs:
        return None
    given = settings.capacity or math.inf
    if "limit" in log.columns:
        return np.asarray(np.where(np.isnan(log.columns["limit"]), given, log.columns["limit"]))
    return None if settings.capacity is None else np.full(len(log), given)


def _study_the_queue(log: Log, known: Description, settings: Settings) -> Log:
    given = settings.servers is not None
    overflow.infer_eviction(log, known)
    if known.behaviour.when_full == "drop-oldest":
        log = overflow.with_evictions(log)
    log = leaving.with_times_of_leaving(log, known.behaviour.timeout)
    # Told that the observed limit is on the wait, the user asks about limits in its place.
    if settings.observed_policy is None or settings.observed_rule.counts_jobs:
        leaving.infer_leaving(log, known)
    if log.shows == "starts" and log.served.any():
        batches.infer_batches(log, known, given)
        order.infer_order(log, known)
    elif log.shows == "ends":
        batches.doubt_shared_ends(log, known)
        if not given:
            order.doubt_order_of_ends(log, known)
    if not known.behaviour.keyed:
        # A window starts again after one lasting change, which serves the advice better.
        infer_changes(log, known, given, 2 if settings.window else 0)
    if log.shows == "starts" and not (known.behaviour.batch_size or known.behaviour.keyed):
        infer_slowdown(log, known)
    return log
