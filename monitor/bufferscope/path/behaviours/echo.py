"""Whether refusals echo in later arrivals, as they do when clients retry and nothing links them.

A burst makes both refusals and more arrivals, so that alone shows nothing. But which jobs of a
burst are refused also depends on the luck of the service times, and only retries can follow that.
"""

import math

import numpy as np

from bufferscope.core import wording
from bufferscope.core.finding import ELSEWHERE, FIGURES, Finding
from bufferscope.numerics.arrays import Floats, ratio
from bufferscope.path.behaviours.log import Log, commonest
from bufferscope.path.queue import Queue

FEWEST_LOSSES = 100
_SHUFFLES = 4
_LAGS = 12
#: The jobs to a bin at each scale that is looked at.
_SCALES = (6, 24, 96)
_MOST_BINS = 1 << 17


def echo_of_losses(log: Log, servers: int) -> Finding | None:
    if (~log.served).sum() < FEWEST_LOSSES or not log.arrival[-1] > log.arrival[0]:
        return None
    delay = _sharp_echo(log)
    if delay is None and not _spread_echo(log, servers):
        return None
    when = "" if delay is None else f" {wording.seconds(delay)} later"
    reason = (
        f"lost jobs seem to come back{when}, and nothing in the log links a retry to its request: "
        "add a request or attempt column, or give --retries and --backoff"
    )
    return Finding("retries_unlinked", reason, FIGURES, ELSEWHERE)


def _binned(log: Log, times: Floats, weights: Floats | None, width: float) -> Floats:
    size = int((log.arrival[-1] - log.arrival[0]) / width) + 1
    bins = ((times - log.arrival[0]) / width).astype(np.int64)
    return np.bincount(bins, weights, size)[:size].astype(np.float64)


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


def _spread_echo(log: Log, servers: int) -> bool:
    lost, rng = (~log.served).astype(np.float64), np.random.default_rng(0)
    if not log.dropped.any() or not log.served.any():
        return False
    capacity = commonest(log.found(log.leave)[log.dropped])[0]
    expected = np.zeros(len(log))
    for _ in range(_SHUFFLES):
        service = rng.choice(log.service[log.served], len(log))
        expected += Queue(0).walk(log.arrival, service, servers, limits=capacity).lost / _SHUFFLES
    gap = (log.arrival[-1] - log.arrival[0]) / len(log)
    for width in gap * np.array(_SCALES):
        arrivals, losses, foreseen = (
            _binned(log, log.arrival, each, width) for each in (None, lost, expected)
        )
        if len(arrivals) < 20 * _LAGS:
            break
        past = [*_lagged(arrivals), *_lagged(np.sqrt(arrivals))[:2], *_lagged(arrivals**2)[:2]]
        luck, whole = (
            _effect(arrivals[_LAGS:], _lagged(signal), past + held)
            for signal, held in ((losses - foreseen, _lagged(foreseen)), (losses, []))
        )
        if luck > 3.8 or (whole > 6 and luck > 2):
            return True
    return False


def _lagged(values: Floats) -> list[Floats]:
    return [values[_LAGS - lag : -lag] for lag in range(1, _LAGS + 1)]


def _effect(target: Floats, signals: list[Floats], controls: list[Floats]) -> float:
    """In standard errors, how much the signals add to the target: the nearer ones, or all."""
    base = np.column_stack([np.ones(len(target)), *controls])
    tried = np.column_stack([target, np.sum(signals[1:4], axis=0), np.sum(signals[2:], axis=0)])
    left = tried - base @ np.linalg.lstsq(base.T @ base, base.T @ tried, rcond=None)[0]
    products = left[:, :1] * left[:, 1:]
    scale = np.sqrt((products**2).sum(axis=0))
    return float(np.nan_to_num(ratio(products.sum(axis=0), scale), nan=-math.inf).max())
