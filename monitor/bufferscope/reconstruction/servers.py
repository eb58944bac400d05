"""The servers of a scraped queue, where the user did not give them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc, gammaln

from bufferscope.core.behaviour import ASSUMED, GIVEN, INFERRED
from bufferscope.core.settings import MAX_SERVERS, Settings
from bufferscope.numerics.arrays import Floats
from bufferscope.reconstruction.scrapes import Scrapes

#: Several servers are taken for granted once they make the depths this much likelier (in logs).
_EVIDENCE = 10.0
_SAMPLES = 400


@dataclass(frozen=True)
class Servers:
    count: int
    source: str
    #: At each scrape.
    each: Floats
    #: No job was seen to wait, so there may be more.
    at_least: bool = False
    #: No gauge shows them.
    guessed: bool = False


def servers_of(scrapes: Scrapes, settings: Settings) -> Servers:
    gauges, size = scrapes.gauges, len(scrapes.time)
    if settings.servers or settings.batch:
        count = settings.servers or 1
        return Servers(count, GIVEN if settings.servers else ASSUMED, np.full(size, float(count)))
    if "servers" in gauges and gauges["servers"].max() >= 1:
        each = gauges["servers"].round().clip(1, MAX_SERVERS)
        return Servers(int(each[-1]), INFERRED, each)
    busy = gauges.get("busy")
    if busy is None and {"depth", "waiting"} <= gauges.keys():
        busy = gauges["depth"] - gauges["waiting"]
    if busy is None or not busy.max() >= 1:
        count = _by_spread(scrapes) if scrapes.gauge == "depth" and scrapes.counts_jobs else 1
        source = INFERRED if count > 1 else ASSUMED
        return Servers(count, source, np.full(size, float(count)), guessed=count > 1)
    waiting = gauges["waiting"] if "waiting" in gauges else gauges["depth"] - busy
    # A job may wait a moment for a connection while servers are free, so long queues count most.
    queued = (waiting > 0) & (
        waiting >= np.median(waiting[waiting > 0]) if waiting.max() > 0 else 0
    )
    found = np.quantile(busy[queued], 0.75, method="higher") if queued.any() else busy.max()
    at_least = not queued.any() or found < np.quantile(busy, 0.98)
    count = int(np.clip(busy.max() if at_least else found, 1, MAX_SERVERS))
    return Servers(count, INFERRED, np.full(size, float(count)), bool(at_least))


def _by_spread(scrapes: Scrapes) -> int:
    """The M/M/c/K queue under which the depths are likeliest, given the arrivals about each.

    Below the servers the depth has Poisson's distribution, and above them a geometric one.
    """
    lost = scrapes.counted_losses()
    rates = scrapes.arrivals(0 * scrapes.length if lost is None else lost) / scrapes.length
    top = scrapes.gauges["depth"].max()
    # Over a few jobs a rate says little, so it is taken over enough intervals to hold a hundred.
    reach = int(np.clip(50 / (rates @ scrapes.length / len(rates) + 1e-9), 1, len(rates)))
    rows = np.unique(np.linspace(1, len(rates), _SAMPLES).astype(np.int64))
    sums = np.append(0, np.cumsum(rates))
    first, last = (rows - reach).clip(0), (rows + reach).clip(max=len(rates))
    rate, depth = (sums[last] - sums[first]) / (last - first), scrapes.gauges["depth"][rows]
    if top < 2 or not rate.any():
        return 1
    counts = np.unique(np.geomspace(1, min(top, MAX_SERVERS), 32).round())
    loads = np.geomspace(0.05, 1.6, 40)[:, None] * (rate / rate.mean()).clip(1e-3, 30) + 1e-7
    # Bursts and stalls leave some depths anywhere.
    scores = [
        np.logaddexp(_log_chance(depth, loads, count, top), -np.log(10 * top + 10))
        .sum(axis=1)
        .max()
        for count in counts
    ]
    gain = np.array(scores) - scores[0]
    # Too many would hide the queue, so of those that do about as well the fewest are taken.
    return int(counts[(gain >= 0.95 * gain.max() - 1).argmax()]) if gain.max() > _EVIDENCE else 1


def _log_chance(depth: Floats, load: Floats, servers: float, top: float) -> Floats:
    offered, slope, places = load * servers, np.log(load), top - servers

    def weight(jobs: Floats | float) -> Floats:
        busy = np.minimum(jobs, servers)
        return np.asarray(busy * np.log(offered) - gammaln(busy + 1) + (jobs - busy) * slope)

    free = offered + np.log(gammaincc(servers, offered) + 1e-300)
    series = np.log(np.expm1(-abs(slope) * (places + 1)) / np.expm1(-abs(slope)))
    taken = weight(servers) + series + places * slope.clip(0)
    return np.asarray(weight(depth) - np.logaddexp(free, taken))
