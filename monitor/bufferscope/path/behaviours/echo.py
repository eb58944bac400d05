"""Whether the queue echoes in later arrivals: of retries or of a closed loop that nothing names.

A burst makes a long queue, refusals and more arrivals, so that alone shows nothing. But the queue
also depends on the luck of the service times, and only clients that react can follow that.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bufferscope.core import wording
from bufferscope.core.finding import ELSEWHERE, EVERYWHERE, FIGURES, Finding
from bufferscope.core.policy import COUNT, WAIT
from bufferscope.numerics.arrays import Bools, Floats, Ints, ratio
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log, commonest
from bufferscope.path.queue import Queue

#: When each job would have left and whether it was lost, had the arrivals met other luck.
Rerun = Callable[[np.random.Generator], tuple[Floats, Bools]]
_FEWEST_LOSSES, _FEWEST_JOBS = 100, 2000
#: A job takes the service time of another this near, in case service times drift.
_NEAR = 128
_SHUFFLES = 4
_LAGS = 12
#: The jobs to a bin at each scale that is looked at.
_SCALES = (2, 6, 24, 96)
_MOST_BINS = 1 << 17
_UNNAMED = Finding(
    "clients_unnamed",
    "fewer jobs come after the queue has chanced to be long, as when clients wait for their "
    "answers: add a client column, or give --clients",
    FIGURES,
    ELSEWHERE,
    no_load=True,
)
#: Waits that are worked out from ends are wrong if the order is, which looks much the same.
_UNNAMED_OR_UNTIMED = replace(
    _UNNAMED,
    reason=f"{_UNNAMED.reason}; or if jobs are served out of order, log when each began",
    where=EVERYWHERE,
)


@dataclass(frozen=True)
class _Luck:
    """By bin: the arrivals; and the losses and the jobs present, as logged and as foreseen."""

    arrivals: Floats
    losses: tuple[Floats, Floats]
    present: tuple[Floats, Floats]

    def effect(self, signals: list[Floats], *held: Floats) -> float:
        """In standard errors, the most that one of the signals adds to the arrivals."""
        counts = self.arrivals
        past = [*_lagged(counts), *_lagged(np.sqrt(counts))[:2], *_lagged(counts**2)[:2]]
        base = np.array(
            [np.ones(len(past[0])), *past, *(e for each in held for e in _lagged(each))]
        )
        tried = np.array([counts[_LAGS:], *signals])
        left = tried - np.linalg.lstsq(base @ base.T, base @ tried.T, rcond=None)[0].T @ base
        products = left[0] * left[1:]
        scale = np.sqrt((products**2).sum(axis=1))
        return float(np.nan_to_num(ratio(products.sum(axis=1), scale), nan=-math.inf).max())


def listen_for_echo(log: Log, known: Description, rerun: Rerun) -> None:
    queue, losses = known.behaviour, int((~log.served).sum())
    if queue.retries or queue.clients or queue.producers or log.shows == "offered":
        return
    if not (log.served.any() and log.arrival[-1] > log.arrival[0]):
        return
    # It is slow, so it is done again only on more than before.
    of_losses = losses >= max(_FEWEST_LOSSES, 1.5 * known.evidence.get("echo", 0))
    of_losses &= not known.is_given("retries")
    of_waits = len(log) >= max(_FEWEST_JOBS, 1.5 * known.evidence.get("reaction", 0))
    if not (of_losses or of_waits):
        return
    luck = list(_luck(log, rerun))
    if of_losses:
        known.improves("echo", losses)
        known.clear("retries_unlinked")
        delay = _sharp_echo(log)
        if delay is not None or any(map(_losses_return, luck)):
            known.doubt(_unlinked(delay))
    if of_waits:
        known.improves("reaction", len(log))
        known.clear("clients_unnamed")
        if any(map(_queue_holds_back, luck)):
            known.doubt(_UNNAMED_OR_UNTIMED if log.shows == "ends" else _UNNAMED)


def listen_again(known: Description) -> None:
    """What was heard stands until there is enough to listen to."""
    known.evidence = {n: e for n, e in known.evidence.items() if n not in ("echo", "reaction")}


def plain_rerun(log: Log, servers: int, rng: np.random.Generator) -> tuple[Floats, Bools]:
    """A `Rerun` of a plain queue."""
    service = log.service[log.served][near_by(np.cumsum(log.served), rng)]
    limit, lost_stay = math.inf, 0.0
    if log.dropped.any():
        limit = commonest(log.found(log.leave)[log.dropped])[0]
    elif log.timed_out.any():
        limit = lost_stay = float(np.median(log.wait[log.timed_out]))
    walk = Queue(0).walk(log.arrival, service, servers, WAIT if lost_stay else COUNT, limit)
    return log.arrival + np.where(walk.lost, lost_stay, walk.wait + service), walk.lost


def near_by(rows: Ints, rng: np.random.Generator) -> Ints:
    """For each of some rising rows, another near it and below the last."""
    return np.asarray(np.abs(rows + rng.integers(-_NEAR, _NEAR, len(rows))) % max(rows[-1], 1))


def _unlinked(delay: float | None) -> Finding:
    when = "" if delay is None else f" {wording.seconds(delay)} later"
    reason = (
        f"lost jobs seem to come back{when}, and nothing in the log links a retry to its request: "
        "add a request or attempt column, or give --retries and --backoff"
    )
    return Finding("retries_unlinked", reason, FIGURES, ELSEWHERE, no_load=True)


def _binned(log: Log, times: Floats, weights: Floats | None, width: float) -> Floats:
    size = int((log.arrival[-1] - log.arrival[0]) / width) + 1
    bins = ((times - log.arrival[0]) / width).astype(np.int64)
    return np.bincount(bins.clip(0, size), weights, size)[:size].astype(np.float64)


def _sharp_echo(log: Log) -> float | None:
    """A fixed back-off: one delay at which arrivals follow lost jobs and not their neighbours."""
    lost = (~log.served).astype(np.float64)
    marks = lost - np.convolve(lost, np.ones(9) / 9)[4:-4]
    span = log.arrival[-1] - log.arrival[0]
    width = max(span / _MOST_BINS, span / len(log) / 4, 2 * log.tick)
    arrivals = _binned(log, log.arrival, None, width)
    lags, size = min(len(arrivals) // 8, 8192), 1 << (2 * len(arrivals) - 1).bit_length()
    if lags < 64:
        return None
    # A timeout's retry follows its leaving, and its neighbours' waits are much the same.
    usual = float(np.median(log.wait[~log.served]))
    pushes = _binned(log, np.where(log.served, log.arrival + usual, log.leave), marks, width)
    swings = arrivals - np.convolve(arrivals, np.ones(15) / 15)[7:-7]

    def correlation(one: Floats, other: Floats) -> Floats:
        return np.fft.irfft(np.fft.rfft(one, size).conj() * np.fft.rfft(other, size))[:lags]

    echo = correlation(pushes, swings)
    z = np.nan_to_num(ratio(echo, np.sqrt(correlation(pushes**2, swings**2).clip(0))))
    z[: 16 + int(usual == 0) * 8] = 0
    best = int(z.argmax())
    # Regular traffic has such a peak at every multiple of its period.
    alone = z[best] > 2.5 * np.quantile(np.abs(z), 0.99)
    return best * width if z[best] > 7 and alone and echo[best] > marks @ marks / 20 else None


def _luck(log: Log, rerun: Rerun) -> Iterator[_Luck]:
    """At each scale. A loss counts when it happens, since later jobs may be what causes it."""
    rng = np.random.default_rng(0)
    left, lost = map(np.concatenate, zip(*(rerun(rng) for _ in range(_SHUFFLES)), strict=True))
    gap = (log.arrival[-1] - log.arrival[0]) / len(log)
    for width in gap * np.array([each for each in _SCALES if len(log) >= 20 * _LAGS * each]):
        arrivals, losses, gone, foreseen, foreseen_gone = (
            _binned(log, each, None, width)
            for each in (log.arrival, log.leave[~log.served], log.leave, left[lost], left)
        )
        present = np.cumsum(arrivals - gone), np.cumsum(arrivals - foreseen_gone / _SHUFFLES)
        yield _Luck(arrivals, (losses, foreseen / _SHUFFLES), present)


def _losses_return(luck: _Luck) -> bool:
    def delayed(values: Floats) -> list[Floats]:
        return [np.sum(_lagged(values)[lags], axis=0) for lags in (slice(1, 4), slice(2, None))]

    logged, foreseen = luck.losses
    by_luck = luck.effect(delayed(logged - foreseen), _pooled(logged, foreseen))
    return by_luck > 3.6 or (by_luck > 2.8 and luck.effect(delayed(logged)) > 6)


def _queue_holds_back(luck: _Luck) -> bool:
    logged, foreseen = luck.present
    return luck.effect(_lagged(foreseen - logged)[:1], _pooled(logged, foreseen)) > 3.4


def _pooled(logged: Floats, foreseen: Floats) -> Floats:
    """Unless clients react, the log is one run among others: their sum hides its luck."""
    return logged + _SHUFFLES * foreseen


def _lagged(values: Floats) -> list[Floats]:
    return [values[_LAGS - lag : -lag] for lag in range(1, _LAGS + 1)]
