"""The limit of a scraped queue, where the user did not give it."""

from dataclasses import dataclass, replace

import numpy as np

from bufferscope.core.behaviour import ASSUMED, GIVEN, INFERRED
from bufferscope.core.settings import Settings
from bufferscope.numerics.arrays import Bools, Floats
from bufferscope.reconstruction.scrapes import Scrapes

#: A depth is a limit once this many scrapes are at it, and none above.
_PLATEAU = 3


@dataclass(frozen=True)
class Limit:
    #: The waiting places at each scrape; infinite for no limit.
    places: Floats
    source: str = ASSUMED
    #: How many more places there may be, where no scrape caught the queue full.
    doubt: float = 0.0

    @property
    def latest(self) -> float:
        return float(self.places[-1])

    @property
    def changed(self) -> bool:
        return bool((self.places != self.latest).any())


def waiting_of(scrapes: Scrapes, in_service: Floats) -> Floats:
    gauges = scrapes.gauges
    return gauges["waiting"] if "waiting" in gauges else (gauges["depth"] - in_service).clip(0)


def limit_of(
    scrapes: Scrapes, settings: Settings, in_service: Floats, refused: Floats | None
) -> Limit:
    """`refused` is `None` where nothing counts them."""
    waiting = waiting_of(scrapes, in_service)
    if settings.capacity:
        stated = max(settings.capacity - in_service[-1], 0)
        shown = limit_of(scrapes, replace(settings, capacity=None), in_service, refused).places
        # The stated limit is today's, and the samples may show another before it.
        earlier = (shown != shown[-1]) & (shown[-1] >= 0.9 * stated)
        return Limit(np.where(earlier, shown, stated), GIVEN)
    if "limit" in scrapes.gauges:
        held = in_service if scrapes.gauge == "depth" else 0
        return Limit((scrapes.gauges["limit"].round() - held).clip(0), INFERRED)
    if refused is None:
        return Limit(
            np.full(len(waiting), waiting.max() if _piles_up(waiting) else np.inf), INFERRED
        )
    if not refused.any():
        return Limit(np.full(len(waiting), np.inf))
    beside = np.append(refused > 0, False) | np.append(False, refused > 0)
    places = _with_unreached(waiting, beside)
    if places[-1] == np.inf:
        return Limit(places, INFERRED)
    highest = np.sort(waiting[places == places[-1]])[::-1][: _PLATEAU + 1]
    if len(highest) >= _PLATEAU and highest[_PLATEAU - 1] == highest[0]:
        return Limit(places, INFERRED)
    # The limit is about as far above the highest sample as the highest are from each other.
    spacing = (highest[0] - highest[-1]) / max(len(highest) - 1, 1)
    step = np.floor(spacing) * (len(highest) < 2 or highest[0] > highest[1])
    return Limit(places + step * (places == places[-1]), INFERRED, max(3 * spacing, 1.0))


def _piles_up(waiting: Floats) -> bool:
    """Whether the highest depth is met so often that the next would have been seen."""
    top = waiting.max()
    at_top, under = (int((waiting == level).sum()) for level in (top, top - 1))
    moved = int(((waiting[1:] == top) & (waiting[:-1] != top)).sum())
    often = at_top * min(at_top / max(under, 1), 1) >= 10
    return bool(top > 0 and often and (moved > 1 or top > 10))


def _with_unreached(waiting: Floats, beside_loss: Bools) -> Floats:
    """The limits. One that the depth passed with no loss, after the last loss or before the first,
    was not in force then, and nothing shows the one that was.
    """
    first, last = np.flatnonzero(beside_loss)[[0, -1]]
    inner = slice(first, last + 1)
    places = _plateaus(waiting[inner], beside_loss[inner])
    full = (waiting[inner] == places) & beside_loss[inner] & (places > 0)
    sides = []
    for limit, outside in ((places[0], waiting[:first]), (places[-1], waiting[last + 1 :])):
        passed = outside.max(initial=0) > 1.1 * limit + 1
        shown = np.count_nonzero(full & (places == limit)) >= _PLATEAU
        sides.append(np.full(len(outside), np.inf if passed and shown else limit))
    places = np.concatenate([sides[0], places, sides[1]])
    return places if np.isinf(places).any() else _plateaus(waiting, beside_loss)


def _plateaus(waiting: Floats, beside_loss: Bools) -> Floats:
    """The highest depth of each stretch in which one limit was in force.

    Before the first scrape that is above a level, or after the last, another limit held if the
    queue kept losing jobs at exactly that level.
    """
    for step in (1, -1):
        depth, losing = waiting[::step], beside_loss[::step]
        ceiling = np.maximum.accumulate(depth)
        levels, hits = np.unique(ceiling[(depth == ceiling) & losing], return_counts=True)
        for level in levels[(hits >= _PLATEAU) & (levels < 0.9 * ceiling[-1] - 1)][::-1]:
            last = np.flatnonzero((depth == level) & (ceiling == level) & losing)[-1] + 1
            early, late = depth[:last][losing[:last]], depth[last:][losing[last:]]
            # Under one limit, the early scrapes would have been above the level as often.
            if len(late) and len(early) * np.mean(late > level) >= 8 and (level or len(early) > 50):
                rest = _plateaus(depth[last:][::step], losing[last:][::step])[::step]
                return np.append(np.full(last, level), rest)[::step]
    return np.full(len(waiting), waiting.max())
