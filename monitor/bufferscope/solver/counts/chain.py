"""The number of jobs present in M/G/1/K and M/M/c/K, for every K at once.

Below its limit each of these queues is the same but for a constant, so one sequence serves all.
Everything is kept in logs, and nothing is subtracted, so overload and tiny losses are exact.
"""

import math
from dataclasses import dataclass

import numpy as np

from bufferscope.core.distributions import Empirical, Gamma
from bufferscope.numerics.arrays import Floats, padded
from bufferscope.solver.accuracy import Effort, convolved, flushed, is_straight, log, trimmed
from bufferscope.solver.counts.arrivals import arrival_counts

_LOG_UNDERFLOW = math.log(1e-280)


@dataclass(frozen=True)
class Chain:
    """Logs of time, up to one constant. Both end early if the levels past them are unknown."""

    #: With j jobs present, under any limit above j.
    log_time: Floats
    #: With j + 1 jobs present, under the limit j + 1.
    log_full: Floats


def birth_death(offered: float, servers: int, levels: int) -> Chain:
    """M/M/c/K. Up to K = c it is Erlang's loss system, whatever the service distribution."""
    steps = np.log(offered / np.minimum(np.arange(1, levels + 1), servers))
    logs = np.append(0, np.cumsum(steps))
    return Chain(logs[:-1], logs[1:])


def embedded(service: Gamma | Empirical, levels: int, effort: Effort) -> Chain:
    """M/G/1/K, from the jobs that departures leave behind. Arrivals come one a time unit."""
    n = 128
    while True:
        chain = _first_levels(service, n)
        if n >= levels:
            return Chain(chain.log_time[:levels], chain.log_full[:levels])
        if (slope := _final_slope(chain, service)) is not None:
            further = slope * np.arange(1, levels - n + 1)
            return Chain(
                np.append(chain.log_time, chain.log_time[-1] + further),
                np.append(chain.log_full, chain.log_full[-1] + further),
            )
        if n >= effort.levels:
            return chain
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
    steps = np.arange(1, len(log_kernel) + 1)
    # From here one term is 1 and none is more, so Newton's method falls steadily to the root.
    tilt = float(np.min(-log_kernel / steps))
    for _ in range(100):
        terms = np.exp(log_kernel + tilt * steps)
        change = math.log(terms.sum()) * terms.sum() / (terms @ steps)
        tilt -= change
        if abs(change) * len(steps) < 1e-3:
            break
    return tilt


def _renewals(kernel: Floats) -> Floats:
    """The series of 1 / (1 − kernel), doubling its length with two convolutions at a time."""
    series = np.ones(1)
    while (known := len(series)) < len(kernel):
        size = min(2 * known, len(kernel))
        carried = padded(np.convolve(series, trimmed(kernel[:size])), size)[known:]
        series = np.append(series, flushed(convolved(series[: size - known], flushed(carried))))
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
    straight = all(is_straight(logs[n // 2 :], tolerance) for logs in vars(chain).values())
    return slope if no_surprise and straight else None
