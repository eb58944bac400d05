"""The audit of slots: do the depths follow from each other, and does the relation hold?"""

import math

import numpy as np

from bufferscope.audit.replay_fit import FEWEST_JOBS, FEWEST_LOSSES, Check
from bufferscope.core import wording
from bufferscope.core.estimate import Observed
from bufferscope.core.grid import Grid
from bufferscope.numerics.agreement import agree
from bufferscope.numerics.arrays import Floats
from bufferscope.numerics.intervals import jackknife_error
from bufferscope.numerics.tally import Tally
from bufferscope.relations.relation import Relation

#: A few rows may be missing from a trace without the others being in doubt.
_STRAY_SLOTS = 0.002


def check_recursion(tally: Tally, limit: float | None) -> Check:
    """Whether each logged depth is the one that the slot before it leads to."""
    if not tally.total("logged"):
        return Check(None)
    cuts, time = tally.total("cuts_at_level"), tally.total("time_at_level")
    strays = tally.total("leaps") + cuts.sum()
    if limit is not None:
        strays += time[int(limit) + 1 :].sum() - cuts[int(limit) :].sum()
    if not strays:
        return Check(True)
    said = f"in {wording.counted(strays, 'slot')} the depth does not follow from the slot before"
    if strays <= _STRAY_SLOTS * tally.records:
        return Check(True, (f"{said}: rows may be missing",))
    cure = "check the limit, and that a row holds a depth with the departure and arrivals after it"
    return Check(False, (f"{said}: {cure}",))


def check_relation(
    relation: Relation, loss: Floats, without_block: Floats, grid: Grid, observed: Observed
) -> Check:
    ours, jobs = relation.figures["loss"], observed.jobs or 0
    if np.isnan(ours).all():
        return Check(None)
    # At the observed limit the two agree whatever the input.
    rows = grid.rows_of(grid.probes) & (grid.capacities < (observed.capacity or math.inf))
    rows &= np.maximum(ours, loss) * jobs >= FEWEST_LOSSES
    if jobs < FEWEST_JOBS or not rows.any():
        return Check(None, ("too few losses at any capacity to check the relation",))
    error = jackknife_error((relation.loss_without_block - without_block)[:, rows])
    error = np.fmax(error, np.sqrt(np.maximum(ours, loss)[rows] / jobs))
    failed = np.flatnonzero(rows)[~agree(ours[rows], loss[rows], error)]
    if not len(failed):
        return Check(True)
    row = failed[np.abs(ours - loss)[failed].argmax()]
    reason = (
        "arrivals come in long bursts or depend on the queue: at capacity "
        f"{grid.capacities[row]:,.0f} the relation gives a loss of {wording.percent(ours[row])}, "
        f"and the replay {wording.percent(loss[row])}"
    )
    return Check(False, (reason,))
