"""The loop of `watch` for a Prometheus or an exporter: learn, estimate, publish, decide."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from bufferscope.core.errors import InputError
from bufferscope.numerics.state import Tree
from bufferscope_adapters.clock import Clock
from bufferscope_adapters.live.deciding import Decider
from bufferscope_adapters.live.polling import Answered, Event, Fetched, Poller
from bufferscope_adapters.outputs.scraped.figures import MetricSource
from bufferscope_adapters.outputs.snapshot import Snapshot
from bufferscope_adapters.sources.metrics.client import Unavailable
from bufferscope_adapters.systems.scraped.fleet import Fleet
from bufferscope_adapters.systems.scraped.summary import Summary

if TYPE_CHECKING:
    from bufferscope_adapters.control.controller import Controller

#: Seconds: between two looks for what has been fetched; and the longest round of estimates.
_REST, _ROUND = 0.05, 0.5
#: The estimates are stale after this many rounds with no answer, and at least this many seconds.
_MISSED_ROUNDS, _PATIENCE = 3, 10.0
#: While the past is being fetched, estimates are made only once in this many seconds.
_WHILE_FETCHING = 10.0

log = logging.getLogger("bufferscope")


class MetricWatcher:
    def __init__(
        self,
        poller: Poller,
        events: Callable[[], list[Event]],
        clock: Clock,
        controller: "Controller | None" = None,
    ) -> None:
        self.controller = controller
        self._poller, self._events, self._clock = poller, events, clock
        self._fleet, self._decider = Fleet(poller.request), Decider(controller, clock)
        self._summaries: dict[str, Summary] = {}
        #: The queues that have learned since their summary, the longest waiting first.
        self._changed: dict[str, None] = {}
        self._failed: set[str] = set()
        self._answered: Answered | None = None
        self._searched = self._forgotten = 0
        self._failure: str | None = None
        self._fetching = True
        self._heard = self._estimated = clock.monotonic()
        self._rested = -math.inf
        self._checkpoint_ok: bool | None = None
        self._published: Snapshot | None = None
        #: `None` while catching up after a restart.
        self.snapshot: Snapshot | None = Snapshot(source=MetricSource(poller.name))

    def step(self) -> float:
        """One round. Gives the seconds to rest before the next."""
        busy, now = self.read(), self._clock.monotonic()
        stale = self._stale()
        fetching = self._fetching and not stale and now - self._estimated < _WHILE_FETCHING
        if self.snapshot is None and fetching:
            return _REST * (not busy)
        if self._changed and not fetching and now >= self._rested:
            # A queue that dropped out after a restart would look to Prometheus like one that ended.
            self._estimate(math.inf if self.snapshot is None else _ROUND)
        self._publish(stale)
        return _REST * (not busy)

    def read(self) -> bool:
        """Learn what has been fetched. Whether there was anything."""
        events = self._events()
        for event in events:
            if isinstance(event, Exception):
                self._note_failure(event)
                continue
            if isinstance(event, Fetched):
                for replica, samples in event.samples:
                    if self._fleet.learn(replica, samples):
                        self._changed[replica.queue] = None
            else:
                self._forget_silent(event.until)
                self._answered, self._searched, self._failure = event, event.searched, None
            self._fetching, self._heard = isinstance(event, Fetched), self._clock.monotonic()
        return bool(events)

    def note_checkpoint(self, *, ok: bool) -> None:
        self._checkpoint_ok = ok

    def progress(self) -> object:
        return self._fleet.scrapes

    def options(self) -> dict[str, Tree]:
        search = self._poller.request.search
        return {
            "--shard": str(self._poller.shard),
            "--match": ",".join(map(str, search.matchers)),
            "--replica-label": ",".join(search.replica_labels),
        }

    def save(self) -> dict[str, Tree]:
        used = {record.replica.system for record in self._fleet.records}
        return {
            "address": self._poller.name,
            "metrics": {key: gauge for key, gauge in self._metrics().items() if key in used},
            "fleet": self._fleet.save(),
            "searched": self._searched,
            "forgotten": self._forgotten,
        }

    def restore(self, tree: Tree) -> None:
        if tree.get("address") != self._poller.name:
            others = tree.get("address") or ", ".join(tree["sources"])
            raise InputError(f"it was made from other sources ({others})")
        for system, gauge in tree["metrics"].items():
            if self._metrics().get(system) != gauge:
                raise InputError(f"it was saved with the system {system}, read from {gauge}")
        self._fleet.restore(tree["fleet"])
        self._forgotten = tree["forgotten"]
        self._searched, self._changed = tree["searched"], dict.fromkeys(self._fleet.queues)
        replicas = [(record.replica, record.rows.last) for record in self._fleet.records]
        self._poller.carry_on(replicas, self._searched)
        self.snapshot = None

    def _forget_silent(self, now: int) -> None:
        touched = self._fleet.forget_silent(now)
        self._changed |= dict.fromkeys(touched)
        if gone := touched.difference(self._fleet.queues):
            self._summaries = {q: each for q, each in self._summaries.items() if q not in gone}
            self._failed -= gone
            self._forgotten, self._published = self._forgotten + len(gone), None
            self._decider.forget(gone)

    def _metrics(self) -> dict[str, str]:
        """By system: its gauge, or all that the user named, which must mean the same later."""
        return {
            system.key: ", ".join(
                f"{name}={term[0]}" for name, terms in system.metrics.items() for term in terms
            )
            if system.name == "own"
            else system.gauge
            for system in self._poller.request.search.systems
        }

    def _note_failure(self, error: Exception) -> None:
        # A refusal at the very first question is a mistake in the options.
        mistake = not isinstance(error, Unavailable) and self._answered is None
        if mistake or not isinstance(error, InputError):
            raise error
        self._failure = str(error)

    def _stale(self) -> str | None:
        patience = max(_MISSED_ROUNDS * self._poller.every, _PATIENCE)
        if self._failure is None and self._clock.monotonic() - self._heard > patience:
            return f"{self._poller.name} has not answered for over {patience:.0f} s"
        return self._failure

    def _estimate(self, longest: float) -> None:
        began, now = self._clock.monotonic(), round(self._clock.now() * 1000)
        present = set(self._fleet.queues)
        for queue in list(self._changed):
            del self._changed[queue]
            self._summaries.pop(queue, None)
            if queue in present:
                self._summarise(queue, now)
            if self._clock.monotonic() - began >= longest:
                break
        self._published, self._estimated = None, self._clock.monotonic()
        # Estimating gets at most half of the time, once every queue has had its first turn.
        all_seen = len(self._summaries) + len(self._failed) >= len(present)
        self._rested = self._estimated + min(self._estimated - began, _PATIENCE) * all_seen

    def _summarise(self, queue: str, now: int) -> None:
        try:
            self._summaries[queue] = self._fleet.summary(queue, now)
        except InputError:
            raise
        except Exception:
            # One queue's fault must not take down the others, or leave old figures standing.
            if queue not in self._failed:
                log.exception("could not estimate queue %r, so it is left out for now", queue[:80])
            self._failed.add(queue)

    def _publish(self, stale: str | None) -> None:
        answered, old = self._answered, self._published
        source = MetricSource(
            self._poller.name,
            answered.left_out if answered else 0,
            answered.until / 1000 if answered else None,
            stale,
        )
        was_stale = self.snapshot and self.snapshot.source and self.snapshot.source.stale
        if stale and not was_stale:
            log.warning("%s; serving the last estimates, and trying again", stale)
        elif was_stale and not stale:
            log.info("%s answers again", source.name)
        if old is None or (old.source, old.checkpoint_ok) != (source, self._checkpoint_ok):
            old = self._published = replace(
                self._poller.request.snapshot(self._summaries, source),
                records=self._fleet.scrapes,
                received={queue: each.last_time for queue, each in self._summaries.items()},
                checkpoint_ok=self._checkpoint_ok,
                forgotten=self._forgotten,
            )
        self.snapshot = self._decider.decided(old, caught_up=bool(answered) and not stale)
