"""The loss at each capacity, and an interval over chance and all the rebuildings."""

import math

import numpy as np

from bufferscope.kinds.window import TalliedWindow
from bufferscope.numerics.arrays import Columns, Floats, ratio
from bufferscope.reconstruction.curve import Rebuilt
from bufferscope.reconstruction.queue import ScrapedQueue

#: No pattern is the real traffic. The interval allows for this share more or less, and for the
#: loss of a capacity that is this share further from the observed limit, or nearer to it.
_LOSS_SLACK, _PLACES_SLACK = 0.05, 0.25
#: A loss of less than this part of one job is given as 0, with its upper bound.
_NO_JOB = 0.1


def loss_curve(
    window: TalliedWindow, queue: ScrapedQueue, result: Rebuilt, places: Floats
) -> Columns:
    jobs, rungs = result.jobs.sum(), result.places
    each = np.minimum.accumulate(result.lost.sum(axis=1) / jobs, axis=1).clip(0, 1)
    own = min(queue.limit.latest, queue.waiting.max())
    exact = not (window.settings.what_if or queue.limit.changed)
    exact = exact and queue.lost is not None and queue.limit.latest < math.inf
    if exact and not queue.intervals.lost.any():
        # What lost nothing would have lost nothing with more places.
        each = each * (rungs < queue.limit.latest)
    loss = _middle(each, result.weights)
    apart = np.abs(places - own) if exact and queue.intervals.lost.any() else np.inf
    slack = _PLACES_SLACK * np.minimum(apart, 2 * places.clip(0) + 2) + queue.limit.doubt
    least = _between(rungs, each.min(axis=0), places + slack) / (1 + _LOSS_SLACK)
    most = _between(rungs, each.max(axis=0), places - slack) * (1 + _LOSS_SLACK)
    by_block = np.tensordot(result.weights, result.lost, 1)
    without = ratio(by_block.sum(axis=0) - by_block, (jobs - result.jobs)[:, None])
    without = np.nan_to_num(without * ratio(loss * jobs, by_block.sum(axis=0)))
    loss = _between(rungs, loss, places)
    without = np.array([_between(rungs, row, places) for row in without])
    chance = window.interval(loss, without, jobs)
    # Chance and the doubt about the pattern are independent.
    falls = (np.log(ratio(each, loss).clip(1e-30, 1)) for each in (least, chance["loss_low"]))
    low = loss * np.exp(-np.hypot(*falls))
    high = loss + np.hypot((most - loss).clip(0), chance["loss_high"] - loss)
    loss, low = np.where(loss * jobs < _NO_JOB, 0, loss), np.where(low * jobs < 1, 0, low)
    figures = {"loss": loss, "loss_low": np.nan_to_num(low), "loss_high": high.clip(max=1)}
    return {name: queue.abandoned + v * (1 - queue.abandoned) for name, v in figures.items()}


def _middle(each: Floats, weights: Floats) -> Floats:
    """The mean of the middle half of the rebuildings (first axis), so that no odd one sways it."""
    order = np.argsort(each, axis=0)
    shares = np.diff(np.cumsum(weights[order], axis=0).clip(0.25, 0.75), axis=0, prepend=0.25)
    return np.asarray(2 * (shares * np.take_along_axis(each, order, axis=0)).sum(axis=0))


def _between(rungs: Floats, loss: Floats, places: Floats) -> Floats:
    """A loss falls between a straight line and an exponential one; at its end it is straight."""
    straight = np.interp(places, rungs, loss)
    curved = np.interp(places, rungs, np.cbrt(loss)) ** 3
    ending = np.interp(places, rungs, loss == 0) > 0
    return np.where(ending, straight, curved)
