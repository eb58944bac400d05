"""How fast the servers work, and when they stalled."""

from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Bools, Floats, ratio

#: No estimate of the speed is taken to be closer than this.
_LEAST_ERROR = 0.004


@dataclass(frozen=True)
class Speed:
    #: Jobs a second with all servers busy, and the standard error of its logarithm. Where that is
    #: infinite, the rate is only the least that it can be.
    rate: float
    error: float
    #: The variance of the completions over their mean: 1 for exponential service times.
    dispersion: float
    #: The intervals in which no server was ever free, and those of them that were far slower.
    saturated: Bools
    stalled: Bools


def saturated_intervals(
    waiting: Floats,
    places: Floats,
    arrivals: Floats,
    lost: Floats,
    served: Floats,
    only_certain: bool,
) -> Bools:
    """Those in which the queue cannot have emptied, or was too long or too overloaded to."""
    before, after = waiting[:-1], waiting[1:]
    certain = (before > served) & (after > 0)
    # A Brownian bridge touches zero with the chance exp(-2 before after / variance).
    too_long = 2 * before * after > 4 * (arrivals + served)
    full = np.minimum(before, after) >= np.maximum(0.4 * places, 1)
    overloaded = full & (np.minimum(places, 1e9) * np.log1p(lost / np.maximum(served, 1)) > 3)
    # If bursts are short, two scrapes in a row may each catch a different one.
    deep = waiting >= max(0.25 * np.quantile(waiting, 0.99), 1)
    stays = ratio((deep[1:] & deep[:-1]).sum(), deep[:-1].sum())
    lasting = stays > min(0.35 + 0.65 * deep.mean(), 0.9)
    return np.asarray(certain | (too_long | overloaded) & (lasting and not only_certain))


def speed_of(
    served: Floats, time: Floats, busy: Floats | None, saturated: Bools, by_histogram: float
) -> Speed:
    """`time` is each interval's length, times its share of today's servers; 0 leaves it out.

    `busy` is the share of the servers that each scrape found busy.
    """
    shown = np.nan_to_num(ratio(served - 2.5 * np.sqrt(served), time))
    least = max(np.quantile(shown[time > 0], 0.98), served[time > 0].sum() / time.sum(), 1e-9)
    # The interval after a stall works off its backlog, so it is among the fastest.
    draining = np.append(False, (saturated & (served < least * time / 2))[:-1]) & ~saturated
    least = max(least, np.median(shown[draining])) if draining.any() else least
    speed = _beside_stalls(served, time, busy, saturated, by_histogram, least, least)
    if speed.stalled.any() and speed.rate > 1.1 * least:
        # Intervals that were stalled only in part show now that the usual speed is known.
        speed = _beside_stalls(served, time, busy, saturated, by_histogram, least, speed.rate)
    return speed


def _beside_stalls(
    served: Floats,
    time: Floats,
    busy: Floats | None,
    saturated: Bools,
    by_histogram: float,
    least: float,
    usual: float,
) -> Speed:
    used, rates = time > 0, np.nan_to_num(ratio(served, time))
    slow = 0.8 * usual * time
    stalled = saturated & used & (served < slow - 3 * np.sqrt(slow))
    steady = saturated & used & ~widened(stalled)
    guesses, dispersion = [], 1.0
    if steady.sum() >= 2 and served[steady].any():
        rate = served[steady].sum() / time[steady].sum()
        squares = ((rates - rate) ** 2 * time)[steady].sum() / rate
        dispersion = float((squares + 3) / (steady.sum() + 2))
        # Of a few jobs, one less done is itself a reason for the queue to have stayed long.
        bias = 0.6 / served[steady].mean()
        guesses.append((rate, np.hypot(np.sqrt(dispersion / served[steady].sum()), bias)))
    normal = used & ~widened(stalled)
    if by_histogram > 0 and not stalled.any():
        guesses.append((by_histogram, np.hypot(0.02, 1 / np.sqrt(served.sum() + 1))))
    elif busy is not None and served[normal].any():
        worked = ((busy[1:] + busy[:-1]) / 2 * time)[normal]
        if worked.any():
            rate = served[normal].sum() / worked.sum()
            misses = (busy[1:] * time)[normal] - served[normal] / rate
            error = np.sqrt((misses**2).sum() + time.max() * worked[worked > 0].min())
            guesses.append((rate, np.hypot(error / worked.sum(), 1 / np.sqrt(served.sum()))))
    if not guesses:
        return Speed(float(least), np.inf, 1.0, saturated, stalled)
    logs, errors = np.log([each[0] for each in guesses]), np.array([each[1] for each in guesses])
    weights = np.maximum(errors, _LEAST_ERROR) ** -2
    if np.ptp(logs) > 3 * np.hypot.reduce(errors):
        # Servers may work at another speed when all are busy, and that is the one that counts.
        # But where they stall, a long queue may well have met a stall that was too short to see.
        weights[0 if stalled.sum() > steady.sum() / 2 and logs[0] < logs[1] else 1] = 0
        dispersion = dispersion if weights[0] else 1.0
    rate = max(float(np.exp(weights @ logs / weights.sum())), float(least))
    return Speed(
        rate, float(weights.sum() ** -0.5), np.clip(dispersion, 0.05, 4), saturated, stalled
    )


def widened(marked: Bools) -> Bools:
    """With their neighbours."""
    return np.asarray(marked | np.append(marked[1:], False) | np.append(False, marked[:-1]))
