"""The order in which waiting jobs are served."""

import numpy as np

from bufferscope.core.finding import FIGURES, Finding
from bufferscope.core.fitted import MOST_CLASSES
from bufferscope.core.wording import counted
from bufferscope.numerics.arrays import Bools, Floats, Ints, ratio
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log, commonest, concurrency

_FEWEST_CASES = 10
#: Of the jobs that waited, this share may be out of turn, as some are in Envoy.
_OUT_OF_TURN = 0.1
#: Where nothing else orders the classes. Other names come in the middle, and numbers from 0 up.
_RANKS = {"critical": 0, "urgent": 0, "high": 1, "low": 3, "background": 4}


def infer_order(log: Log, known: Description) -> None:
    served = log.take(log.served)
    start, slack = served.start, log.moment
    waited = served.wait > slack
    passed = _passing(start, np.ones(len(start), dtype=bool), slack)
    if passed.sum() >= _FEWEST_CASES:
        if _infer_classes(served, known, slack):
            known.infer(order="priority")
        elif passed.sum() > _OUT_OF_TURN * waited.sum() and _newest_first(served, slack):
            known.infer(order="lifo")
    if known.behaviour.order == "priority" and known.behaviour.classes:
        ranks = np.array(known.fitted.ranks)[kinds_of(served, known.behaviour.classes)]
        passed = np.zeros(len(start), dtype=bool)
        for rank in np.unique(ranks):
            passed |= (ranks == rank) & _passing(start, ranks <= rank, slack)
    elif known.behaviour.order == "lifo":
        passed = _older_first(served, slack)
    if waited.sum() < 10 * _FEWEST_CASES:
        return
    known.clear("out_of_order")
    if passed.sum() > 2 * _OUT_OF_TURN * waited.sum():
        rule = {"fifo": "one first-come-first-served", "lifo": "a last-in-first-out"}
        reason = (
            f"{counted(passed.sum(), 'job')} started out of turn: this is not "
            f"{rule.get(known.behaviour.order, 'a priority')} queue"
        )
        known.doubt(Finding("out_of_order", reason, FIGURES))


def doubt_order_of_ends(log: Log, known: Description) -> None:
    """With no starts, jobs that pass the whole queue look like a server for nearly every place.

    But then no more jobs end in a second when many are present than when few are.
    """
    servers, present = known.behaviour.servers, log.found(log.leave)
    if log.dropped.sum() < _FEWEST_CASES or servers < 4:
        return
    capacity = commonest(present[log.dropped])[0]
    if not 0 < capacity - servers <= max(capacity / 10, 1):
        return
    stays = log.leave > log.arrival
    times, level, _ = concurrency(log.arrival[stays], log.leave[stays])
    few, many = (level[:-1] > servers / 3) & (level[:-1] <= servers * 0.6), level[:-1] >= servers
    ended = np.array([np.count_nonzero(np.diff(level)[rows] < 0) for rows in (few, many)])
    rates = ratio(ended, np.array([np.diff(times)[rows].sum() for rows in (few, many)]))
    if min(ended) < 10 * _FEWEST_CASES:
        return
    known.clear("order_untimed")
    if rates[1] < 1.35 * rates[0]:
        reason = (
            f"jobs end out of order, yet no faster when {servers:,} are present than when half as "
            "many are: they seem to wait and be served out of turn, so log when each began"
        )
        known.doubt(Finding("order_untimed", reason, FIGURES))


def name_classes(log: Log, known: Description) -> None:
    """Where priorities are stated or asked about and none shows, the names give the order."""
    names = _names(log)
    if names and not known.behaviour.classes:
        names.sort(key=lambda name: (_RANKS.get(name.lower(), 2), len(name), name))
        known.detail(classes=tuple(names))
        known.fit(ranks=tuple(range(len(names))))


def kinds_of(log: Log, classes: tuple[str, ...]) -> Ints:
    """Each job's place among the classes. An unknown class goes with the last."""
    kinds = np.full(len(log), len(classes) - 1)
    for kind, name in enumerate(classes if "class" in log.columns else ()):
        kinds[log.columns["class"] == name.encode()] = kind
    return kinds


def _names(log: Log) -> list[str]:
    names = np.unique(log.columns["class"]).tolist() if "class" in log.columns else []
    few = 1 < len(names) <= MOST_CLASSES
    return [name.decode(errors="replace") for name in names] if few else []


def _infer_classes(log: Log, known: Description, slack: float) -> bool:
    """Whether the classes pass each other one way only. If so, their order is noted."""
    names = tuple(_names(log))
    if not names:
        return False
    kinds = kinds_of(log, names)
    # Row a, column b: jobs of class a that started before an earlier one of class b.
    passes = np.column_stack(
        [
            np.bincount(kinds, _passing(log.start, kinds == kind, slack), len(names))
            for kind in range(len(names))
        ]
    )
    beats = (passes >= 3) & (passes > 10 * passes.T)
    if passes[beats].sum() < max(_FEWEST_CASES, 4 * passes[~beats].sum()):
        return False
    if not set(names) <= set(known.behaviour.classes) or "classes" not in known.evidence:
        known.improves("classes", int(passes[beats].sum()))
        ranks = np.unique(beats.sum(axis=0), return_inverse=True)[1]
        order = np.argsort(ranks, kind="stable")
        known.detail(classes=tuple(names[kind] for kind in order))
        known.fit(ranks=tuple(ranks[order].tolist()))
    return True


def _passing(start: Floats, others: Bools, slack: float) -> Bools:
    """The jobs that started well before an earlier one among the others."""
    return np.asarray(start < np.maximum.accumulate(np.where(others, start, -np.inf)) - slack)


def _newest_first(log: Log, slack: float) -> bool:
    return bool(_older_first(log, slack).sum() < _OUT_OF_TURN / 2 * (log.wait > slack).sum())


def _older_first(log: Log, slack: float) -> Bools:
    """The jobs that started while the newest was left waiting."""
    newest = (np.searchsorted(log.arrival, log.start - slack) - 1).clip(0)
    return np.asarray((newest > np.arange(len(log))) & (log.start[newest] > log.start + slack))
