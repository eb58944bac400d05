"""The proportional relation of the slotted queue X(n+1) = min((X(n) − δ(n))⁺ + A(n+1) + B(n+1), K).

Ishizaki and Miyoshi, "Sample-path analysis of the proportional relation and its constant for
discrete-time single-server queues". A slot is *quiet* if δ(n) = 1 and A(n+1) = 0.
"""

import numpy as np

from bufferscope.numerics.arrays import Floats, ratio
from bufferscope.numerics.tally import Tally
from bufferscope.path.occupancy import at, below, resampled
from bufferscope.relations.count import truncated
from bufferscope.relations.relation import Relation


def proportional_constant(quiet: Floats, quiet_within: Floats) -> Floats:
    """c = P(quiet) / P(quiet, X ≤ K), or 1 where no slot is quiet. Theorem 3.7.

    >>> proportional_constant(np.array([0.4, 0.0]), np.array([0.2, 0.0]))
    array([2., 1.])
    """
    return np.where(quiet > 0, ratio(quiet, quiet_within), 1.0)


def slot_relation(tally: Tally, capacities: Floats, distributions: bool) -> Relation:
    slots, arrivals, lost, unused, departures = (
        resampled(tally, name) for name in ("records", "arrivals", "lost", "unused", "departures")
    )
    time, quiet, controlled = (
        resampled(tally, f"{name}_by_cell") for name in ("time", "quiet", "controlled")
    )
    all_quiet, all_controlled = (each.sum(axis=1, keepdims=True) for each in (quiet, controlled))
    constant = proportional_constant(all_quiet, below(quiet, capacities) + at(quiet, capacities))

    full = (slots - constant * below(time, capacities)).clip(0)
    when_full = ratio(at(controlled, capacities), at(time, capacities))
    when_full = np.where((full > 0) & (all_controlled > 0), when_full, 0)
    offered = arrivals + constant * below(controlled, capacities) + full * when_full
    # offered − carried, less the jobs left in the queue at the end, which are not lost. With no
    # quiet slot the queue never falls, so a smaller one does lose them.
    left = arrivals + all_controlled - lost - (departures - unused)
    overflows = below(time, capacities) + at(time, capacities) < slots
    left = np.where((all_quiet == 0) & overflows, 0, left)
    carried = departures - constant * unused
    loss = ratio(offered - carried - left, offered).clip(0, 1)
    loss = np.where(overflows, loss, ratio(lost, arrivals + all_controlled))

    figures = truncated(tally, constant[0], capacities, distributions)
    throughput = offered[0] * (1 - loss[0]) / slots[0]
    busy = 1 - constant[0] * time[0, 0] / slots[0]
    figures |= {
        "loss": loss[0],
        "throughput": throughput,
        "mean_wait": ratio(figures["mean_jobs"] - busy, throughput).clip(0),
    }
    return Relation(figures, loss[1:])
