"""Estimates from samples of a queue-length gauge, with or without counters of jobs."""

from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.behaviour import ASSUMED, GIVEN, Behaviour
from bufferscope.core.estimate import Estimate
from bufferscope.core.finding import Check
from bufferscope.core.grid import Grid, count_grid
from bufferscope.core.settings import Settings
from bufferscope.kinds.depths.by_relation import Samples
from bufferscope.kinds.depths.gauge import COUNTERS, Counter, Gauge
from bufferscope.numerics.arrays import Columns, Floats
from bufferscope.numerics.intervals import BLOCKS
from bufferscope.numerics.tally import Tally
from bufferscope.path.occupancy import Cells, check_settings, deepest, levels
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
        tally = cells.tally(depth, level, held) | Tally(
            blocks={
                "span": by_block(length),
                "time": by_block(held),
                "spare": by_block(held * ((settings.servers or 1) - depth).clip(0)),
            },
            sums={
                "samples_by_cell": np.bincount(cells.cell).astype(np.float64),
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
        source = GIVEN if self.settings.servers else ASSUMED
        behaviour = Behaviour(self.settings.servers or 1, sources={"servers": source})
        window = Samples(self.settings, behaviour, self.grid, tally.regrouped(BLOCKS))
        curve = window.curve("relation", window.figures())
        outcomes = {}
        if window.counted("dropped"):
            outcomes["dropped"] = int(tally.counters["dropped"])
        if window.counted("offered"):
            outcomes["served"] = max(int(tally.counters["offered"]) - outcomes.get("dropped", 0), 0)
        timeline = window.timeline(tally.blocks, float(self.gauge.times[-1]))
        return window.estimate(
            "depths",
            curve,
            window.summary(),
            (Check(), Check()),
            window.inferred,
            outcomes,
            timeline,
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
