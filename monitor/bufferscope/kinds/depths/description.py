"""How a scraped queue behaves, and in words what of that was inferred."""

import math
from collections.abc import Iterator

import numpy as np

from bufferscope.core import wording
from bufferscope.core.behaviour import ASSUMED, GIVEN, INFERRED, Behaviour
from bufferscope.core.policy import COUNT
from bufferscope.core.settings import Settings
from bufferscope.reconstruction.limit import Limit
from bufferscope.reconstruction.queue import ScrapedQueue
from bufferscope.reconstruction.scrapes import Scrapes
from bufferscope.reconstruction.servers import Servers


def behaviour_of(queue: ScrapedQueue, settings: Settings) -> Behaviour:
    servers, limit = queue.servers, queue.limit
    behaviour = Behaviour(servers.count, sources={"servers": servers.source})
    if limit.latest < math.inf:
        behaviour = behaviour.limited(
            COUNT.name, int(limit.latest) + queue.in_service, limit.source
        )
    if settings.patience and not settings.timeout:
        behaviour = behaviour.having(GIVEN, patience=float(np.median(settings.patience)))
    elif queue.timeout < math.inf:
        behaviour = behaviour.having(GIVEN if settings.timeout else INFERRED, timeout=queue.timeout)
    if queue.batch:
        size, interval = queue.batch
        behaviour = behaviour.having(GIVEN, batch_size=int(size), batch_interval=interval)
    for name in ("order", "when_full", "retries", "clients"):
        if getattr(settings, name) is not None:
            behaviour = behaviour.having(GIVEN, **{name: getattr(settings, name)})
    for name, value in settings.otherwise.items():
        behaviour = behaviour.having(GIVEN, **{name: None if value == math.inf else value})
    if np.ptp(servers.each):
        span = (int(servers.each.min()), int(servers.each.max()))
        behaviour = behaviour.having(INFERRED, server_range=span)
    return behaviour.having(INFERRED, pauses=True) if queue.speed.stalled.any() else behaviour


def inferred(queue: ScrapedQueue, settings: Settings) -> Iterator[str]:
    yield from inferred_size(queue.scrapes, queue.servers, queue.limit, queue.in_service)
    if queue.timeout < math.inf and not (settings.timeout or settings.patience):
        yield f"a timeout of about {wording.seconds(queue.timeout)}, as jobs timed out"
    if stalled := queue.scrapes.length[queue.speed.stalled].sum():
        yield f"servers that stalled or slowed for {wording.seconds(stalled)} in all"


def inferred_size(
    scrapes: Scrapes, servers: Servers, limit: Limit, in_service: int
) -> Iterator[str]:
    if servers.source == ASSUMED:
        yield "1 server is assumed, since the samples do not show them: give --servers"
    elif servers.source == INFERRED:
        why = "as many as were busy while jobs waited"
        why = "from their gauge" if "servers" in scrapes.gauges else why
        why = "the most that were seen busy" if servers.at_least else why
        why = "from the spread of the depth" if servers.guessed else why
        yield f"{wording.counted(servers.count, 'server')}, {why}"
    if limit.source == INFERRED and limit.latest < math.inf:
        why = "which the depth keeps reaching and never passes"
        why = "the highest depth, as jobs were dropped" if np.any(scrapes.counted_losses()) else why
        why = "from its gauge" if "limit" in scrapes.gauges else why
        yield f"{COUNT.named(limit.latest + in_service, servers=in_service)}, {why}"
    if limit.changed:
        earlier = limit.places[limit.places != limit.latest][-1]
        was = f"{earlier:,.0f} waiting places" if earlier < math.inf else "a higher one, or none"
        yield f"a limit that was changed from {was}"
    if scrapes.restarts:
        yield f"{wording.counted(scrapes.restarts, 'restart')} of the counters"
