"""What a window of samples tells once its traffic is rebuilt, and how far to believe it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bufferscope.core.behaviour import ASSUMED
from bufferscope.core.estimate import BOUNDS, Estimate, Observed, aim_of, known
from bufferscope.core.finding import Check
from bufferscope.core.grid import MAX_LEVELS, count_grid
from bufferscope.core.settings import Settings
from bufferscope.kinds.depths.description import behaviour_of, inferred
from bufferscope.kinds.depths.doubts import doubts, held_back, obstacle, too_coarse
from bufferscope.kinds.window import TalliedWindow
from bufferscope.numerics.arrays import Columns, Floats, blanked, ratio
from bufferscope.numerics.intervals import BLOCKS
from bufferscope.numerics.tally import Tally
from bufferscope.reconstruction.curve import Rebuilt, rebuilt
from bufferscope.reconstruction.fit import Fit, Fitter
from bufferscope.reconstruction.queue import ScrapedQueue, scraped_queue

#: No pattern is the real traffic. The interval allows for this share more or less, and for the
#: loss of a capacity that is this share further from the observed limit, or nearer to it.
_LOSS_SLACK, _PLACES_SLACK = 0.05, 0.25
#: A loss of less than this part of one job is given as 0, with its upper bound.
_NO_JOB = 0.1
_POOR_FIT = 80.0


@dataclass
class Reconstruction(TalliedWindow):
    queue: ScrapedQueue
    check: Check = field(default_factory=Check)
    #: The mean and the p99 wait at the observed limit.
    waits: tuple[float, float] = (math.nan, math.nan)
    untimed: Columns = field(default_factory=dict)

    @staticmethod
    def of(queue: ScrapedQueue, settings: Settings, tally: Tally) -> "Reconstruction":
        behaviour = behaviour_of(queue, settings)
        in_service = (settings.with_servers or behaviour.servers) * (behaviour.batch_size or 1)
        grid = count_grid(in_service, settings.capacities)
        if queue.limit.latest < math.inf:
            grid = grid.including(in_service + queue.limit.latest)
        return Reconstruction(settings, behaviour, grid, tally, queue)

    def beside(self, relation: Estimate) -> Estimate:
        """The estimate, with the loss that the relation gives in a column of its own."""
        curve = self.curve("reconstruction", self.figures())
        _, ours, theirs = np.intersect1d(
            curve["capacity"], relation.curve["capacity"], return_indices=True
        )
        if not (self.queue.limit.changed or self.queue.timeout < math.inf):
            curve["relation_loss"][ours] = relation.curve["loss"][theirs]
        observed = self.summary()
        more = self.settings.traffic_factor * self.behaviour.servers / self.servers
        if (load := (observed.load or 0) * more) > 1:
            self.allow_for_overload(curve, load)
        result = self.estimate(
            "depths",
            curve,
            observed,
            (self.check, Check()),
            inferred(self.queue, self.settings),
            {},
            self.timeline(),
        )
        return replace(result, occupancy=relation.occupancy, untimed=self.untimed)

    @property
    def speed(self) -> float:
        """Jobs a second with all servers busy; NaN if it is unknown."""
        return self.queue.speed.rate if self.queue.speed.error < math.inf else math.nan

    @property
    def places(self) -> Floats:
        return self.grid.capacities - self.servers * (self.behaviour.batch_size or 1)

    def figures(self) -> Columns:
        queue, settings = self.queue, self.settings
        if stop := obstacle(queue, settings):
            self.findings.append(stop)
            return {}
        fitter, fits = self._fitted()
        queue = self.queue = fitter.queue
        result = rebuilt(fitter, fits, settings, max(self.places[-1], 1.0))
        figures = self._losses(result)
        if aim_of(self.behaviour) == "blocked":
            figures |= {name.replace("loss", "blocked"): each for name, each in figures.items()}
            figures |= {f"loss{end}": np.zeros(len(self.places)) for end in ("", *BOUNDS)}
        figures |= self._delays(result, figures["loss"])
        del figures["longest_wait"]
        late = figures.pop("late") * figures["loss"]
        if self.behaviour.timeout or self.behaviour.patience:
            figures |= {"refused": figures["loss"] - late, "timed_out": late}
        if self.behaviour.timeout and late.any():
            self.untimed = self._without_timeout(fitter, fits)
        self.findings += doubts(queue, settings)
        self.findings += too_coarse(fitter, fits, result)
        if self.places[0] < 0:
            self.note(
                "below_the_servers", "samples tell nothing of a capacity that keeps servers idle"
            )
        return {name: blanked(values, self.places < 0) for name, values in figures.items()}

    def _fitted(self) -> tuple[Fitter, list[Fit]]:
        fitter = Fitter(self.queue, self.settings.seed)
        fits, self.check = held_back(fitter)
        if fits[0].misfit > _POOR_FIT and self.queue.speed.saturated.any():
            # Scrapes that keep step with regular bursts look like a lasting backlog.
            queue = scraped_queue(self.queue.scrapes, self.settings, only_certain=True)
            other = Fitter(queue, self.settings.seed)
            other_fits, check = held_back(other)
            if other_fits[0].misfit < fits[0].misfit / 2:
                fitter, fits, self.check = other, other_fits, check
        return fitter, fits

    def _without_timeout(self, fitter: Fitter, fits: list[Fit]) -> Columns:
        other = replace(self, settings=replace(self.settings, with_timeout=math.inf))
        result = rebuilt(fitter, fits, other.settings, max(self.places[-1], 1.0))
        losses, fitting = other._losses(result), self.places >= 0
        delays = other._delays(result, losses["loss"])
        columns = {
            "capacity": self.grid.capacities,
            "loss": losses["loss"],
            "high": losses["loss_high"],
        }
        columns |= {name: delays[name] for name in ("p99_wait", "longest_wait")}
        return {name: values[fitting] for name, values in columns.items()}

    def _losses(self, result: Rebuilt) -> Columns:
        queue, jobs, rungs = self.queue, result.jobs.sum(), result.places
        each = np.minimum.accumulate(result.lost.sum(axis=1) / jobs, axis=1).clip(0, 1)
        own = min(queue.limit.latest, queue.waiting.max())
        exact = not (self.settings.what_if or queue.limit.changed)
        exact = exact and queue.lost is not None and queue.limit.latest < math.inf
        if exact and not queue.intervals.lost.any():
            # What lost nothing would have lost nothing with more places.
            each = each * (rungs < queue.limit.latest)
        loss = _middle(each, result.weights)
        apart = np.abs(self.places - own) if exact and queue.intervals.lost.any() else np.inf
        slack = _PLACES_SLACK * np.minimum(apart, 2 * self.places.clip(0) + 2) + queue.limit.doubt
        least = _between(rungs, each.min(axis=0), self.places + slack) / (1 + _LOSS_SLACK)
        most = _between(rungs, each.max(axis=0), self.places - slack) * (1 + _LOSS_SLACK)
        by_block = np.tensordot(result.weights, result.lost, 1)
        without = ratio(by_block.sum(axis=0) - by_block, (jobs - result.jobs)[:, None])
        without = np.nan_to_num(without * ratio(loss * jobs, by_block.sum(axis=0)))
        loss = _between(rungs, loss, self.places)
        without = np.array([_between(rungs, row, self.places) for row in without])
        chance = self.interval(loss, without, jobs)
        # Chance and the doubt about the pattern are independent.
        falls = (np.log(ratio(each, loss).clip(1e-30, 1)) for each in (least, chance["loss_low"]))
        low = loss * np.exp(-np.hypot(*falls))
        high = loss + np.hypot((most - loss).clip(0), chance["loss_high"] - loss)
        loss, low = np.where(loss * jobs < _NO_JOB, 0, loss), np.where(low * jobs < 1, 0, low)
        figures = {"loss": loss, "loss_low": np.nan_to_num(low), "loss_high": high.clip(max=1)}
        return {name: queue.abandoned + v * (1 - queue.abandoned) for name, v in figures.items()}

    def _delays(self, result: Rebuilt, loss: Floats) -> Columns:
        queue, settings, rungs = self.queue, self.settings, result.places
        rate = result.jobs.sum() / queue.intervals.length.sum()
        delays = {
            name: np.interp(self.places, rungs, values) for name, values in result.delays.items()
        }
        if queue.batch:
            gathering = np.minimum(queue.sawtooth, self.places.clip(0))
            delays["mean_wait"] += gathering / rate / 2
            delays["p99_wait"] = np.maximum(delays["p99_wait"], gathering / rate)
            # Short batches are rebuilt too roughly for their waits.
            short = self.places < queue.batch[0]
            delays |= {name: blanked(delays[name], short) for name in ("mean_wait", "p99_wait")}
            delays["mean_jobs"] = delays["on_time"] = np.full(len(loss), np.nan)
        if not settings.what_if:
            own = min(queue.limit.latest, rungs[-1])
            mean, p99 = (np.interp(own, self.places, delays[n]) for n in ("mean_wait", "p99_wait"))
            self.waits = float(mean), float(p99)
        delays["on_time"] *= 1 - loss
        if aim_of(self.behaviour) == "blocked":
            delays["mean_jobs"] = np.full(len(loss), np.nan)
        if (settings.with_order or settings.order or "fifo") != "fifo":
            delays["p99_wait"] = delays["on_time"] = np.full(len(loss), np.nan)
        if settings.distributions and not np.isnan(delays["mean_jobs"]).all():
            delays["distribution"] = self._distributions(result)
        return delays | {"throughput": rate * settings.traffic_factor * (1 - loss)}

    def _distributions(self, result: Rebuilt) -> Floats:
        shares = np.empty(len(self.places), dtype=object)
        for row in np.flatnonzero((self.grid.capacities <= MAX_LEVELS) & (self.places >= 0)):
            rung = min(result.places.searchsorted(self.places[row]), len(result.places) - 1)
            capacity = int(self.grid.capacities[row])
            depth = result.looks.depth[:, rung].round().clip(0, capacity).astype(np.int64)
            time = np.bincount(depth, result.looks.time, capacity + 1)
            shares[row] = (time / time.sum()).tolist()
        return shares

    def summary(self) -> Observed:
        queue, intervals = self.queue, self.queue.intervals
        rate = intervals.arrivals.sum() / intervals.length.sum()
        # Unlike the speed, this is slowed by stalls.
        offered = np.where(intervals.stalled, intervals.served, self.speed * intervals.manned)
        wait = queue.scrapes.mean_of("wait")
        measured = {"busy", "depth"} & queue.scrapes.gauges.keys() and not queue.batch
        return Observed(
            jobs=round(queue.arrivals.sum()),
            lost=None if queue.lost is None else round(queue.lost.sum()),
            capacity=self.behaviour.capacity,
            policy=self.behaviour.policy,
            servers=self.behaviour.servers,
            load=known(ratio(intervals.arrivals.sum(), offered.sum())),
            mean_wait=known(self.waits[0] if math.isnan(wait) else wait),
            p99_wait=known(self.waits[1]),
            mean_jobs=known(np.average(intervals.after, weights=intervals.length))
            if measured
            else None,
            arrival_rate=known(rate),
            mean_service=None
            if queue.servers.source == ASSUMED
            else known(queue.in_service / self.speed),
            duration=float(np.ptp(queue.scrapes.time)),
            idle=known(np.average(intervals.after == 0, weights=intervals.length))
            if measured
            else None,
        )

    def timeline(self) -> Columns:
        queue = self.queue
        firsts = np.unique(np.arange(2 * BLOCKS) * len(queue.arrivals) // (2 * BLOCKS))
        lost = queue.arrivals * np.nan if queue.lost is None else queue.lost
        jobs, lost, time = (
            np.add.reduceat(each, firsts) for each in (queue.arrivals, lost, queue.scrapes.length)
        )
        return {
            "time": queue.scrapes.time[0] + np.cumsum(time),
            "load": ratio(jobs, time * self.speed),
            "loss": ratio(lost, jobs),
        }


def _middle(each: Floats, weights: Floats) -> Floats:
    """The mean of the middle half of the rebuildings (first axis), so that no odd one sways it."""
    order = np.argsort(each, axis=0)
    shares = np.diff(np.cumsum(weights[order], axis=0).clip(0.25, 0.75), axis=0, prepend=0.25)
    return np.asarray(2 * (shares * np.take_along_axis(each, order, axis=0)).sum(axis=0))


def _between(rungs: Floats, loss: Floats, places: Floats) -> Floats:
    """A loss falls between a straight line and an exponential one; at its end it is straight."""
    straight = np.interp(places, rungs, loss)
    curved = np.interp(places, rungs, np.cbrt(loss)) ** 3
    ending = np.interp(places, rungs, loss == 0) > 0
    return np.where(ending, straight, curved)
