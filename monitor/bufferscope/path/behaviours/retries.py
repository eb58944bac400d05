"""Which rows are retries, how often clients try, and how long they wait in between."""

import math
from dataclasses import dataclass

import numpy as np

from bufferscope.core.finding import ELSEWHERE, LOSS, Finding
from bufferscope.core.fitted import SHARES
from bufferscope.core.settings import MAX_RETRIES
from bufferscope.core.wording import percent
from bufferscope.numerics.arrays import Bools, Floats, Ints, ratio
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log, following

_FEWEST_CASES = 5
#: Where more served requests than this repeat as soon, a repeat is no sign of a retry.
_AMBIGUOUS = 0.25
_LONGEST_REACH = 3600.0
#: A stated back-off doubles with each attempt, and varies by this share either way.
_JITTER = 0.5
_ROWS = 8


@dataclass(frozen=True)
class Attempts:
    #: Each row's attempt from 0, and the row of the next one or −1.
    number: Ints
    later: Ints

    @property
    def fresh(self) -> Bools:
        return np.asarray(self.number == 0)


def stated_backoffs(first: float) -> Floats:
    return np.outer(first * 2.0 ** np.arange(_ROWS), 1 + _JITTER * (2 * SHARES - 1))


def stated_chances(retries: int) -> Floats:
    return np.tile(np.arange(MAX_RETRIES + 1) < retries, (2, 1)).astype(np.float64)


def attempts_of(log: Log, known: Description) -> Attempts:
    later = np.full(len(log), -1)
    if known.links == "attempt" and (numbers := _numbers(log)) is not None:
        return Attempts(numbers, later)
    if known.links == "request" and log.labels("request") is not None:
        later, gaps = _repeats(log)
        later[log.served | ~(gaps <= known.reach) | (gaps < -log.moment)] = -1
    elif known.links == "timing" and log.shows != "offered":
        later = _by_timing(log, known)
    number, rows = np.zeros(len(log), dtype=np.int64), np.flatnonzero(later >= 0)
    # Each pass numbers one more attempt of every request.
    for _ in range(MAX_RETRIES):
        before = number[later[rows]]
        number[later[rows]] = number[rows] + 1
        if (before == number[later[rows]]).all():
            break
    return Attempts(number, later)


def infer_retries(log: Log, known: Description) -> None:
    if log.served.all() or log.shows == "offered":
        return
    if known.is_given("retries") and not known.behaviour.retries:
        return
    chance_repeats = _link_by_request(log, known)
    if chance_repeats is not None:
        _learn_from_links(log, attempts_of(log, known), known, chance_repeats)
    elif known.links != "request" and (numbers := _numbers(log)) is not None:
        _learn_from_numbers(log, numbers, known)


def _repeats(log: Log) -> tuple[Ints, Floats]:
    later = following(log.columns["request"])
    return later, np.where(later >= 0, log.arrival[later] - log.leave, np.inf)


def _link_by_request(log: Log, known: Description) -> float | None:
    """If lost requests come again far more than served ones: the share of the served that do."""
    if log.labels("request") is None:
        return None
    _, gaps = _repeats(log)
    lost = np.sort(gaps[~log.served].clip(0))
    # Everything repeats sooner in a burst, so the served jobs must be from the same bursts.
    amid = np.convolve(~log.served, np.ones(9))[4:-4] > 0
    control = np.sort(gaps[log.served & amid].clip(0))
    spans = lost[np.isfinite(lost)]
    if not len(spans) or not len(control):
        return None
    by_chance = np.searchsorted(control, spans, "right") / len(control)
    excess = np.arange(1, len(spans) + 1) / len(lost) - by_chance
    best = int(excess.argmax())
    share = (by_chance[best] * len(control) + best + 1) / (len(control) + len(lost))
    noise = math.sqrt(share * (1 - share) * (1 / len(lost) + 1 / len(control)))
    unique = not by_chance[-1] and len(control) >= _FEWEST_CASES
    if by_chance[best] > _AMBIGUOUS or not (unique or excess[best] > max(0.05, 5 * noise)):
        return None
    known.links = "request"
    known.reach = max(known.reach, min(spans[best] * (4 if unique else 1.05), _LONGEST_REACH))
    known.clear("retries_unlinked")
    if by_chance[best] > 0.02:
        reason = (
            f"{percent(by_chance[best])} of served requests repeat as soon as a retry would, so "
            "some new requests are taken for retries: log a request id"
        )
        known.doubt(Finding("retries_mixed", reason, (LOSS,), ELSEWHERE, 1 + 2 * by_chance[best]))
    return float(by_chance[best])


def _learn_from_links(log: Log, attempts: Attempts, known: Description, by_chance: float) -> None:
    number, later = attempts.number, attempts.later
    again = later >= 0
    gaps = (log.arrival[later] - log.leave).clip(0)
    if not again.any() or not known.improves("retries", int(again.sum())):
        return
    # The retry of a late loss is still to come, and an early one's attempt may be miscounted.
    longest = float(gaps[again].max())
    judged = ~log.served & (log.columns["time"] + log.wait + longest < log.columns["time"].max())
    judged &= log.columns["time"] > log.columns["time"].min() + 2 * longest * (not log.own.all())
    judged = judged if judged.sum() >= _FEWEST_CASES else ~log.served & (again | judged)
    cells = log.timed_out * (MAX_RETRIES + 1) + number
    lost, retried = (
        np.bincount(cells[rows], minlength=2 * MAX_RETRIES + 2).reshape(2, -1)
        for rows in (judged, judged & again)
    )
    samples = [gaps[again & (number == each)] for each in range(_ROWS)]
    _take(known, lost, (retried - by_chance * lost) / (1 - by_chance), _backoffs(samples))


def _numbers(log: Log) -> Ints | None:
    """The column `attempt` from 0, if each attempt's rows could be retries of the one before."""
    column = log.labels("attempt")
    if column is None or (np.nan_to_num(column) % 1).any() or np.nanmin(column) > 1:
        return None
    numbers = np.nan_to_num(column - np.nanmin(column)).clip(0, MAX_RETRIES).astype(np.int64)
    lost = np.bincount(numbers[~log.served], minlength=MAX_RETRIES + 1)
    tried = np.bincount(numbers, minlength=MAX_RETRIES + 1)
    return numbers if (tried[1:] <= 1.1 * lost[:-1] + len(log) / 200).all() else None


def _learn_from_numbers(log: Log, numbers: Ints, known: Description) -> None:
    tried = np.bincount(numbers, minlength=MAX_RETRIES + 2)[1:]
    if tried.sum() < _FEWEST_CASES or not known.improves("retries", int(tried.sum())):
        return
    known.links = "attempt"
    known.clear("retries_unlinked")
    lost = np.bincount(numbers[~log.served], minlength=MAX_RETRIES + 1)
    samples = [
        _likeliest_backoff(
            np.sort(log.leave[~log.served & (numbers == each)]), log.arrival[numbers == each + 1]
        )
        for each in range(_ROWS)
    ]
    _take(known, np.tile(lost, (2, 1)), np.tile(tried, (2, 1)), _backoffs(samples))


def _likeliest_backoff(losses: Floats, retries: Floats) -> Floats:
    """Quantiles of the delay that best turns these losses into these arrivals."""
    if len(retries) < _FEWEST_CASES or not len(losses) or retries[-1] <= losses[0]:
        return np.empty(0)
    retries, edges = retries[:: len(retries) // 400 + 1], np.linspace(0, 0.999, 9)
    shapes = [1 + spread * (2 * edges - 1) for spread in (0.01, 0.1, 0.25, 0.5, 1.0)]
    shapes.append(-np.log1p(-edges))
    span = retries[-1] - losses[0]

    def likelihood(delays: Floats) -> float:
        counts = np.searchsorted(losses, retries[:, None] - delays)
        rates = (-np.diff(counts, axis=1) / np.diff(delays)).mean(axis=1)
        return float(np.log(rates + 1e-3 * len(losses) / span).sum())

    means = np.geomspace(span * 1e-6, span / 10, 80)
    for rounds in (shapes[3:], shapes):
        mean, shape = max(
            ((mean, shape) for mean in means for shape in rounds),
            key=lambda pair: likelihood(pair[0] * pair[1]),
        )
        means = mean * np.geomspace(0.7, 1.4, 60)
    return np.asarray(mean * np.interp(SHARES, edges, shape))


def _backoffs(samples: list[Floats]) -> Floats | None:
    """An attempt that was seldom seen waits as much longer as the one before it did."""
    if not len(samples[0]):
        return None
    rows, growth = [np.quantile(samples[0], SHARES)], 1.0
    for sample in samples[1:]:
        if len(sample) >= _FEWEST_CASES:
            rows.append(np.quantile(sample, SHARES))
            growth = float(np.nan_to_num(ratio(rows[-1].mean(), rows[-2].mean()), nan=1))
        else:
            rows.append(rows[-1] * min(max(growth, 1), 2))
    return np.array(rows)


def _take(known: Description, lost: Ints, retried: Floats | Ints, backoffs: Floats | None) -> None:
    if backoffs is not None and not known.is_given("backoff"):
        known.fit(backoffs=backoffs)
        known.infer(backoff=float(f"{backoffs[0].mean():.3g}"))
    if known.is_given("retries"):
        return
    pooled = np.nan_to_num(ratio(retried.sum(axis=0), lost.sum(axis=0)))
    # A kind of loss that is seldom retried at first is not taken to be retried later.
    like_the_other = ~(ratio(retried[:, :1], lost[:, :1]) < pooled[0] / 2)
    chances = np.where(lost >= _FEWEST_CASES, ratio(retried, lost), pooled * like_the_other)
    chances = np.where(chances > 0.95, 1.0, np.where(chances < 0.05, 0.0, chances))
    chances *= np.cumprod(chances > 0, axis=1)
    chances[:, -1] = 0
    retries = int((chances > 0).sum(axis=1).max())
    if retries:
        known.fit(retry_chances=chances, retries_open=bool(lost[:, retries].sum() < 3))
        known.infer(retries=retries)


def _by_timing(log: Log, known: Description) -> Ints:
    """With nothing to link by, a loss's retry is the free arrival nearest to when one is due."""
    later, number = np.full(len(log), -1), np.zeros(len(log), dtype=np.int64)
    delays, arrival = known.fitted.backoffs.mean(axis=1), log.arrival
    # Each row points to the first one from it on that is not yet a retry.
    unclaimed = list(range(len(log) + 1))
    for row in np.flatnonzero(~log.served).tolist():
        if number[row] >= known.behaviour.retries:
            continue
        delay = delays[min(number[row], len(delays) - 1)]
        first = found = max(int(arrival.searchsorted(log.leave[row] + delay - log.slack)), row + 1)
        while unclaimed[found] != found:
            found = unclaimed[found]
        unclaimed[first] = found
        if found < len(log) and arrival[found] <= log.leave[row] + 4 * delay + log.moment:
            later[row], number[found], unclaimed[found] = found, number[row] + 1, found + 1
    return later
