"""The number of jobs present in M/G/1/K and M/M/c/K, for every K at once.

Below its limit each of these queues is the same but for a constant, so one sequence serves all.
Everything is kept in logs, and nothing is subtracted, so overload and tiny losses are exact.
"""

import math
import operator
from dataclasses import dataclass

import numpy as np

from bufferscope.core.distributions import Empirical, Gamma
from bufferscope.numerics.arrays import Floats, Ints, padded, trimmed
from bufferscope.solver.accuracy import Effort, convolved, flushed, is_straight, log
from bufferscope.solver.counts.arrivals import arrival_counts

_LOG_UNDERFLOW = math.log(1e-280)
_FIRST_TERMS = 32


@dataclass(frozen=True)
class Chain:
    """Logs of time, up to one constant."""

    #: With j jobs present, under any limit above j.
    log_time: Floats
    #: With j + 1 jobs present, under the limit j + 1.
    log_full: Floats
    #: What each further level adds to both. `None` if the levels past them are unknown.
    slope: float | None = None

    def through(self, levels: int) -> "Chain":
        """With just this many levels spelled out, or as many as are known."""
        if self.slope is None or levels <= len(self.log_time):
            return Chain(self.log_time[:levels], self.log_full[:levels])
        further = self.slope * np.arange(1, levels - len(self.log_time) + 1)
        return Chain(
            np.append(self.log_time, self.log_time[-1] + further),
            np.append(self.log_full, self.log_full[-1] + further),
        )

    def at(self, limits: Ints) -> tuple[Floats, Floats]:
        """The logs of the time below each limit and of the time at it, however far out.

        >>> np.exp(birth_death(0.5, 1, 3).at(np.array([1, 3])))
        array([[1.   , 1.75 ],
               [0.5  , 0.125]])
        """
        rows = np.minimum(limits, len(self.log_time)) - 1
        below, full = np.logaddexp.accumulate(self.log_time)[rows], self.log_full[rows]
        if self.slope is None:
            return below, full
        further, rate = limits - 1 - rows, max(abs(self.slope), 1e-300)
        # A geometric series, as its largest term times a factor between 1 and its length.
        factor = log(np.expm1(-rate * further) / math.expm1(-rate))
        series = self.log_time[-1] + np.maximum(self.slope, self.slope * further) + factor
        return np.logaddexp(below, series), full + self.slope * further


def birth_death(offered: float, servers: int, levels: int) -> Chain:
    """M/M/c/K. Up to K = c it is Erlang's loss system, whatever the service distribution."""
    steps = np.log(offered / np.arange(1, min(levels, servers) + 1))
    logs = np.append(0, np.cumsum(steps))
    return Chain(logs[:-1], logs[1:], float(steps[-1]) if levels > servers else None)


def embedded(service: Gamma | Empirical, levels: int, effort: Effort) -> Chain:
    """M/G/1/K, from the jobs that departures leave behind. Arrivals come one a time unit."""
    n = 128
    while True:
        chain = _first_levels(service, n)
        if n >= levels:
            return chain.through(levels)
        if (slope := _final_slope(chain, service)) is not None or n >= effort.levels:
            return Chain(chain.log_time, chain.log_full, slope)
        n = min(4 * n, levels, effort.levels)


def _first_levels(service: Gamma | Empirical, n: int) -> Chain:
    """Balances the flow down from each level with the flow up past it:

    π(j) P(A = 0) = π(0) P(A > j − 1) + Σ π(i) P(A > j − i), over 0 < i < j.

    The terms are tilted by the sequence's own rate of growth, which keeps them near 1.
    """
    log_none, more, surplus = arrival_counts(service, n)
    steps = np.arange(n)
    log_kernel = log(more) - log_none
    tilt = _tilt(log_kernel[1:]) * steps
    kernel = flushed(np.exp(np.append(-math.inf, (log_kernel + tilt)[1:])))
    # Entry i is the tilted π(i + 1) over π(1).
    tilted = convolved(_renewals(kernel), flushed(np.exp(log(more / more[0]) + tilt)))
    log_time = np.append(0, log_kernel[0] + log(tilted[:-1]) - tilt[:-1])
    # A service that starts with i present loses the arrivals past K − i, and π(0) starts with 1.
    log_surplus = log(surplus[1:]) + tilt[1:]
    lost = convolved(tilted[:-1], flushed(np.exp(log_surplus - log_surplus.max())))
    log_lost = log_kernel[0] + log_surplus.max() + log(lost) - tilt[1:]
    return Chain(log_time, np.logaddexp(log(surplus), np.append(-math.inf, log_lost)))


def _tilt(log_kernel: Floats) -> float:
    """The t at which the sum of kernel(d) exp(td), from d = 1, is 1."""
    steps = np.arange(1.0, len(log_kernel) + 1)
    # From here one term is 1 and none is more, so Newton's method falls steadily to the root.
    tilt = float(np.min(-log_kernel / steps))
    for _ in range(100):
        terms = np.exp(log_kernel + tilt * steps)
        total = float(terms.sum())
        change = math.log(total) * total / float(terms @ steps)
        tilt -= change
        if abs(change) * len(steps) < 1e-3:
            break
    return tilt


def _renewals(kernel: Floats) -> Floats:
    """The series of 1 / (1 − kernel), doubling its length with two convolutions at a time."""
    # The first terms are too few to be worth a call of numpy's.
    first = [1.0]
    for _ in (start := kernel[1:_FIRST_TERMS].tolist()):
        first.append(sum(map(operator.mul, start, reversed(first))))
    series = flushed(np.array(first))
    while (known := len(series)) < len(kernel):
        size = min(2 * known, len(kernel))
        carried = padded(np.convolve(series, trimmed(kernel[:size])), size)[known:]
        series = np.concatenate(
            [series, flushed(convolved(series[: size - known], flushed(carried)))]
        )
    return series


def _final_slope(chain: Chain, service: Gamma | Empirical) -> float | None:
    """The change in the logs from each level to the next, if it will stay as it is."""
    n = len(chain.log_time)
    if chain.log_full[-1] < _LOG_UNDERFLOW:
        return _LOG_UNDERFLOW
    quarter = n // 4
    slope = float(chain.log_time[-1] - chain.log_time[-1 - quarter]) / quarter
    tolerance = 1e-8 * max(1, abs(slope))
    # Unless the queue is overloaded, a few very long jobs would take over at some later level.
    no_surprise = service.mean > 1 or service._light_from < n / 2
    ends = (chain.log_time[n // 2 :], chain.log_full[n // 2 :])
    return slope if no_surprise and all(is_straight(logs, tolerance) for logs in ends) else None
