"""An observer for each replica, and one answer for each queue."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from bufferscope.advice.budget import split_budget
from bufferscope.core.errors import InputError
from bufferscope.core.estimate import Estimate
from bufferscope.core.settings import Settings
from bufferscope.numerics.arrays import no_floats
from bufferscope.numerics.state import Tree, from_tree, to_tree
from bufferscope.observer import Observer, restore_observer, save_observer
from bufferscope_adapters.formats.messages import warn_once
from bufferscope_adapters.outputs.scraped.figures import MetricSource
from bufferscope_adapters.outputs.snapshot import Snapshot
from bufferscope_adapters.systems.scraped.bundles import Samples, in_lots
from bufferscope_adapters.systems.scraped.discovery import Replica, Search
from bufferscope_adapters.systems.scraped.rows import as_trace
from bufferscope_adapters.systems.scraped.summary import Record, Summary, summarise


@dataclass(frozen=True)
class Request:
    """All that the user asks of a source of metrics."""

    search: Search
    settings_for: Callable[[str], Settings]
    max_queues: int = 1000
    budget: int | None = None
    strict: bool = False
    #: Seconds for which a silent replica is kept after its last sample has left the window.
    forget_after: float = 600.0

    def admitted(self, found: Sequence[Replica], held: Sequence[Replica] = ()) -> list[Replica]:
        """Those `held` that are still found, and as many whole queues more as the limit allows."""
        keys, room = {replica.key for replica in held}, self.max_queues - len(held)
        for lot in in_lots([replica for replica in found if replica.key not in keys], 1):
            if len(lot) <= room:
                room -= len(lot)
                keys |= {replica.key for replica in lot}
        admitted = [replica for replica in found if replica.key in keys]
        if len(admitted) < len(found):
            message = (
                f"some queues are left out, since with their replicas there are over "
                f"{self.max_queues:,}; raise --max-queues, or narrow with --system or --match"
            )
            if self.strict or not (admitted or held):
                raise InputError(message)
            warn_once(message)
        return admitted

    def has_gone(self, replica: Replica, silence: int) -> bool:
        """Whether a replica that has been silent for so many milliseconds can be forgotten."""
        window = self.settings_for(replica.queue).window
        return window is not None and silence > 1000 * (window + self.forget_after)

    def snapshot(self, summaries: Mapping[str, Summary], source: MetricSource) -> Snapshot:
        ordered = sorted(summaries.items())
        estimates = {queue: each.estimate for queue, each in ordered}
        return Snapshot(
            estimates,
            records=sum(each.scrapes for _, each in ordered),
            settings={queue: each.setting for queue, each in ordered if each.setting},
            budget=None
            if self.budget is None or not estimates
            else split_budget(estimates, self.budget),
            scraped={queue: each.scraped for queue, each in ordered},
            source=source,
        )


@dataclass
class _Queue:
    #: By replica's key.
    records: dict[str, Record] = field(default_factory=dict)
    #: The jobs of replicas that have been forgotten, by outcome, so that no counter falls.
    retired: dict[str, int] = field(default_factory=dict)


class Fleet:
    def __init__(self, request: Request) -> None:
        self._request = request
        self._queues: dict[str, _Queue] = {}
        self._observers: dict[str, Observer] = {}
        self._estimates: dict[str, Estimate] = {}
        #: Scrapes of any replica that have been learned.
        self.scrapes = 0

    @property
    def queues(self) -> list[str]:
        return list(self._queues)

    @property
    def records(self) -> list[Record]:
        return [record for queue in self._queues.values() for record in queue.records.values()]

    def learn(self, replica: Replica, samples: Samples) -> bool:
        """Whether any of the samples were new. Those that were seen before are passed over."""
        known = self._queues.get(replica.queue, _Queue()).records
        record = known.get(replica.key) or Record(replica)
        system = self._request.search.system(replica.system)
        if (rows := record.rows.take(system, samples)) is None:
            return False
        if replica.key not in known:
            self._observers[replica.key] = Observer(**vars(self._settings(replica)))
            self._queues.setdefault(replica.queue, _Queue()).records[replica.key] = record
        self._observers[replica.key].learn_many(as_trace(rows.times, rows.columns))
        record.note(rows, system, self._request.settings_for(replica.queue).window)
        self._estimates.pop(replica.key, None)
        self.scrapes += len(rows.times)
        return True

    def summary(self, name: str, now: int) -> Summary:
        """`now`, in milliseconds since 1970, tells what is recent."""
        queue, request = self._queues[name], self._request
        records = [record for _, record in sorted(queue.records.items())]
        newest = max(records, key=lambda record: record.rows.last).replica
        summary = summarise(
            request.search.system(newest.system),
            [(record, self._estimate(record)) for record in records],
            request.settings_for(name),
            self._settings(newest),
            now,
        )
        if not queue.retired:
            return summary
        totals = summary.estimate.totals
        jobs = {**totals.jobs, **(Counter(totals.jobs) + Counter(queue.retired))}
        totals = dataclasses.replace(totals, jobs=jobs, shadow_lost=no_floats())
        return dataclasses.replace(
            summary, estimate=dataclasses.replace(summary.estimate, totals=totals)
        )

    def forget_silent(self, now: int) -> set[str]:
        """Drop the replicas that have gone, and give their queues."""
        touched = set()
        for record in self.records:
            replica = record.replica
            if not self._request.has_gone(replica, now - record.rows.last):
                continue
            queue = self._queues[replica.queue]
            del queue.records[replica.key]
            if queue.records:
                jobs = Counter(self._estimate(record).totals.jobs)
                queue.retired = dict(Counter(queue.retired) + jobs)
            else:
                del self._queues[replica.queue]
            del self._observers[replica.key]
            self._estimates.pop(replica.key, None)
            touched.add(replica.queue)
        return touched

    def save(self) -> Tree:
        return {
            "queues": to_tree(self._queues),
            "observers": {key: save_observer(each) for key, each in self._observers.items()},
            "scrapes": self.scrapes,
        }

    def restore(self, tree: Tree) -> None:
        """Carry on from `save`. Raises `InputError` if it was made with other settings."""
        self._queues, self.scrapes = from_tree(dict[str, _Queue], tree["queues"]), tree["scrapes"]
        self._observers = {
            replica.key: restore_observer(tree["observers"][replica.key], self._settings(replica))
            for replica in (record.replica for record in self.records)
        }

    def _estimate(self, record: Record) -> Estimate:
        replica = record.replica
        if replica.key not in self._estimates:
            self._estimates[replica.key] = record.unconverted.estimate(
                self._request.search.system(replica.system),
                self._settings(replica),
                self._observers[replica.key].estimate(),
            )
        return self._estimates[replica.key]

    def _settings(self, replica: Replica) -> Settings:
        given = self._request.settings_for(replica.queue)
        return dataclasses.replace(given, **replica.assumed(given))
