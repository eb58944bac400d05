"""Estimates from a trace of time slots. Waits and rates are in slots, not seconds."""

import math
from dataclasses import dataclass, field

import numpy as np

from bufferscope.audit.replay_fit import FEWEST_JOBS, Check
from bufferscope.audit.slots import check_recursion, check_relation
from bufferscope.core import wording
from bufferscope.core.errors import InputError
from bufferscope.core.estimate import Audit, Estimate, Observed, Totals, known
from bufferscope.core.grid import Grid, count_grid
from bufferscope.core.policy import COUNT
from bufferscope.core.settings import Settings
from bufferscope.numerics.arrays import Columns, Floats, accumulated, no_floats, padded, ratio
from bufferscope.numerics.intervals import BLOCKS
from bufferscope.numerics.tally import Tally
from bufferscope.path.occupancy import (
    Cells,
    at,
    below,
    bounds,
    check_settings,
    deepest,
    levels,
    useful_rows,
    whole_curve,
)
from bufferscope.path.sums import by_block
from bufferscope.relations.relation import Relation, only, revisited
from bufferscope.relations.slots import slot_relation
from bufferscope.replay.slots import depths_at, replay_slots, slot_figures


@dataclass
class SlotModel:
    settings: Settings
    grid: Grid | None = None
    #: Each capacity's shadow queue.
    shadows: Floats = field(default_factory=no_floats)
    #: The depth that the last slot led to, before any limit cut it.
    wanted: float | None = None
    #: The highest depth so far; infinite once a loss has let the shadows go their own ways.
    highest: float = 0.0
    slots: int = 0

    def __post_init__(self) -> None:
        check_settings(self.settings, "a trace of slots", ("auto", "relation", "replay"))
        if (self.settings.servers or 1) > 1:
            raise InputError(
                f"a trace of slots has one server, not {self.settings.servers}: leave out --servers"
            )

    def tally(self, chunk: Columns) -> Tally:
        departure, arrivals = (
            np.require(chunk[name], requirements=("C", "W")) for name in ("departure", "arrivals")
        )
        controlled = np.nan_to_num(chunk.get("controlled", np.zeros(len(arrivals))))
        logged = "depth" in chunk and not np.isnan(chunk["depth"]).any()
        depth = chunk["depth"] if logged else self._computed(departure, arrivals + controlled)
        wanted = np.maximum(depth - departure, 0) + arrivals + controlled
        # What a slot lost shows in the next one's depth.
        cut = np.append(depth[0] if self.wanted is None else self.wanted, wanted[:-1]) - depth
        capacities = self._grid_for(depth, cut).capacities
        self.wanted, self.slots = float(wanted[-1]), self.slots + len(depth)
        self.highest = math.inf if cut.any() else max(self.highest, self.wanted, float(depth.max()))

        cells, ones = Cells.of(depth, capacities), np.ones(len(depth))
        level = levels(depth, self.settings)
        lost, offered = cut.clip(0), arrivals.sum() + controlled.sum()
        tally = Tally(
            blocks={
                "records": by_block(ones),
                "arrivals": by_block(arrivals),
                "departures": by_block(departure),
                "unused": by_block(departure * (depth == 0)),
                "lost": by_block(lost),
                "time_by_cell": cells.summed(ones),
                "quiet_by_cell": cells.summed(departure * (arrivals == 0)),
                "controlled_by_cell": cells.summed(controlled),
            },
            sums={
                "depth_by_cell": cells.summed(depth).sum(axis=0),
                "time_at_level": np.bincount(level).astype(np.float64),
                "cuts_at_level": np.bincount(level[cut > 0]).astype(np.float64),
                "leaps": np.array(float((cut < 0).sum())),
                "logged": np.array(float(logged * len(depth))),
            },
            counters={"outcomes": np.array([offered - lost.sum(), lost.sum()])},
        )
        if self.settings.method == "relation" or controlled.any():
            self.shadows = np.minimum(min(self.wanted, self._stated), capacities)
            return tally
        distributions = self.settings.distributions
        return tally | replay_slots(self.shadows, capacities, departure, arrivals, distributions)

    def estimate(self, tally: Tally) -> Estimate:
        assert self.grid is not None
        settings, grid = self.settings, self.grid
        limit = settings.capacity or _limit_shown(tally, settings)
        last_loss = max((self.wanted or 0) - (limit or math.inf), 0)
        lost = tally.blocks["lost"] + np.eye(len(tally.blocks["lost"]))[-1] * last_loss
        tally |= Tally(blocks={"lost": lost})
        timeline, tally = self._timeline(tally), tally.regrouped(BLOCKS)

        observed = _summary(tally, limit)
        fit = check_recursion(tally, limit)
        relation = self._relation(tally, grid, observed, fit)
        method, figures, holds = self._answer(tally, grid, observed, relation)
        curve = whole_curve(settings, grid, method, figures)
        curve["relation_loss"] = relation.figures["loss"]
        shown = useful_rows(grid, curve, limit)
        served, dropped = tally.counters["outcomes"] + [-last_loss, last_loss]
        shadow_lost = tally.counters.get("shadow_lost") if method == "replay" else None
        return Estimate(
            COUNT.name,
            1,
            {name: values[shown] for name, values in curve.items()},
            observed,
            Audit(
                fit.passed if method == "replay" or not fit.passed else None,
                holds.passed,
                (*fit.reasons, *holds.reasons, *relation.reasons, "slots give no p99 wait"),
                ()
                if settings.capacity or limit is None
                else (f"{wording.limit(limit, COUNT.name, 'jobs', 1)}, from the losses",),
            ),
            kind="slots",
            ladder=grid.ladder,
            totals=Totals(
                {"served": int(served), "dropped": int(dropped)},
                no_floats() if shadow_lost is None else accumulated(shadow_lost, len(shown))[shown],
            ),
            occupancy=tally.total("time_at_level") / tally.records,
            timeline=timeline,
        )

    @property
    def _stated(self) -> float:
        return self.settings.capacity or math.inf

    def _computed(self, departure: Floats, arrivals: Floats) -> Floats:
        first = min(self.wanted or 0.0, self._stated)
        return depths_at(self._stated, first, departure, arrivals)[:-1]

    def _grid_for(self, depth: Floats, cut: Floats) -> Grid:
        """The observed limit joins the capacities, which is exact while no path has reached it."""
        grid = self.grid or count_grid(1, self.settings.capacities)
        top = float(depth.max())
        if self.settings.capacity:
            grid = grid.including(self.settings.capacity)
        elif self.highest < top < deepest(self.settings) and (cut[depth == top] > 0).any():
            grid = grid.including(top)
        if self.grid is None:
            self.shadows = np.minimum(depth[0], grid.capacities)
        elif len(grid.capacities) > len(self.shadows):
            # The shadows from the new capacity up are all alike.
            self.shadows = np.append(self.shadows, self.shadows[-1])
        self.grid = grid
        return grid

    def _relation(self, tally: Tally, grid: Grid, observed: Observed, fit: Check) -> Relation:
        capacities, quiet = grid.capacities, tally.total("quiet_by_cell")
        relation = slot_relation(tally, capacities, self.settings.distributions)
        readable = revisited(
            below(quiet, capacities) + at(quiet, capacities), quiet.sum(), capacities
        )
        if observed.lost and observed.capacity:
            readable &= capacities <= observed.capacity
        reason = None
        if fit.passed is False or not observed.jobs:
            readable[:] = False
            reason = None if observed.jobs else "no job has arrived, so no loss can be estimated"
        elif not quiet.any():
            reason = "every slot with a departure has an arrival, so the queue never falls"
        elif not observed.lost and (observed.load or 0) >= 1:
            readable[:] = False
            reason = (
                "the relation needs a queue that keeps emptying, and in overload an unbounded "
                "one does not"
            )
        figures = only(readable, relation.figures)
        return Relation(figures, relation.loss_without_block, (reason,) if reason else ())

    def _answer(
        self, tally: Tally, grid: Grid, observed: Observed, relation: Relation
    ) -> tuple[str, Columns, Check]:
        """The method that answers, its figures, and whether the relation holds."""
        settings, jobs = self.settings, observed.jobs or 0
        controlled = tally.total("controlled_by_cell").any()
        no_replay = "controlled arrivals would differ at another capacity, so there is no replay"
        if controlled and settings.method == "replay":
            return "replay", {}, Check(None, (f"{no_replay}: use method relation",))
        if controlled or settings.method == "relation":
            loss = relation.figures["loss"]
            reasons = [
                f"the relation is not audited: {no_replay if controlled else 'no replay was run'}; "
                "it assumes that the input starts afresh after a departure with no arrival"
            ]
            if np.isnan(loss[grid.shown(math.inf)]).any():
                reasons.append(
                    "the relation reads only capacities up to the observed limit, and only those "
                    "that the path kept returning below"
                )
            figures = relation.figures | bounds(loss, relation.loss_without_block, grid, jobs)
            return "relation", figures, Check(None, tuple(reasons))
        figures, without_block = slot_figures(tally, grid.capacities, settings.distributions)
        loss = figures["loss"]
        figures |= bounds(loss, without_block, grid, jobs)
        holds = check_relation(relation, loss, without_block, grid, observed)
        if holds.passed is False and settings.method == "auto":
            # That no job was lost in so uneven a trace says little; the bound is the answer.
            figures["loss"] = np.where(loss > 0, loss, np.nan)
        if (observed.load or 0) > 1 and jobs >= FEWEST_JOBS:
            floor = 1 - 1 / (observed.load or 1)
            figures["loss_high"] = np.maximum(figures["loss_high"], floor)
            lasting = f"in lasting overload every capacity loses {wording.percent(floor)} or more"
            holds = Check(holds.passed, (*holds.reasons, lasting))
        return "replay", figures, holds

    def _timeline(self, tally: Tally) -> Columns:
        blocks = tally.blocks
        offered = blocks["arrivals"] + blocks["controlled_by_cell"].sum(axis=1)
        return {
            "time": self.slots - tally.records + np.cumsum(blocks["records"]),
            "load": ratio(offered, blocks["departures"]),
            "loss": ratio(blocks["lost"], offered).clip(0, 1),
        }


def _limit_shown(tally: Tally, settings: Settings) -> float | None:
    """The highest depth, if arrivals were cut off there."""
    top = len(tally.total("time_at_level")) - 1
    cuts = padded(tally.total("cuts_at_level"), top + 1)
    return float(top) if 0 < top < deepest(settings) and cuts[top] else None


def _summary(tally: Tally, limit: float | None) -> Observed:
    slots, lost = tally.records, tally.total("lost")
    jobs = tally.total("arrivals") + tally.total("controlled_by_cell").sum()
    depth, empty = tally.total("depth_by_cell").sum(), tally.total("time_at_level")[0]
    return Observed(
        jobs=int(jobs),
        lost=int(min(lost, jobs)),
        capacity=None if limit is None else int(limit),
        policy=None if limit is None else COUNT.name,
        servers=1,
        load=known(ratio(jobs, tally.total("departures"))),
        mean_wait=known(ratio(depth - (slots - empty), jobs - lost)),
        mean_jobs=float(depth / slots),
        arrival_rate=float(jobs / slots),
        mean_service=known(ratio(slots, tally.total("departures"))),
        duration=float(slots),
        idle=float(empty / slots),
    )
