"""The solver, fed with what the observer measured."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bufferscope.core.distributions import Distribution, Empirical, Exponential
from bufferscope.core.policy import Policy
from bufferscope.kinds.jobs.service_tail import Tail, lengthened
from bufferscope.numerics.agreement import FEWEST_LOSSES, NOISE, agree
from bufferscope.numerics.arrays import Bools, Columns, Floats, ratio, zeroed
from bufferscope.numerics.histogram import BINS_PER_DOUBLING
from bufferscope.numerics.tally import Tally
from bufferscope.path.traffic import Traffic
from bufferscope.solver.accuracy import QUICK
from bufferscope.solver.curves import model_figures
from bufferscope.solver.model import Model, Profile

#: A loss that underflows is reported as this, since it is not a certain zero.
_RAREST = 1e-300
_NEGLIGIBLE = 1e-30
#: The standard errors by which the load is moved for an interval. It is more than 1.96 because
#: the shape of the service distribution is uncertain too.
_SPREAD = 2.5


@dataclass(frozen=True)
class PoissonModel:
    """A Poisson model of the observed traffic, with work in the units of the capacities."""

    policy: Policy
    servers: int
    arrival_rate: float
    #: The relative standard error of the load.
    error: float
    sizes: Floats
    counts: Floats
    tail: Tail
    exponential: bool
    speed: float | Profile = 1.0
    #: Stands in for `arrival_rate` where that depends on the workload.
    arrival_profile: Profile | None = None

    @staticmethod
    def of(
        tally: Tally, traffic: Traffic, policy: Policy, servers: int, speed: float
    ) -> "PoissonModel | None":
        if "service" not in tally.histograms or not traffic.duration > 0:
            return None
        counts, sums = tally.histograms["service"].counts.astype(np.float64)
        used = counts.nonzero()[0]
        sizes, counts = sums[used] / counts[used] * speed, counts[used]
        # Summing leaves an error that would put jobs of exactly a limit's size past it.
        sizes = _to_eleven_digits(sizes)
        return PoissonModel(
            policy,
            servers,
            traffic.jobs / traffic.duration,
            float(np.fmin(traffic.work_rate_error / traffic.work_rate, 0.3)),
            sizes,
            counts,
            Tail.of(sizes, counts),
            abs(traffic.service_scv - 1) < 0.05 + 10 / np.sqrt(traffic.jobs),
            speed,
        )

    @property
    def solvable(self) -> bool:
        return self.servers == 1 or self.exponential

    def figures(self, capacities: Floats, deadline: float | None, distributions: bool) -> Columns:
        """The curve's columns with their interval. Needs `solvable`."""
        figures = self._likeliest._solve(
            capacities, 1.0, deadline=deadline, distributions=distributions
        )
        return figures | self._bounded(capacities, figures["loss"])

    def losses(self, capacities: Floats) -> Columns:
        loss = self._likeliest._solve(capacities, 1.0, loss_only=True)["loss"]
        return self._bounded(capacities, loss)

    @property
    def _likeliest(self) -> "PoissonModel":
        if not self.tail.heavy:
            return self
        sizes, counts = lengthened(self.sizes, self.counts, self.tail.index, 0.5)
        return replace(self, sizes=sizes, counts=counts)

    def _bounded(self, capacities: Floats, loss: Floats) -> Columns:
        if math.isinf(self.tail.index):
            sizes, counts = np.append(self.sizes, 2 * self.sizes[-1]), np.append(self.counts, 1.0)
        else:
            sizes, counts = lengthened(self.sizes, self.counts, self.tail.lowest_index, 3.0)
        longer = replace(self, sizes=sizes, counts=counts)
        low = self._solve(capacities, 1 - _SPREAD * self.error, loss_only=True)["loss"]
        # A long tail is slow to solve far out, where an earlier capacity's bound is good enough.
        reached = capacities[: int((~(loss < _NEGLIGIBLE)).sum()) + 1]
        high = np.full(len(capacities), np.nan)
        high[: len(reached)] = longer._solve(reached, 1 + _SPREAD * self.error, loss_only=True)[
            "loss"
        ]
        if self.policy.limits_work:
            # A small limit loses about the jobs that are longer than it, whatever the load.
            jobs = self.counts.sum()
            near = np.abs(self.sizes[:, None] - capacities) < capacities / BINS_PER_DOUBLING / 2
            margin = _SPREAD * np.sqrt((loss * (1 - loss)).clip(0) / jobs)
            margin += (self.counts[:, None] * near).sum(axis=0) / jobs / 2
            low = (low - np.minimum(margin, loss / 2)).clip(0)
            high = (high + np.minimum(margin, loss)).clip(max=1)
        # Past the solver's reach the loss is unknown, but no more than at a smaller capacity.
        high = np.where(np.isnan(high), np.fmin.accumulate(high), high)
        loss = np.maximum(loss, _RAREST)
        return {
            "loss": loss,
            "loss_low": np.where(np.isnan(high), np.nan, zeroed(np.minimum(low, loss))),
            "loss_high": np.where(np.isnan(loss), high, np.maximum(high, loss)),
        }

    @cached_property
    def _service(self) -> Distribution:
        if self.servers == 1:
            return Empirical(self.sizes, self.counts)
        return Exponential(float(self.counts / self.counts.sum() @ self.sizes))

    def _solve(self, capacities: Floats, factor: float, **asked: Any) -> Columns:
        profile = self.arrival_profile
        model = Model(
            self.arrival_rate * factor
            if profile is None
            else lambda level: profile(level) * factor,
            self._service,
            self.servers,
            self.speed,
        )
        return model_figures(model, self.policy, capacities, QUICK, **asked)


def _to_eleven_digits(sizes: Floats) -> Floats:
    """Whole powers of ten are exact, so each is the float that those digits would be read as."""
    powers = 10 - np.floor(np.log10(np.maximum(sizes, 1e-290)))
    up, down = 10.0 ** np.maximum(powers, 0), 10.0 ** np.maximum(-powers, 0)
    return np.asarray(np.rint(sizes * up / down) / up * down)


def extrapolated(
    model: PoissonModel, capacities: Floats, probes: Bools, loss: Floats, error: Floats, jobs: int
) -> Columns | None:
    """The solver's loss and interval, if it gives the replay's wherever that is well known."""
    measured = np.flatnonzero(probes & (loss * jobs >= FEWEST_LOSSES) & (loss > NOISE * error))
    if not len(measured):
        return None
    if model.solvable:
        solved = model.losses(capacities)
    else:
        # Far out, a queue at c servers thins like one at a single server c times as fast. The
        # level of that tail is taken from the last capacity that the replay measured well.
        fast = replace(model, servers=1, sizes=model.sizes / model.servers)
        places = np.maximum(capacities - model.servers + 1, 1)
        solved = fast.losses(places if model.policy.counts_jobs else capacities)
        anchor, measured = measured[-1], measured[-2:]
        doubt = 1.25 + 2 * error[anchor] / loss[anchor]
        scale = ratio(loss[anchor], solved["loss"][anchor])
        spreads = {"loss": 1, "loss_low": 1 / doubt, "loss_high": doubt}
        solved = {name: solved[name] * scale * spread for name, spread in spreads.items()}
    own_error = (solved["loss"] - solved["loss_low"]) / _SPREAD
    fits = agree(solved["loss"][measured], loss[measured], np.hypot(error, own_error)[measured])
    return solved if fits.all() else None
