"""A plain simulated queue, and what each system's exporter would show of it."""

import functools
from types import SimpleNamespace

import numpy as np

from bufferscope.core.settings import Settings
from bufferscope_adapters.sources.metrics.store import HeldSeries, Span
from bufferscope_adapters.systems.scraped.discovery import Search
from bufferscope_adapters.systems.scraped.fleet import Request
from bufferscope_adapters.systems.scraped.loading import chosen_systems
from bufferscope_adapters.systems.scraped.replay import replay_store
from tests.adapters.sources.metrics.stand_in import series
from tests.monitor.plain import plain_queue

SERVERS, EVERY = 4, 15.0


@functools.cache
def traffic(seed, scrapes, peak):
    """Half load, with bursts to load `peak` for 2 minutes in every 10. A job takes about 1 s."""
    random = np.random.default_rng(seed)
    span, fastest = scrapes * EVERY, max(peak, 0.5) * SERVERS
    arrival = np.sort(random.uniform(0, span, random.poisson(fastest * span)))
    rate = np.where((arrival + 300) % 600 < 120, peak, min(peak, 0.5)) * SERVERS
    arrival = arrival[random.random(len(arrival)) < rate / fastest]
    return arrival, random.exponential(1.0, len(arrival))


@functools.cache
def scraped(places, seed=0, scrapes=240, peak=1.5):
    """Each gauge and counter at every scrape, the first of which finds nothing yet."""
    arrival, service = traffic(seed, scrapes, peak)
    wait, _, lost = plain_queue(arrival, service, SERVERS, capacity=SERVERS + places)
    lost = lost.astype(bool)
    start, wait, service = (arrival + wait)[~lost], wait[~lost], service[~lost]
    times = EVERY * np.arange(scrapes + 1)

    def total(moments, amounts=None):
        order = np.argsort(moments)
        sums = np.cumsum(np.ones(len(order)) if amounts is None else amounts[order])
        return np.append(0, sums)[np.searchsorted(moments[order], times, "right")]

    offered, dropped = total(arrival), total(arrival[lost])
    started, completed = total(start), total(start + service)
    return SimpleNamespace(
        offered=offered,
        dropped=dropped,
        started=started,
        completed=completed,
        waiting=offered - dropped - started,
        busy=started - completed,
        wait_sum=total(start, wait),
        service_sum=total(start + service, service),
        duration_sum=total(start + service, wait + service),
        limit=np.full(len(times), float(places)),
        servers=np.full(len(times), float(SERVERS)),
        loss=lost.mean() if len(lost) else 0.0,
    )


def envoy(queue, cluster="api", first=0, *, with_limit=False, **labels):
    metrics = {
        "upstream_rq_pending_active": queue.waiting,
        "upstream_rq_active": queue.busy,
        "upstream_rq_total": queue.started,
        "upstream_rq_pending_overflow": queue.dropped,
        "upstream_rq_time_sum": 1000 * queue.duration_sum,
        "upstream_rq_time_count": queue.completed,
    }
    if with_limit:
        metrics["circuit_breakers_default_remaining_pending"] = queue.limit - queue.waiting
    labels = {"envoy_cluster_name": cluster, "job": "envoy", "instance": "a:1"} | labels
    return [
        series(f"envoy_cluster_{name}", values, first=first, **labels)
        for name, values in metrics.items()
    ]


def request(systems=(), metrics=(), matchers=(), replica_labels=(), max_queues=1000, **settings):
    search = Search(tuple(chosen_systems(systems, metrics)), tuple(matchers), replica_labels)
    given = Settings(**settings)
    return Request(search, lambda _: given, max_queues)


def sized(every, until=None, **asked):
    store = HeldSeries("the test", every)
    return replay_store(store, request(**asked), Span(until=until or store.newest))
