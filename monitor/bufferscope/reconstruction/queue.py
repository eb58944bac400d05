"""A scraped queue as the rebuilding takes it: its intervals, and what is inferred from them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import percentile_filter

from bufferscope.core.settings import Settings
from bufferscope.numerics.arrays import Bools, Floats, ratio
from bufferscope.reconstruction.limit import Limit, limit_of, waiting_of
from bufferscope.reconstruction.scrapes import Scrapes
from bufferscope.reconstruction.servers import Servers, servers_of
from bufferscope.reconstruction.speed import Speed, saturated_intervals, speed_of, widened

#: Timeouts that are fewer than this share of the losses are taken for clients that left.
_FEW_TIMEOUTS = 0.1


class Intervals(NamedTuple):
    """The sound ones, in order. Depths include the jobs in service."""

    length: Floats
    arrivals: Floats
    #: NaN where nothing counts them.
    lost: Floats
    served: Floats
    before: Floats
    after: Floats
    capacity: Floats
    #: The length times the share of today's servers, so that the speed gives what could be served.
    manned: Floats
    #: The arrivals that a quiet interval has at about that time.
    quiet: Floats
    saturated: Bools
    stalled: Bools


@dataclass(frozen=True)
class ScrapedQueue:
    scrapes: Scrapes
    intervals: Intervals
    servers: Servers
    limit: Limit
    speed: Speed
    #: At each scrape.
    waiting: Floats
    depth: Floats
    #: In every interval, sound or not.
    arrivals: Floats
    lost: Floats | None
    #: Infinite for none.
    timeout: float
    #: The share of the jobs that left for reasons that no capacity changes.
    abandoned: float
    #: The drops that a full queue cannot have caused. They are among the abandoned.
    unexplained: float
    #: The size and the interval of the batches.
    batch: tuple[float, ...] | None

    @property
    def refused(self) -> Floats:
        """In every interval; 0 where nothing counts them."""
        lost = 0 * self.arrivals if self.lost is None else self.lost
        return np.asarray(lost - self.scrapes.rises.get("timed_out", 0))

    @property
    def width(self) -> int:
        """The servers of the rebuilt queue. Batches flow as if through one."""
        return 1 if self.batch else self.servers.count

    @property
    def in_service(self) -> int:
        return self.servers.count * int(self.batch[0] if self.batch else 1)

    @property
    def sawtooth(self) -> float:
        """How many jobs gather for a batch while the servers are free."""
        rate = self.intervals.arrivals.sum() / self.intervals.length.sum()
        return float(min(self.batch[0], rate * self.batch[1])) if self.batch else 0.0


def scraped_queue(scrapes: Scrapes, settings: Settings, only_certain: bool = False) -> ScrapedQueue:
    """The scrapes must count jobs.

    With `only_certain`, a queue that is long at two scrapes may still have emptied between them.
    """
    servers = servers_of(scrapes, settings)
    sound, length, batch = scrapes.sound, scrapes.length, settings.batch
    in_service = servers.each * (batch[0] if batch else 1)
    waiting, lost = waiting_of(scrapes, in_service), scrapes.counted_losses()
    timed_out = scrapes.rises.get("timed_out", np.zeros(len(length)))
    arrivals = scrapes.arrivals(np.zeros(len(length)) if lost is None else lost)
    timeout = settings.timeout or np.inf
    unexplained = timeout == np.inf and lost is not None and timed_out.any()
    many = lost is not None and timed_out.sum() > _FEW_TIMEOUTS * lost.sum()
    infers = unexplained and many and waiting.any() and not settings.timeout
    if settings.patience and not infers:
        timeout, unexplained = min(timeout, float(np.median(settings.patience))), False
    left = timed_out * (unexplained and not infers)
    blocks = settings.when_full == "block"
    refused = None if lost is None or blocks else (lost - timed_out) * sound
    limit = limit_of(scrapes, settings, in_service, refused)
    elsewhere = np.zeros(len(length))
    if refused is not None and "dropped" in scrapes.rises:
        elsewhere = _unexplained(refused, limit, waiting, arrivals)
    if refused is not None and elsewhere.any():
        limit, left = limit_of(scrapes, settings, in_service, refused - elsewhere), left + elsewhere
    places = np.maximum(limit.places[1:], limit.places[:-1])
    queue_lost = np.zeros(len(length)) if lost is None else lost - left
    if lost is None and (waiting >= limit.places).any():
        queue_lost = queue_lost * np.nan

    busy = _busy_share(scrapes, servers, waiting) if not batch else None
    width = 1 if batch else servers.count
    known_depth = waiting + width * (waiting > 0 if busy is None else busy)
    served = (arrivals - left - np.nan_to_num(queue_lost) - np.diff(known_depth)).clip(0)
    manned = length * (servers.each[1:] + servers.each[:-1]) / 2 / servers.count
    beyond_a_batch = (waiting - (batch[0] if batch else 0)).clip(0)
    saturated = saturated_intervals(
        beyond_a_batch, places, arrivals, np.nan_to_num(queue_lost), served, only_certain
    )
    # Where losses are not counted, neither are the jobs served while the queue was full.
    counted = sound & ~(np.isnan(queue_lost) & (np.maximum(waiting[1:], waiting[:-1]) > places / 2))
    counted = counted if counted.sum() > sound.sum() / 2 else sound
    saturated &= np.isfinite(queue_lost) & sound
    service = np.fmin(
        scrapes.mean_of("service"), scrapes.mean_of("duration") - scrapes.mean_of("wait")
    )
    by_histogram = np.nan if batch else float(ratio(servers.count, service))
    speed = speed_of(served, manned * counted, busy, saturated, by_histogram)
    if batch and speed.error == np.inf:
        least = _least_batch_speed(waiting, arrivals / length, batch) * servers.count
        speed = replace(speed, rate=max(speed.rate, least))
    if infers:
        timeout = _timeout(waiting, arrivals / length, timed_out > 0, speed.rate)
    if busy is None:
        load = served / manned / speed.rate
        busy = np.where(waiting > 0, 1, np.append(load, load[-1]).clip(0, 1))
    depth = waiting + width * busy
    if batch:
        # Jobs that gather for a batch are no backlog.
        depth = np.where(
            waiting < min(batch[0], 1.5 * batch[1] * np.median(arrivals / length)), 0, depth
        )
    rates = (arrivals / length)[sound]
    intervals = Intervals(
        *(length[sound], (arrivals - left)[sound], queue_lost[sound], served[sound]),
        *(depth[:-1][sound], depth[1:][sound], (places + width)[sound], manned[sound]),
        np.minimum(percentile_filter(rates, 20, size=41), rates) * length[sound],
        *(saturated[sound], speed.stalled[sound]),
    )
    abandoned = float(np.nan_to_num(ratio(left[sound].sum(), arrivals[sound].sum())))
    return ScrapedQueue(
        *(scrapes, intervals, servers, limit, speed, waiting, depth),
        *(arrivals, lost, timeout, abandoned, float(elsewhere.sum()), batch),
    )


def _unexplained(refused: Floats, limit: Limit, waiting: Floats, arrivals: Floats) -> Floats:
    """The drops of intervals in which too few jobs came to fill the queue, had none been served."""
    places = np.minimum(limit.places[1:], limit.places[:-1])
    # A counter may lag behind the gauge, so the intervals beside count too.
    short = ~widened(np.maximum(waiting[:-1] + arrivals, waiting[1:]) >= 0.8 * places)
    if np.count_nonzero(refused[short]) >= 3 and refused[short].sum() > 0.02 * refused.sum():
        # The same cause is at work in the other intervals.
        usual = arrivals * refused[short].sum() / arrivals[short].sum()
        other = np.where(short | (refused <= 2 * usual), refused, usual)
        return refused if other.sum() > 0.9 * refused.sum() else other
    return np.zeros(len(refused))


def _busy_share(scrapes: Scrapes, servers: Servers, waiting: Floats) -> Floats | None:
    gauges = scrapes.gauges
    if "busy" not in gauges and "depth" not in gauges:
        return None
    busy = gauges["busy"] if "busy" in gauges else gauges["depth"] - waiting
    return np.asarray((busy / servers.each).clip(0, 1))


def _least_batch_speed(waiting: Floats, rates: Floats, batch: tuple[float, ...]) -> float:
    """Where batches leave by their timer, the depth shows how long one takes to serve."""
    size, interval = batch
    short = waiting[1:] < size
    if not interval or short.mean() < 0.5 or np.quantile(waiting[1:][short], 0.95) > 0.9 * size:
        return 0.0
    ages = np.nan_to_num(ratio(waiting[1:], rates))[short]
    return float(size / (max(np.quantile(ages, 0.9) / 0.9 - interval, 0) + interval / 10))


def _timeout(waiting: Floats, rates: Floats, timed_out: Bools, speed: float) -> float:
    """While jobs time out, those that wait are the ones that came within the timeout."""
    amid = timed_out[1:] & timed_out[:-1]
    ages = (waiting[1:-1] / np.maximum((rates[1:] + rates[:-1]) / 2, speed))[amid]
    if amid.sum() >= 5 and np.quantile(ages, 0.25) > 0.5 * np.quantile(ages, 0.9):
        return float(np.quantile(ages, 0.6))
    return float(np.quantile(waiting[waiting > 0], 0.85) / max(speed, rates.max()))
