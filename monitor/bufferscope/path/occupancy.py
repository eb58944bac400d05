"""What slots and depth samples share: sums by the jobs present, and the curve made from them."""

from dataclasses import dataclass

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.core.estimate import make_curve
from bufferscope.core.grid import MAX_LEVELS, MOST_PLACES, Grid
from bufferscope.core.policy import COUNT
from bufferscope.core.settings import Settings
from bufferscope.numerics.arrays import Bools, Columns, Floats, Ints, accumulated, padded, ratio
from bufferscope.numerics.intervals import cluster_size, jackknife_error, loss_interval
from bufferscope.numerics.tally import Tally, block_shift


def check_settings(settings: Settings, trace: str, methods: tuple[str, ...]) -> None:
    """Refuse the questions that need each job's own arrival and service."""
    cure = "that takes a trace of jobs, with arrival and service"
    for policy in (settings.policy, settings.observed_policy or settings.policy):
        if policy != COUNT.name:
            raise InputError(f"{trace} can answer for policy count, but not {policy}: {cure}")
    if settings.what_if:
        raise InputError(f"{trace} cannot answer for other traffic or other servers: {cure}")
    if settings.method not in methods:
        raise InputError(
            f"{trace} cannot answer with method {settings.method}: use {' or '.join(methods)}"
        )


def deepest(settings: Settings) -> int:
    """The level at which sums by level stop, so that they stay bounded in overload."""
    return int(max(MOST_PLACES + (settings.servers or 1), settings.capacity or 0)) + 1


def levels(depth: Floats, settings: Settings) -> Ints:
    return np.minimum(depth, deepest(settings)).astype(np.int64)


@dataclass(frozen=True)
class Cells:
    """Each depth among the capacities: cell 2r is below capacity r, and 2r + 1 is at it."""

    cell: Ints

    @staticmethod
    def of(depth: Floats, capacities: Floats) -> "Cells":
        return Cells(capacities.searchsorted(depth) + capacities.searchsorted(depth, "right"))

    def summed(self, values: Floats) -> Floats:
        """Blocks by cells."""
        count, width = len(self.cell), int(self.cell.max()) + 1
        block = np.arange(count) >> block_shift(count)
        sums = np.bincount(block * width + self.cell, values, (block[-1] + 1) * width)
        return np.asarray(sums, dtype=np.float64).reshape(-1, width)


def resampled(tally: Tally, name: str) -> Floats:
    """An entry's total in row 0, and in each later row the same with one block left out.

    A formula that is given these works out a figure and its jackknife samples at once.
    """
    rows = np.concatenate([tally.total(name)[None], tally.without_each_block(name)])
    return rows.reshape(len(rows), -1)


def below(by_cell: Floats, capacities: Floats) -> Floats:
    """For each capacity, the sum over smaller depths."""
    return accumulated(by_cell, 2 * len(capacities))[..., ::2]


def at(by_cell: Floats, capacities: Floats) -> Floats:
    return padded(by_cell, 2 * len(capacities))[..., 1::2]


def truncated(tally: Tally, constant: Floats, capacities: Floats, distributions: bool) -> Columns:
    """The figures of p_K(j) = c · p(j) for j < K, with the rest at K."""
    time = tally.total("time_by_cell").sum()
    share = ratio(below(tally.total("time_by_cell"), capacities), time)
    # Noise can make the levels below K add up to more than all of the time.
    constant = constant / np.maximum(constant * share, 1)
    depth = ratio(below(tally.total("depth_by_cell"), capacities), time)
    figures: Columns = {"mean_jobs": constant * depth + capacities * (1 - constant * share)}
    if distributions:
        observed = ratio(tally.total("time_at_level"), time)
        figures["distribution"] = np.full(len(capacities), None, dtype=object)
        for row in np.flatnonzero((capacities <= MAX_LEVELS) & np.isfinite(constant)):
            shares = constant[row] * padded(observed, int(capacities[row]))
            figures["distribution"][row] = np.append(shares, max(1 - shares.sum(), 0))
    return figures


def bounds(loss: Floats, without_block: Floats, grid: Grid, count: float) -> Columns:
    """The 95% interval of a loss that rests on `count` jobs or samples."""
    error, probes, count = jackknife_error(without_block), grid.rows_of(grid.probes), max(count, 1)
    error[np.isnan(error)] = np.inf
    low, high = loss_interval(loss, error, count, cluster_size(loss[probes], error[probes], count))
    return {"loss_low": low, "loss_high": high}


def whole_curve(settings: Settings, grid: Grid, method: str, figures: Columns) -> Columns:
    size = len(grid.capacities)
    asked: Columns = {"on_time": np.full(size, np.nan)} if settings.deadline else {}
    if settings.distributions:
        asked["distribution"] = np.full(size, None, dtype=object)
    return make_curve(COUNT.name, settings.servers or 1, grid.capacities, method, asked | figures)


def useful_rows(grid: Grid, curve: Columns, limit: float | None) -> Bools:
    """Well past the observed limit and the last capacity that loses a job."""
    losing = grid.capacities[curve["loss"] > 0].max(initial=0)
    return grid.shown(max(2 * losing, 4 * (limit or 0), grid.probes[0] + 64))
