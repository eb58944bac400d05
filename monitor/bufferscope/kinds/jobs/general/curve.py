"""The curve from the general engine's runs, with all that its intervals must allow for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bufferscope.core import wording
from bufferscope.core.behaviour import INFERRED
from bufferscope.core.estimate import aim_of
from bufferscope.core.finding import FIGURES, LARGER, WAITS, WHAT_IF, Finding
from bufferscope.core.grid import MAX_LEVELS
from bufferscope.kinds.jobs.by_replay import allow_for_rounding
from bufferscope.kinds.jobs.general.ladders import BETTER, MAIN, UNTIMED, WORSE, Ladders
from bufferscope.kinds.jobs.window import JobWindow
from bufferscope.numerics.arrays import Columns, Floats, ratio
from bufferscope.numerics.tally import Tally
from bufferscope.replay.general.counts import Counts

#: A closed loop meets other luck at another capacity, so its noise counts twice.
_NEW_LUCK = math.sqrt(2)
#: Waits are withheld where the data allow them to differ by this factor.
_MOST_SPREAD = 1.5
#: Speed is carried on to this many times the concurrency that was seen.
_FURTHEST = 4


@dataclass(frozen=True)
class GeneralCurve:
    """The `window` has the behaviour that is asked about."""

    window: JobWindow
    ladders: Ladders
    runs: dict[str, Tally]
    #: The most jobs that were seen to run at once, if they slow each other.
    seen_at_once: int | None

    def curve(self) -> Columns:
        window, queue, counts = self.window, self.window.behaviour, self._counts(MAIN)
        figures = counts.figures()
        del figures["request_loss"]
        extra = ["request_loss"] * bool(queue.retries) + ["blocked"] * (queue.when_full == "block")
        for name in ("loss", *extra):
            figures |= self._bounded(name, MAIN)
        if queue.order == "priority" and queue.classes:
            shown = ("loss", *["request_loss"] * bool(queue.retries), "mean_wait", "p99_wait")
            figures["classes"] = counts.by_class(queue.classes, shown)
        if "keys" in counts.tally.least:
            figures["keys_refused"] = counts.keys_refused()
        if window.settings.distributions and window.settings.rule.counts_jobs:
            figures["distribution"] = counts.distributions(MAX_LEVELS)
        curve = window.curve("replay", figures)
        curve["extrapolated"] |= self._past_what_was_seen
        window.findings += self._doubts()
        return curve

    def untimed(self) -> Columns:
        """What each capacity would do with a timeout that never fired."""
        if UNTIMED not in self.runs:
            return {}
        counts, aim = self._counts(UNTIMED), aim_of(self.window.behaviour)
        return {
            "capacity": counts.capacities,
            "high": self._bounded(aim, UNTIMED)[f"{aim}_high"],
            "p99_wait": counts.wait_quantile(0.99),
            "longest_wait": counts.wait_quantile(1.0),
        }

    @property
    def _past_what_was_seen(self) -> bool:
        asked = self.window.settings.with_servers or 0
        return asked > max(self.seen_at_once or math.inf, self.window.behaviour.servers)

    def _counts(self, run: str, capacities: Floats | None = None) -> Counts:
        at = self.ladders.grid.capacities if capacities is None else capacities
        return Counts(self.runs[run], self.ladders.capacities(run), at)

    def _bounded(self, name: str, run: str) -> Columns:
        window, queue = self.window, self.window.behaviour
        share, without_block = self._counts(run).share(name)
        if queue.clients or queue.producers:
            without_block = share + (without_block - share) * _NEW_LUCK
        low, high = window.interval(share, without_block, self.runs[run].records).values()
        below, above = self._swings(name)
        low = low * np.nan_to_num(ratio(share, share + below))
        high = np.minimum(high + above, 1)
        if not (queue.keyed or queue.batch_size):
            high = allow_for_rounding(window, high)
        return {name: share, f"{name}_low": low, f"{name}_high": high}

    def _swings(self, name: str) -> tuple[Floats, Floats]:
        """How much less and more the share may be, for what was drawn or fitted."""
        probes, capacities = self.ladders.grid.probes, self.ladders.grid.capacities
        main = self._counts(MAIN, probes).share(name)[0]
        others = [self._counts(run, probes).share(name)[0] for run in self._varied]
        less, more = np.fmin.reduce([main, *others]), np.fmax.reduce([main, *others])
        above = more - main
        # As a loss falls towards 0, so does the factor by which it may be too high.
        below = main * (np.nan_to_num(ratio(main, less), nan=1e3).clip(1, 1e3) - 1)
        below = below if BETTER in self.runs else above
        return np.interp(capacities, probes, below), np.interp(capacities, probes, above)

    @property
    def _varied(self) -> list[str]:
        """The runs that are of the same jobs as the answer."""
        records = self.runs[MAIN].records
        return [n for n in (WORSE, BETTER) if n in self.runs and self.runs[n].records == records]

    def _doubts(self) -> Iterator[Finding]:
        settings, queue = self.window.settings, self.window.behaviour
        if self._past_what_was_seen:
            seen = max(self.seen_at_once or 0, 1)
            reason = f"no more than about {wording.counted(seen, 'job')} ever ran at once"
            if self.window.servers > _FURTHEST * seen:
                reason += f", which says too little of their speed with {self.window.servers:,}"
                yield Finding("speed_unseen", reason, FIGURES, (WHAT_IF,))
                return
            reason += ", so their speed with more is extrapolated, and the interval allows for that"
            yield Finding("speed_extrapolated", reason)
        if (sure := self._waits_sure_up_to()) is not None:
            if self._past_what_was_seen:
                reason = "the waits depend too much on a speed that was not seen"
                yield Finding("speed_unseen", reason, (WAITS,), (WHAT_IF,), above=sure)
            elif queue.sources.get("patience") == INFERRED:
                reason = "no job waited long enough to show how clients bear much longer waits"
                yield Finding("patience_unseen", reason, (WAITS,), (LARGER, WHAT_IF), above=sure)
        if queue.pauses or queue.server_range:
            yield from self._doubts_of_servers()
        if settings.with_order == "priority" and not queue.classes:
            yield Finding("no_classes", "jobs have no column `class`, so priorities change nothing")

    def _doubts_of_servers(self) -> Iterator[Finding]:
        settings, queue = self.window.settings, self.window.behaviour
        if settings.traffic_factor != 1 and (queue.pauses or not settings.with_servers):
            reason = "the servers changed or paused, and the log cannot say when they would have"
            yield Finding("servers_replayed", f"{reason} under other traffic", FIGURES, (WHAT_IF,))
        elif queue.server_range and not settings.with_servers:
            reason = (
                "the servers come and go just as they did in the log; with another capacity, an "
                "autoscaler might have acted otherwise"
            )
            yield Finding("servers_replayed", reason)

    def _waits_sure_up_to(self) -> float | None:
        if len(self._varied) < 2:
            return None
        probes = self.ladders.grid.probes
        waits = np.array([self._counts(run, probes).figures()["mean_wait"] for run in self._varied])
        unsure = waits.max(axis=0) > _MOST_SPREAD * waits.min(axis=0)
        unsure &= waits.max(axis=0) > self.window.traffic.mean_service / 10
        if not unsure.any():
            return None
        first = int(unsure.argmax())
        return float(probes[first - 1] + probes[first]) / 2 if first else 0.0
