"""The requests behind a log: what its clients would have asked of a queue of any size."""

from dataclasses import dataclass, replace

import numpy as np

from bufferscope.core.fitted import Demand, Fitted
from bufferscope.numerics.arrays import Bools, Floats, Ints, ratio
from bufferscope.path.behaviours import closed_loop, leaving, order, overflow, retries, slowdown
from bufferscope.path.behaviours.batches import Batches
from bufferscope.path.behaviours.description import Description
from bufferscope.path.behaviours.log import Log
from bufferscope.path.draws import Draws


@dataclass(frozen=True)
class Requests:
    """First attempts, in the order of the trace."""

    demand: Demand
    #: Each one's row in its chunk.
    rows: Ints
    #: Whether its work had to be drawn.
    drawn: Bools
    #: How long it was seen to wait, whether it then gave up, and its luck for waiting longer.
    waited: Floats
    gave_up: Bools
    luck: Floats

    @staticmethod
    def of(log: Log, known: Description, capacities: Floats, draws: Draws) -> "Requests":
        """`capacities` are those that the rows of the log met."""
        queue, attempts = known.behaviour, retries.attempts_of(log, known)
        rows = np.flatnonzero(log.own & attempts.fresh)
        rows = rows[np.argsort(log.columns["row"][rows], kind="stable")]
        work = _work(log, known, attempts.later)[rows]
        time = log.columns["time"][rows]
        filled, apart = work.copy(), np.ones(len(work), dtype=bool)
        if queue.batch_size:
            # The jobs of a batch share its luck, which must not pass for a run of long jobs.
            apart[1:] = work[1:] != work[:-1]
        filled[apart] = draws.filled(work[apart])
        demand = Demand(time, filled, places=capacities[rows] - queue.in_service)
        if queue.clients or queue.producers:
            released = log.leave if queue.clients else overflow.entry_times(log, capacities)
            thinks = closed_loop.thinking(log, known, attempts.fresh, released)
            demand = replace(demand, **{name: each[rows] for name, each in thinks.items()})
        if queue.classes:
            demand = replace(demand, kind=order.kinds_of(log, queue.classes)[rows].astype(float))
        if queue.keyed:
            demand = replace(demand, key=log.columns["key"][rows])
        moment = int(time[:1].view(np.uint64).sum())
        return Requests(
            demand,
            log.columns["row"][rows].astype(np.int64),
            np.isnan(work),
            np.nan_to_num(log.wait[rows]) * (log.shows != "offered"),
            leaving.gave_up_waiting(log, queue.timeout)[rows],
            np.random.default_rng([draws.seed, moment]).standard_exponential(len(rows)),
        )

    def among(self, first: int, stop: int) -> "Requests":
        """Those in these rows of the chunk."""
        part = slice(*np.searchsorted(self.rows, [first, stop]))
        others = {name: each[part] for name, each in vars(self).items() if name != "demand"}
        return Requests(self.demand.take(part), **others)

    def offered(self, fitted: Fitted, strain: float = 1.0) -> Demand:
        """With this patience, and with the work that was drawn `strain` times as long."""
        demand = replace(self.demand, work=self.demand.work * np.where(self.drawn, strain, 1))
        if not len(fitted.hazard):
            return demand
        patience = leaving.patience_of(fitted, self.waited, self.luck)
        return replace(demand, patience=np.where(self.gave_up, self.waited, patience))


def _work(log: Log, known: Description, later: Ints) -> Floats:
    """NaN where no attempt of the request shows it."""
    queue, served, work = known.behaviour, log.served, log.service.copy()
    if queue.batch_size and log.shows == "starts":
        work[:] = np.nan
        if served.any():
            batches = Batches.of(log)
            work[served] = batches.factors(known.fitted.batch_time)[batches.of_job]
    elif queue.slowdown and served.any():
        work = np.full(len(log), np.nan)
        work[served] = slowdown.work_of(log, known.fitted)
    if (size := log.labels("size")) is not None and not queue.batch_size:
        both = ~np.isnan(size + work)
        work = np.where(np.isnan(work), size * ratio(work[both].sum(), size[both].sum()), work)
    unknown = np.flatnonzero(np.isnan(work) & (later >= 0))
    attempt = later[unknown]
    while len(unknown):
        work[unknown] = work[attempt]
        going_on = np.isnan(work[unknown]) & (later[attempt] >= 0)
        unknown, attempt = unknown[going_on], later[attempt[going_on]]
    return work
