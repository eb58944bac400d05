"""Estimates from samples of a queue-length gauge, with or without counters of jobs."""

from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.estimate import Audit, Estimate, Totals
from bufferscope.core.grid import Grid, count_grid
from bufferscope.core.policy import COUNT
from bufferscope.core.settings import Settings
from bufferscope.kinds.depths.by_relation import Samples
from bufferscope.kinds.depths.gauge import COUNTERS, Counter, Gauge
from bufferscope.numerics.arrays import Columns, Floats, ratio
from bufferscope.numerics.intervals import BLOCKS
from bufferscope.numerics.tally import Tally
from bufferscope.path.occupancy import (
    Cells,
    check_settings,
    deepest,
    levels,
    useful_rows,
    whole_curve,
)
from bufferscope.path.sums import by_block


@dataclass
class DepthModel:
    settings: Settings
    grid: Grid | None = None
    gauge: Gauge = field(default_factory=Gauge)
    counters: dict[str, Counter] = field(default_factory=dict)
    #: The highest depth so far.
    highest: float = 0.0

    def __post_init__(self) -> None:
        check_settings(self.settings, "depth samples", ("auto", "relation"))

    def tally(self, chunk: Columns) -> Tally:
        settings, time = self.settings, chunk["time"]
        depth, length, held = self.gauge.read(time, chunk["depth"])
        cells, level = Cells.of(depth, self._grid_for(depth).capacities), levels(depth, settings)
        gaps, restarts = held < length, np.zeros(len(time), dtype=bool)
        tally = Tally(
            blocks={
                "records": by_block(np.ones(len(time))),
                "span": by_block(length),
                "time": by_block(held),
                "spare": by_block(held * ((settings.servers or 1) - depth).clip(0)),
                "time_by_cell": cells.summed(held),
            },
            sums={
                "depth_by_cell": cells.summed(held * depth).sum(axis=0),
                "samples_by_cell": np.bincount(cells.cell).astype(np.float64),
                "time_at_level": np.asarray(np.bincount(level, held), dtype=np.float64),
                "visits": np.bincount(level[depth != chunk["depth"]]).astype(np.float64),
                "gaps": np.array(float(gaps.sum())),
            },
        )
        for name in COUNTERS:
            values = chunk.get(name, np.full(len(time), np.nan))
            rises, spans = self.counters.setdefault(name, Counter()).read(time, values, restarts)
            # What the gauge did in a gap is unknown, so the relation leaves out those jobs too.
            tally |= Tally(
                blocks={name: by_block(rises * ~gaps), f"{name}_time": by_block(spans * ~gaps)},
                sums={f"all_{name}": np.array(rises.sum())},
                counters={name: np.array(rises.sum())},
            )
        return tally | Tally(sums={"restarts": np.array(float(restarts.sum()))})

    def estimate(self, tally: Tally) -> Estimate:
        assert self.grid is not None
        case = Samples(self.settings, self.grid, tally.regrouped(BLOCKS))
        curve = whole_curve(self.settings, self.grid, "relation", case.figures())
        shown = useful_rows(self.grid, curve, case.limit)
        outcomes = {}
        if case.counted("dropped"):
            outcomes["dropped"] = int(tally.counters["dropped"])
        if case.counted("offered"):
            outcomes["served"] = max(int(tally.counters["offered"]) - outcomes.get("dropped", 0), 0)
        return Estimate(
            COUNT.name,
            case.servers,
            {name: values[shown] for name, values in curve.items()},
            case.summary(),
            Audit(None, None, tuple(case.reasons), tuple(case.inferred)),
            kind="depths",
            ladder=self.grid.ladder,
            totals=Totals(outcomes),
            occupancy=np.nan_to_num(ratio(tally.total("time_at_level"), tally.total("time"))),
            timeline=case.timeline(tally.blocks, float(self.gauge.times[-1])),
        )

    def _grid_for(self, depth: Floats) -> Grid:
        """Any new highest depth may prove to be the limit, which must be among the capacities."""
        settings, top = self.settings, float(depth.max())
        grid = self.grid or count_grid(settings.servers or 1, settings.capacities)
        if settings.capacity:
            grid = grid.including(settings.capacity)
        elif max(self.highest, grid.capacities[0]) < top < deepest(settings):
            grid = grid.including(top)
        self.grid, self.highest = grid, max(self.highest, top)
        return grid
