"""Makes the snapshots that are served, from estimates that include the pending records.

Estimates cost milliseconds a queue. While input flows they get a bounded share of the time, and
the queues take turns; when it goes quiet they get all of it.
"""

import logging
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.core.estimate import Estimate
from bufferscope.numerics.arrays import Floats
from bufferscope.numerics.state import replaced
from bufferscope_adapters.clock import Clock
from bufferscope_adapters.live.feed import Feed
from bufferscope_adapters.outputs.snapshot import Snapshot

#: Seconds: the least time between two rounds of estimates, and the longest round.
_INTERVAL, _ROUND = 0.5, 0.25
#: A round that had to compile says nothing of what the next will cost.
_LONGEST_PAUSE = 10.0
#: The share of time that estimates get while input flows, and while there is a backlog.
_SHARE, _SHARE_IN_BACKLOG = 0.2, 0.1

log = logging.getLogger("bufferscope")


@dataclass(frozen=True)
class _Floor:
    """A queue's counters as last published.

    A record that is slipped in among the pending ones can turn a shadow queue's loss into none,
    and Prometheus would take a counter that fell by one for a restart.
    """

    servers: int
    jobs: dict[str, int]
    capacities: Floats
    shadow_lost: Floats
    drifts: int


class Publisher:
    def __init__(self, feed: Feed, clock: Clock) -> None:
        self._feed = feed
        self._clock = clock
        self._estimates: dict[str, Estimate] = {}
        #: By queue, the records that its estimate covers, and those that look late or wild.
        self._counts: dict[str, int] = {}
        self._doubts: dict[str, tuple[int, int]] = {}
        self._quiet = False
        self._floors: dict[str, _Floor] = {}
        self._failed: set[str] = set()
        self._began, self._cost = -math.inf, 0.0
        self._inputs = 0
        self.snapshot = Snapshot()

    def refresh(self, *, quiet: bool, behind: bool) -> None:
        """Bring `snapshot` up to date, as far as it is time to."""
        feed, began = self._feed, self._clock.monotonic()
        pause = max(_INTERVAL, self._cost / (_SHARE_IN_BACKLOG if behind else _SHARE))
        due = quiet or began - self._began >= min(pause, _LONGEST_PAUSE)
        self._quiet = quiet
        if due and (feed.changed or self._inputs != self._unusable):
            self._round(_ROUND)

    def refresh_all(self) -> None:
        self._quiet = True
        self._round(math.inf)

    def forget(self, queues: Collection[str]) -> None:
        """If one of these comes back, its counters begin at 0."""
        for queue in queues:
            for known in (self._estimates, self._counts, self._doubts, self._floors):
                known.pop(queue, None)
            self._failed.discard(queue)
        if queues:
            self._assemble()

    def note_checkpoint(self, *, ok: bool) -> None:
        if ok != self.snapshot.checkpoint_ok:
            self.snapshot = replace(self.snapshot, checkpoint_ok=ok)

    @property
    def _unusable(self) -> int:
        return self._feed.queues.skipped.total() + self._feed.queues.late + sum(self._suspects)

    @property
    def _suspects(self) -> tuple[int, int]:
        """The records that look late, and wild. The next few may yet show that a clock stepped."""
        counts = self._doubts.values() if self._quiet else ()
        return sum(late for late, _ in counts), sum(wild for _, wild in counts)

    def _round(self, longest: float) -> None:
        began = self._clock.monotonic()
        for queue in list(self._feed.changed):
            self._estimate(queue)
            if self._clock.monotonic() - began >= longest:
                break
        self._assemble()
        self._inputs = self._unusable
        self._began, self._cost = began, self._clock.monotonic() - began

    def _estimate(self, queue: str) -> None:
        self._estimates.pop(queue, None)
        self._doubts.pop(queue, None)
        preview = self._feed.preview(queue)
        if preview is None:
            self._counts.pop(queue, None)
            self._floors.pop(queue, None)
            return
        self._counts[queue] = preview.records
        if preview.late or preview.wild:
            self._doubts[queue] = (preview.late, preview.wild)
        try:
            estimate = self._feed.queues.preview(queue, preview.ahead, preview.origin)
        except InputError:
            raise
        except Exception:
            # One queue's fault must not take down the others, or leave old figures standing.
            if queue not in self._failed:
                log.exception("could not estimate queue %r, so it is left out for now", queue[:80])
            self._failed.add(queue)
            return
        totals = estimate.totals
        if totals.last_time is not None:
            totals = replaced(totals, last_time=totals.last_time - preview.offset)
        floor = self._floors[queue] = _raised(self._floors.get(queue), estimate)
        totals = replaced(
            totals, jobs=floor.jobs, shadow_lost=floor.shadow_lost, drifts=floor.drifts
        )
        self._estimates[queue] = replaced(estimate, totals=totals)

    def _assemble(self) -> None:
        new, old = self._feed.queues.snapshot(self._estimates), self.snapshot
        records = self._feed.forgotten_records + sum(self._counts.values())
        late, wild = self._suspects
        skipped = dict(new.skipped)
        if wild := max(skipped.get("wild_time", 0) + wild, old.skipped.get("wild_time", 0)):
            skipped["wild_time"] = wild
        self.snapshot = replace(
            new,
            records=max(records, old.records),
            skipped=skipped,
            late=max(new.late + late, old.late),
            received=dict(self._feed.received),
            checkpoint_ok=old.checkpoint_ok,
            forgotten=self._feed.forgotten,
        )


def _raised(floor: _Floor | None, estimate: Estimate) -> _Floor:
    totals, capacities = estimate.totals, estimate.curve["capacity"]
    jobs, lost, drifts = totals.jobs, totals.shadow_lost, totals.drifts
    if floor is not None:
        jobs = floor.jobs | {name: max(jobs[name], floor.jobs.get(name, 0)) for name in jobs}
        drifts = max(drifts, floor.drifts)
        # With another server count the same capacity is another queue, whose counter is its own.
        if floor.servers == estimate.servers and len(lost) and len(floor.shadow_lost):
            old = floor.capacities.searchsorted(capacities).clip(max=len(floor.capacities) - 1)
            same = floor.capacities[old] == capacities
            lost = np.where(same, np.fmax(lost, floor.shadow_lost[old]), lost)
    return _Floor(estimate.servers, jobs, capacities, lost, drifts)
