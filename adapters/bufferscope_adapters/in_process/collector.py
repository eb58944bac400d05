"""In-process queues as Prometheus metrics."""

from collections import Counter
from collections.abc import Iterable

from prometheus_client.core import Metric
from prometheus_client.registry import Collector as PrometheusCollector

from bufferscope.core.errors import InputError
from bufferscope_adapters.in_process.observed import ObservedQueue
from bufferscope_adapters.outputs.prometheus import metric_families
from bufferscope_adapters.outputs.snapshot import Snapshot


class Collector(PrometheusCollector):
    """The metrics of `watch` for these queues. Register one with a prometheus_client registry."""

    def __init__(self, *queues: ObservedQueue) -> None:
        if not all(isinstance(queue, ObservedQueue) for queue in queues):
            raise InputError("a Collector takes bufferscope's own Queue and AsyncQueue objects")
        for name, count in Counter(queue._journal.name for queue in queues).items():
            if count > 1:
                raise InputError(f"{count} queues are called {name!r}: give each its own name=")
        self._queues = queues

    def describe(self) -> Iterable[Metric]:
        # Without this, registering would make a first estimate.
        return metric_families(Snapshot())

    def collect(self) -> Iterable[Metric]:
        parts = [queue._snapshot() for queue in self._queues]
        return metric_families(
            Snapshot(
                {name: each for part in parts for name, each in part.estimates.items()},
                sum(part.records for part in parts),
                dict(sum((Counter(part.skipped) for part in parts), Counter())),
                decisions={name: each for part in parts for name, each in part.decisions.items()},
                received={name: each for part in parts for name, each in part.received.items()},
            )
        )
