"""All that is known of one window, from which each method makes its curve."""

from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.estimate import make_curve
from bufferscope.core.grid import Grid
from bufferscope.core.settings import Settings
from bufferscope.numerics.arrays import Bools, Columns, Floats
from bufferscope.numerics.intervals import cluster_size, jackknife_error, loss_interval
from bufferscope.numerics.tally import Tally
from bufferscope.path.observed import ObservedQueue
from bufferscope.path.traffic import Traffic
from bufferscope.relations.crossings import Levels


@dataclass
class JobWindow:
    settings: Settings
    observed: ObservedQueue
    grid: Grid
    tally: Tally
    traffic: Traffic
    levels: Levels | None
    #: Why figures are unknown or in doubt, gathered as the curve is made.
    reasons: list[str] = field(default_factory=list)

    @property
    def servers(self) -> int:
        return self.settings.with_servers or self.observed.servers

    @property
    def load(self) -> float:
        return self.traffic.work_rate * self.settings.traffic_factor / self.servers

    @property
    def probes(self) -> Bools:
        return self.grid.rows_of(self.grid.probes)

    def curve(self, method: str, figures: Columns) -> Columns:
        settings, size = self.settings, len(self.grid.capacities)
        figures = dict(figures)
        on_time = figures.pop("on_time", np.full(size, np.nan))
        distribution = figures.pop("distribution", np.empty(size, dtype=object))
        figures |= {"on_time": on_time} if settings.deadline else {}
        figures |= {"distribution": distribution} if settings.distributions else {}
        return make_curve(settings.policy, self.servers, self.grid.capacities, method, figures)

    def interval(self, loss: Floats, without_block: Floats) -> Columns:
        error, jobs = jackknife_error(without_block), self.traffic.jobs
        cluster = cluster_size(loss[self.probes], error[self.probes], jobs)
        low, high = loss_interval(loss, error, jobs, cluster)
        return {"loss_low": low, "loss_high": high}
