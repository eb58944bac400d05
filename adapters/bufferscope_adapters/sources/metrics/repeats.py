"""Takes out the samples that a graph's query repeats.

`query_range`, which Grafana uses, gives the latest sample at every step. With a step shorter than
the scrapes, jobs would seem to come in bursts with stalls between them. It also goes on for five
minutes after a series has ended, which would look like a stall too.
"""

from collections.abc import Sequence

import numpy as np

from bufferscope.numerics.arrays import Ints
from bufferscope_adapters.sources.metrics.store import Series

_LOOKBACK = 300_000
#: Fewer changes than this could all be far apart by chance.
_ENOUGH_CHANGES = 12


def without_repeats(series: Sequence[Series]) -> list[Series]:
    targets: dict[tuple[str | None, ...], list[Series]] = {}
    for each in series:
        if len(each.times):
            target = tuple(map(each.labels.get, ("job", "instance", "pod")))
            targets.setdefault(target, []).append(each)
    end = max((each.times[-1] for members in targets.values() for each in members), default=0)
    result = []
    for members in targets.values():
        scrapes = _scrapes(members, end)
        result += [each.take(np.isin(each.times, scrapes)) for each in members]
    return result


def _scrapes(members: Sequence[Series], end: int) -> Ints:
    """The times at which one target seems to have been scraped afresh."""
    times = np.unique(np.concatenate([each.times for each in members]))
    steps = np.diff(times)
    if not len(steps) or (steps % steps.min()).any():
        return times
    changed = [each.times[1:][each.values[1:] != each.values[:-1]] for each in members]
    changes = np.unique(np.concatenate(changed))
    if len(changes) < _ENOUGH_CHANGES:
        return times
    if times[-1] < end and times[-1] - changes[-1] >= _LOOKBACK - steps.min():
        times = times[times <= max(times[-1] - _LOOKBACK, changes[-1])]
    # Scrapes that fall between steps are seen after either of two numbers of steps.
    apart = np.diff(changes)
    interval = apart[apart <= apart.min() + steps.min()].mean()
    if apart.min() == steps.min() or np.median(apart) > 2 * interval:
        return times
    # In a quiet stretch the scrapes cannot be seen, so one is kept for each interval.
    marks = np.union1d(times[:1], changes)
    latest = np.searchsorted(marks, times, "right") - 1
    beats = np.floor((times - marks[latest]) / interval)
    to_next = np.append(marks[1:], np.inf)[latest] - times
    kept: Ints = times[
        np.isin(times, marks) | ((np.diff(beats, prepend=0) > 0) & (to_next > interval / 2))
    ]
    return kept
