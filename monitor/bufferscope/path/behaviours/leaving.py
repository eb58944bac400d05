"""Jobs that leave the queue unserved: at a timeout, or when their client's patience ends.

A job that was served shows only that its patience was longer than its wait. The cumulative hazard
allows for that (Aalen, "Nonparametric inference for a family of counting processes"), and a
Weibull tail carries it past the waits that were seen.
"""

import math
from dataclasses import replace

import numpy as np

from bufferscope.core.fitted import Fitted
from bufferscope.numerics.arrays import Bools, Floats
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log
from bufferscope.path.inference.limit import roundest

_FEWEST_GIVING_UP = 3
#: The hazard is measured while this many jobs still waited.
_FEWEST_AT_RISK = 100
_KNOTS = 64
_SHAPES = np.geomspace(0.25, 16, 49)
#: Twice the log-likelihood that a further parameter must gain.
_WORTH_A_PARAMETER = 6.0


def with_times_of_leaving(log: Log, timeout: float | None) -> Log:
    """Where a log does not say when a job timed out, it is after the longest that any waited."""
    if not (unknown := np.isnan(log.wait)).any():
        return log
    longest = timeout or float(np.nanmax(log.wait, initial=0))
    return log.having(wait=np.where(unknown, longest, log.wait))


def infer_leaving(log: Log, known: Description) -> None:
    left = log.timed_out & (log.wait > 0)
    if (before := known.behaviour.timeout) and not known.is_given("timeout"):
        outlasting = np.count_nonzero(log.wait[log.own] > before + 2 * _blur(log, before))
        if outlasting >= max(_FEWEST_GIVING_UP, left.sum()):
            known.forget("timeout")
    if not left.any():
        return
    if not known.is_given("timeout") and (timeout := _timeout(log, log.wait[left])):
        before = known.behaviour.timeout
        # Rounding and late timers blur it, which is no reason to move it from chunk to chunk.
        if before is None or abs(timeout - before) > _blur(log, before):
            known.infer(timeout=timeout)
    gave_up = gave_up_waiting(log, known.behaviour.timeout)
    cases = int(gave_up.sum())
    # A few early ones among many timeouts are late timers and clock steps as likely as clients.
    enough = cases >= max(_FEWEST_GIVING_UP, left.sum() / 200)
    if enough and not known.is_given("patience") and known.improves("patience", cases):
        waits, hazard, measured = _hazard(log.wait[gave_up], log.wait[log.wait > 0])
        known.fit(waits=waits, hazard=hazard, measured_wait=measured)
        known.infer(patience=float(f"{np.interp(math.log(2), hazard, waits):.3g}"))


def gave_up_waiting(log: Log, timeout: float | None) -> Bools:
    before = math.inf if timeout is None else timeout - _blur(log, timeout)
    return log.timed_out & (log.wait > 0) & (log.wait < before)


def stated_hazard(quantiles: tuple[float, ...]) -> tuple[Floats, Floats]:
    count = len(quantiles)
    waits = np.array([quantiles[0] * (1 - 1e-9) * (quantiles[0] == quantiles[-1]), *quantiles])
    hazard = np.append(0, -np.log1p(-(np.arange(count) + 0.5) / count))
    return np.append(waits, 2 * waits[-1] - waits[-2]), np.append(hazard, 50.0)


def patience_of(fitted: Fitted, waited: Floats, luck: Floats) -> Floats:
    """A patience longer than each wait, from draws of the standard exponential."""
    reached = np.interp(waited, fitted.waits, fitted.hazard)
    drawn = np.interp(reached + luck, fitted.hazard, fitted.waits, right=np.inf)
    return np.asarray(np.maximum(drawn, waited * (1 + 1e-9)))


def varied_hazard(fitted: Fitted, cases: int, sign: int) -> Fitted:
    """As much less patient (`sign` 1) or more (−1) as the data allow."""
    noise = 2 / math.sqrt(cases)
    beyond = np.maximum(fitted.waits / fitted.measured_wait, 1) ** (sign * (0.4 + 2 * noise))
    steps = np.diff(fitted.hazard, prepend=0) * beyond * (1 + noise) ** sign
    return replace(fitted, hazard=steps.cumsum())


def _blur(log: Log, timeout: float) -> float:
    return max(2 * log.tick, timeout / 50) + log.slack


def _timeout(log: Log, waits: Floats) -> float | None:
    """A wait at which all that are left time out together."""
    ordered = np.sort(waits)
    blur = np.maximum(2 * log.tick, ordered / 50) + log.slack
    near = np.searchsorted(ordered, ordered + blur, "right") - np.arange(len(ordered))
    outlasting = len(log) - np.searchsorted(np.sort(log.wait), ordered + 2 * blur)
    first = int(np.where(outlasting <= near / 4, near, 0).argmax())
    together, timeout = int(near[first]), float(ordered[first])
    if outlasting[first] > together / 4:
        return None
    earlier = first - np.searchsorted(ordered, timeout - 8 * blur[first])
    if first and together < 4 + earlier:
        return None
    # A timer fires late and never early, so the most common wait is at or just past its setting.
    cluster = ordered[first : first + together]
    usual = float(np.median(cluster))
    spread = max(1.5 * log.tick, min(float(usual - cluster[0]), usual / 100), usual * 1e-6)
    return roundest(usual - spread, usual + spread)


def _hazard(events: Floats, stays: Floats) -> tuple[Floats, Floats, float]:
    events, stays = np.sort(events), np.sort(stays)
    hazard = np.cumsum(1 / (len(stays) - np.searchsorted(stays, events)))
    measured = float(stays[max(len(stays) - _FEWEST_AT_RISK, len(stays) // 2)])
    seen = int(np.searchsorted(events, measured))
    knots = np.unique(np.linspace(0, seen - 1, min(seen // 8, _KNOTS) + 1).astype(int)[1:])
    shape, scale = _tail(events / measured, stays / measured)
    if not len(knots):
        far = np.geomspace(1e-3, 1e4, 2 * _KNOTS)
        return np.append(0, far * measured), np.append(0, scale * far**shape), measured
    waits, levels = np.append(0, events[knots]), np.append(0, hazard[knots])
    far = waits[-1] / measured * np.geomspace(1, 1e4, 2 * _KNOTS)
    beyond = levels[-1] + scale * (far[1:] ** shape - far[0] ** shape)
    return np.append(waits, far[1:] * measured), np.append(levels, beyond), measured


def _tail(events: Floats, stays: Floats) -> tuple[float, float]:
    """The Weibull hazard, scale · wait^shape, that best fits the longer waits."""
    every = len(stays) // 8192 + 1
    sample = stays[::-every]

    def fits(since: float) -> tuple[Floats, Floats]:
        late, exposed = events[events > since], sample[sample > since]
        exposure = (exposed ** _SHAPES[:, None] - since ** _SHAPES[:, None]).sum(axis=1)
        scales = len(late) / np.maximum(exposure * every, 1e-300)
        return len(late) * np.log(scales * _SHAPES) + (_SHAPES - 1) * np.log(late).sum(), scales

    whole = fits(0.0)
    halfway = float(events[len(events) // 2])
    upper = fits(halfway) if (events > halfway).sum() >= 20 else whole
    # The simplest shape that the longer waits do not speak against: no ageing, or that of all.
    for index in (np.abs(_SHAPES - 1).argmin(), whole[0].argmax()):
        if all(
            2 * (each.max() - each[index]) < _WORTH_A_PARAMETER for each in (whole[0], upper[0])
        ):
            return float(_SHAPES[index]), float(whole[1][index])
    best = int(upper[0].argmax())
    return float(_SHAPES[best]), float(upper[1][best])
