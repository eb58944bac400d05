"""Clients that wait for an answer, think, and only then send again."""

import numpy as np

from bufferscope.core.finding import FIGURES, Finding
from bufferscope.core.fitted import SHARES
from bufferscope.numerics.arrays import Bools, Columns, Floats, Ints, ratio
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log, following

#: Unless chance would make this many of a client's requests overlap, that none does shows nothing.
_FEWEST_OVERLAPS, _LEAST_SHARE = 30, 0.02
_FEWEST_THINKS = 20


def infer_clients(log: Log, known: Description, fresh: Bools) -> None:
    clients = log.labels("client")
    if clients is None or log.shows in ("offered", "outcomes") or known.behaviour.keyed:
        return
    if known.behaviour.clients and "clients" not in known.evidence:
        return
    later = following(clients)
    linked = later >= 0
    think = (log.arrival[later] - log.leave)[linked]
    shuffled = following(np.random.default_rng(0).permutation(clients))
    by_chance = np.count_nonzero((log.arrival[shuffled] < log.leave - log.moment)[shuffled >= 0])
    overlaps = np.count_nonzero(think < -log.moment)
    if by_chance < max(_FEWEST_OVERLAPS, _LEAST_SHARE * len(log)) or overlaps > by_chance / 10:
        return
    # Names that are merely handed out in turn do not overlap either. But a long answer then
    # shortens the time to that name's next request, where a client would think as long as ever.
    served = (log.served & fresh[later])[linked]
    service = log.service[linked][served]
    swings = service - service.mean() if len(service) else service
    if len(service) < _FEWEST_THINKS or ratio(swings @ think[served], swings @ swings) < -0.5:
        return
    active = (log.arrival[later] - log.arrival)[linked].sum() / np.ptp(log.arrival)
    named = len(log) - int(linked.sum())
    if known.improves("clients", len(service) // 10):
        known.infer(clients=named if named < 1.2 * active + 1 else max(round(active), 1))


def thinking(log: Log, known: Description, fresh: Bools, released: Floats) -> Columns:
    """Each row's `think`, `after_loss` and `other_think`, as in `Demand`. Notes their spread.

    `released` is when each row let its client go on.
    """
    count = known.behaviour.clients or known.behaviour.producers or 1
    labels, earlier = log.labels("client"), np.full(len(log), -1)
    if labels is not None and "clients" in known.evidence:
        later = following(labels)
        earlier[later[later >= 0]] = np.flatnonzero(later >= 0)
    else:
        earlier = _assigned(log, released, count, known, fresh)
    first = log.arrival[0]
    think = (log.arrival - np.where(earlier >= 0, released[earlier], first)).clip(0)
    after_loss = (earlier >= 0) & ~log.served[earlier]
    usable = np.flatnonzero(fresh & (earlier >= 0))
    if len(usable) and known.improves("think_time", len(usable) // 10):
        usable = usable[np.argsort(released[earlier[usable]], kind="stable")]
        samples = [think[usable], *_by_last_answer(think[usable], after_loss[usable])]
        known.fit(thinks=np.array([np.quantile(each, SHARES) for each in samples]))
        known.detail(think_time=float(f"{think[usable].mean():.3g}"))
    # A client that is new, or whose last request was long ago, has thought no longer than most.
    usual, *by_answer = known.fitted.thinks
    spots = np.arange(len(log)) * 97 % len(usual)
    think = np.where((earlier < 0) & (think > usual[-1]), usual[spots], think)
    other = think
    if by_answer:
        served, lost = by_answer
        to_served, to_lost = (
            _matched(think, lost, served, spots),
            _matched(think, served, lost, spots),
        )
        other = np.where(after_loss, to_served, to_lost)
    return {"think": think, "after_loss": after_loss.astype(np.float64), "other_think": other}


def _by_last_answer(think: Floats, after_loss: Bools) -> list[Floats]:
    """Think times after an answer and after a loss, from the same moments, if they differ."""
    answered = np.flatnonzero(~after_loss)
    if min(after_loss.sum(), len(answered)) < _FEWEST_THINKS:
        return []
    beside = answered.take(np.searchsorted(answered, np.flatnonzero(after_loss)), mode="clip")
    one, other = think[beside], think[after_loss]
    # If the answer makes no odds, each of a pair is as likely to be the longer.
    longer = np.sign(other - one)[np.unique(beside, return_index=True)[1]]
    return [one, other] if abs(longer.sum()) > 3.5 * np.sqrt(len(longer)) else []


def _matched(values: Floats, own: Floats, other: Floats, spots: Ints) -> Floats:
    """What stands among other quantiles where each value does among its own."""
    first, stop = (np.searchsorted(own, values, side) for side in ("left", "right"))
    return np.asarray(other.take(first + spots % np.maximum(stop - first, 1), mode="clip"))


def _assigned(log: Log, released: Floats, count: int, known: Description, fresh: Bools) -> Ints:
    """Without names, each request is taken to be from any one of the clients that were thinking."""
    order = np.argsort(released, kind="stable")
    freed = np.searchsorted(released[order], log.arrival + log.slack + log.tick, "right").tolist()
    luck, answered = np.random.default_rng(0).random(len(log)).tolist(), order.tolist()
    # A client that is about to retry is not thinking.
    retrying = np.count_nonzero(~fresh) / max(int(np.count_nonzero(~log.served)), 1)
    stays = (~log.served & (np.random.default_rng(1).random(len(log)) < retrying)).tolist()
    idle, earlier, done, crowded = [-1] * count, np.full(len(log), -1), 0, 0
    for row in np.flatnonzero(fresh).tolist():
        while done < freed[row] and answered[done] < row:
            if not stays[answered[done]]:
                idle.append(answered[done])
            done += 1
        del idle[:-count]
        if not idle:
            crowded += 1
            continue
        spot = int(luck[row] * len(idle))
        earlier[row], idle[spot] = idle[spot], idle[-1]
        idle.pop()
    if crowded > len(log) / 50 and log.shows != "offered" and known.is_given("clients"):
        reason = f"more than {count:,} jobs are often present at once: check --clients"
        known.doubt(Finding("wrong_clients", reason, FIGURES))
    return earlier
