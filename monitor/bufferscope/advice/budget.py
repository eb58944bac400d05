"""Splits a number of waiting places between queues."""

from collections.abc import Mapping

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.core.estimate import Estimate
from bufferscope.numerics.arrays import Floats, Ints

#: The search is exact up to about this many steps; past it, places are handed out in lots.
_MOST_STEPS = 200_000_000


def split_budget(estimates: Mapping[str, Estimate], places: int) -> dict[str, int]:
    """The waiting places for each queue that lose the fewest jobs a second in all.

    The shares add up to `places`. Those that no curve shows a use for go to the queues in
    proportion to what each already has.
    """
    if not isinstance(places, int | np.integer) or places < 0:
        raise InputError(f"a budget is a whole number of waiting places, not {places!r}")
    options = {queue: _options(queue, estimate) for queue, estimate in estimates.items()}
    useful = min(int(places), sum(int(sizes[-1]) for sizes, _ in options.values()))
    lot = 1 + useful * sum(len(sizes) for sizes, _ in options.values()) // _MOST_STEPS
    # Real loss curves are not convex, so handing out places one at a time can miss the best split.
    least, choices = np.zeros(useful // lot + 1), []
    for sizes, losses in options.values():
        best, choice = np.full(len(least), np.inf), np.zeros(len(least), dtype=np.int16)
        for index, lots in enumerate(-(-sizes // lot)):
            if lots < len(least):
                total = least[: len(least) - lots] + losses[index]
                choice[lots:][total < best[lots:]] = index
                np.minimum(best[lots:], total, out=best[lots:])
        least = best
        choices.append(choice)
    shares, left = {}, len(least) - 1
    for queue, choice in zip(reversed(options), reversed(choices), strict=True):
        shares[queue] = int(options[queue][0][choice[left]])
        left += -shares[queue] // lot
    return _topped_up({queue: shares[queue] for queue in options}, int(places))


def _options(queue: str, estimate: Estimate) -> tuple[Ints, Floats]:
    """Each number of places that loses less than all smaller ones, and its jobs lost a second."""
    if not estimate.rule.counts_jobs:
        raise InputError(
            f"a budget splits waiting places, but queue {queue!r} is not under policy count"
        )
    curve, observed = estimate.aimed, estimate.observed
    rate = (observed.arrival_rate or 0) * estimate.traffic_factor
    if observed.policy == estimate.policy and np.isnan(curve["loss_high"]).all():
        # The audit left nothing to go by, so the queue has a claim to the places that it has.
        own = max(int(observed.capacity or 0) - estimate.in_service, 0)
        return np.array([0, own]), np.array([rate, 0.0])
    # Where no loss was seen there is only a bound; where nothing is known, assume the worst.
    loss = np.where(np.isnan(curve["loss"]), np.where(curve["loss_low"] == 0, 0, 1), curve["loss"])
    rows = curve["capacity"] >= estimate.in_service
    sizes, loss = np.append(0, curve["waiting_places"][rows]), np.append(1.0, loss[rows])
    better = np.append(True, loss[1:] < np.minimum.accumulate(loss)[:-1] - 1e-15)
    return sizes[better], loss[better] * rate


def _topped_up(shares: dict[str, int], places: int) -> dict[str, int]:
    spare, weight = places - sum(shares.values()), sum(shares.values()) + len(shares)
    result, before = {}, 0
    for queue, share in shares.items():
        result[queue] = share + spare * (before + share + 1) // weight - spare * before // weight
        before += share + 1
    return result
