"""The rate of nginx's `limit_req`, from which requests it passed, delayed and refused.

The limiter keeps a level that falls at the rate and rises by one with each request that it
admits. A request passes if the level is low, is delayed if it is higher, and is refused if it is
higher still. The right rate is the one at which two thresholds best part the three kinds.
"""

import functools
from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Floats, Ints, no_floats
from bufferscope.numerics.compiled import compiled

PASSED, DELAYED, REJECTED = range(3)
#: Fewer requests that were not passed say too little.
FEWEST = 20
#: Of the mistakes of a guess that ignores the level, the share that the best rate may leave.
_MOST_MISTAKES = 0.4
#: Rates that fit equally well may differ by this factor.
_WIDEST = 1.1
_LEVELS = 1 << 15


@dataclass(frozen=True)
class Arrivals:
    """Requests by key and then by time, with the seconds since the one before of the same key."""

    order: Ints
    gaps: Floats
    verdicts: Ints

    @staticmethod
    def of(milliseconds: Ints, verdicts: Ints, keys: Floats) -> "Arrivals":
        order = np.lexsort((verdicts, milliseconds, keys))
        gaps = np.diff(milliseconds[order], prepend=0) / 1e3
        gaps[np.diff(keys[order], prepend=-np.inf) != 0] = np.inf
        return Arrivals(order, gaps, verdicts[order])

    def levels(self, rate: float) -> Floats:
        """The level that each met."""
        levels = np.empty(len(self.gaps))
        _levels(self.gaps, self.verdicts, rate, 0.0, levels)
        return levels

    def mistakes(self, rate: float) -> float:
        """The fewest verdicts that any two thresholds get wrong at this rate."""
        # A delay of less than a millisecond is logged as none.
        slack = 1e-3 if self._any_delayed else 0.0
        return _mistakes(_levels(self.gaps, self.verdicts, rate, slack, no_floats()))

    @functools.cached_property
    def _any_delayed(self) -> bool:
        return bool((self.verdicts == DELAYED).any())


def infer_rate(arrivals: Arrivals) -> float | None:
    """Requests a second, or `None` if no one rate explains the verdicts."""
    gaps, verdicts = arrivals.gaps, arrivals.verdicts
    counts = np.bincount(verdicts, minlength=3)
    if len(verdicts) - counts.max() < 3 or counts[DELAYED] + counts[REJECTED] < FEWEST:
        return None

    def mistakes(rates: Floats) -> Floats:
        return np.array([arrivals.mistakes(rate) for rate in rates.tolist()])

    # A limiter that is always busy admits at its own rate, and the best fit is then very narrow.
    admitted = (len(verdicts) - counts[REJECTED]) / max(gaps[np.isfinite(gaps)].sum(), 1e-3)
    rates = np.append(np.geomspace(1 / 60, 1e5, 400), admitted * np.linspace(0.85, 1.02, 300))
    # So it is with a large burst, and most rates that people set have two digits.
    rates = np.concatenate([rates, *np.outer([1 / 60, 1 / 6, 1, 10, 100], np.arange(1, 100))])
    for width in (1.12, 1.01, 1.001):
        best = rates[mistakes(rates).argmin()]
        rates = np.append(_usual_rates(best), np.geomspace(best / width, best * width, 61))
    usual = _usual_rates(best)
    wrong, least = mistakes(usual), mistakes(rates).min()
    # The limiter's clock is up to a millisecond from the log's, so the best fit is a little off.
    fitting = usual[wrong <= 1.4 * least + 2 + (len(verdicts) - counts.max()) / 100]
    if not len(fitting) or least > _MOST_MISTAKES * (len(verdicts) - counts.max()):
        return None
    others = mistakes(fitting[0] * np.array([1 / _WIDEST, _WIDEST]))
    return float(fitting[0]) if others.min() > least + 1 else None


def spelled(rate: float) -> str:
    """
    >>> spelled(120.0), spelled(0.5)
    ('120r/s', '30r/m')
    """
    return f"{rate:.0f}r/s" if rate % 1 == 0 else f"{rate * 60:.0f}r/m"


def _usual_rates(near: float) -> Floats:
    """What can be configured near this rate, a second or a minute, with the fewest digits first."""
    return np.array(
        [
            count / seconds
            for digits in range(1, 8)
            for seconds in (1, 60)
            if (count := round(float(f"{near * seconds:.{digits}g}")))
        ]
    )


def _mistakes(counts: Ints) -> float:
    """The fewest requests on the wrong side of the two thresholds, given counts by level."""
    below = np.cumsum(counts, axis=1)
    passed, delayed, rejected = np.pad(below, ((0, 0), (1, 0)))
    right = np.maximum.accumulate(passed - delayed) + delayed + rejected[-1] - rejected
    return float(below[:, -1].sum() - right.max())


@compiled
def _levels(gaps: Floats, verdicts: Ints, rate: float, slack: float, levels: Floats) -> Ints:
    """By verdict, how many requests met each level, rounded up: the thresholds are whole.

    Each request's own level goes in `levels`, unless that is empty.
    """
    counts = np.zeros((3, min(len(gaps) + 1, _LEVELS)), np.int64)
    level, highest = 0.0, 0
    for row in range(len(gaps)):
        level = max(level - rate * gaps[row], 0.0)
        if len(levels):
            levels[row] = level
        met = level - 1e-6 - (verdicts[row] == PASSED) * rate * slack
        step = int(min(max(np.ceil(met), 0.0), _LEVELS - 1.0))
        counts[verdicts[row], step] += 1
        level += verdicts[row] != REJECTED
        highest = max(highest, step)
    return counts[:, : highest + 1]
