"""A ladder's results as a tally, and its figures at any capacity from that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bufferscope.core.fitted import Demand
from bufferscope.numerics.arrays import Columns, Floats, accumulated, padded, ratio
from bufferscope.numerics.histogram import Histogram
from bufferscope.numerics.tally import Tally, add_padded, block_shift
from bufferscope.replay.general.ladder import Replayed, by_key
from bufferscope.replay.general.records import (
    FAILED,
    HELD_UP,
    ON_TIME,
    REFUSED,
    SERVED,
    TIMED_OUT,
    WAIT,
    WAIT_SQUARES,
)

#: Each share that has an interval, as the blocks that it is a quotient of.
SHARES = {
    "loss": ("lost", "tried"),
    "request_loss": ("failed", "settled"),
    "blocked": ("held_up", "tried"),
}
_BLOCKS = {
    "lost": (REFUSED, TIMED_OUT),
    "tried": (SERVED, REFUSED, TIMED_OUT),
    "failed": (FAILED,),
    "settled": (SERVED, FAILED),
    "held_up": (HELD_UP,),
}
_AUDITED = {
    "served": (SERVED,),
    "refused": (REFUSED,),
    "timed_out": (TIMED_OUT,),
    "wait": (WAIT,),
    "wait_squares": (WAIT_SQUARES,),
}
#: The share of keys that are refused rests on the key with the least hash in each of this many
#: buckets. A bucket holds that hash times `_RUNGS`, less the rungs at which the key was refused.
_BUCKETS, _RUNGS = 4096, 1024


def tally_of(replayed: Replayed, demand: Demand | None, audited: bool) -> Tally:
    """Each entry's last axis holds the steps from rung to rung."""
    requests = 0 if demand is None else len(demand.arrival)
    blocks = {
        name: _steps(replayed.blocks[..., list(columns)].sum(axis=-1))
        for name, columns in (_BLOCKS | _AUDITED if audited else _BLOCKS).items()
    }
    sizes = np.bincount(np.arange(requests) >> block_shift(requests), minlength=1)
    summed = ("classes", "presence", "duration", "staffed")
    sums = {name: _steps(getattr(replayed, name)) for name in summed}
    if len(reached := np.flatnonzero(replayed.levels.any(axis=0))):
        sums["levels"] = _steps(replayed.levels[:, : reached[-1] + 1])
    histograms = {}
    for kind in range(replayed.waits.shape[1]):
        counts = replayed.waits[:, kind, 1:]
        used = np.flatnonzero(counts.any(axis=0))
        first, last = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)
        steps = np.ascontiguousarray(_steps(counts[:, first:last]).T)
        histograms[f"waits_{kind}"] = Histogram(replayed.first_bin + first, steps)
    keyed = demand is not None and demand.key is not None and not audited
    least = {"keys": _sampled_keys(replayed, demand)} if demand and keyed else {}
    return Tally(blocks | {"records": sizes.astype(np.float64)}, sums, histograms, least)


def with_last_jobs(tally: Tally, drained: Tally) -> Tally:
    """The jobs that were present at the end count, but not the time that they then took."""
    blocks = dict(tally.blocks)
    for name, values in drained.blocks.items():
        last = np.zeros((len(blocks[name]), *values.shape[1:]))
        last[-1] = values[0]
        blocks[name] = add_padded(blocks[name], last)
    whole = tally + Tally(sums={"classes": drained.sums["classes"]}, histograms=drained.histograms)
    return replace(whole, blocks=blocks)


@dataclass(frozen=True)
class Counts:
    """Reads a ladder's tally at these capacities, in a straight line between its rungs."""

    tally: Tally
    rungs: Floats
    capacities: Floats

    def share(self, name: str) -> tuple[Floats, Floats]:
        """One of `SHARES`, and the same with each block left out."""
        total, without = self.tally.total, self.tally.without_each_block
        return self._ratio(*map(total, SHARES[name])), self._ratio(*map(without, SHARES[name]))

    def figures(self) -> Columns:
        figures = self._of_classes(slice(None))
        total = self.tally.total
        served = total("classes")[:, SERVED].sum(axis=0)
        return figures | {
            "mean_jobs": self._ratio(total("presence"), total("duration")),
            "throughput": self._ratio(served, total("duration")),
        }

    def by_class(self, names: tuple[str, ...], shown: tuple[str, ...]) -> NDArray[np.object_]:
        """At each capacity, a dict of each class's figures."""
        figures = [self._of_classes(slice(kind, kind + 1)) for kind in range(len(names))]
        lists = [{column: each[column].tolist() for column in shown} for each in figures]
        result = np.empty(len(self.capacities), dtype=object)
        for row in range(len(result)):
            result[row] = {
                name: {column: values[row] for column, values in each.items()}
                for name, each in zip(names, lists, strict=True)
            }
        return result

    def wait_quantile(self, share: float, kinds: slice = slice(None)) -> Floats:
        classes = self.tally.total("classes")
        waits = [self.tally.histograms[f"waits_{kind}"] for kind in range(len(classes))[kinds]]
        served = accumulated(classes[kinds, SERVED].sum(axis=0), len(self.rungs))
        return self.between(sum(waits[1:], waits[0]).quantiles(share, served))

    def keys_refused(self) -> Floats:
        sample = self.tally.least["keys"]
        rungs = -sample[np.isfinite(sample)] % _RUNGS
        refused = (rungs[:, None] > np.arange(len(self.rungs))).sum(axis=0)
        return self.between(ratio(refused, len(rungs)))

    def distributions(self, most_levels: int) -> NDArray[np.object_]:
        """The share of time at each number of jobs, at the capacities that were run."""
        result = np.full(len(self.capacities), None, dtype=object)
        if "levels" not in self.tally.sums:
            return result
        times = accumulated(self.tally.total("levels"), len(self.rungs)).clip(0)
        for rung in np.flatnonzero((self.rungs <= most_levels) & times.any(axis=0)):
            time = times[:, rung]
            length = max(int(self.rungs[rung]), int(time.nonzero()[0][-1])) + 1
            row = np.searchsorted(self.capacities, self.rungs[rung])
            result[row] = padded(time, length) / time.sum()
        return result

    def between(self, values: Floats) -> Floats:
        """From values at the rungs (the last axis)."""
        spot = np.interp(self.capacities, self.rungs, np.arange(len(self.rungs)))
        below, above = np.floor(spot).astype(np.int64), np.ceil(spot).astype(np.int64)
        return np.asarray(
            values[..., below] + (values[..., above] - values[..., below]) * (spot % 1)
        )

    def _of_classes(self, kinds: slice) -> Columns:
        counts = self.tally.total("classes")[kinds].sum(axis=0)
        served, lost = counts[SERVED], counts[REFUSED] + counts[TIMED_OUT]
        return {
            "loss": self._ratio(lost, served + lost),
            "refused": self._ratio(counts[REFUSED], served + lost),
            "timed_out": self._ratio(counts[TIMED_OUT], served + lost),
            "request_loss": self._ratio(counts[FAILED], served + counts[FAILED]),
            "mean_wait": self._ratio(counts[WAIT], served),
            "p99_wait": self.wait_quantile(0.99, kinds),
            "on_time": self._ratio(counts[ON_TIME], served + counts[FAILED]),
        }

    def _ratio(self, above: Floats, below: Floats) -> Floats:
        size = len(self.rungs)
        return self.between(ratio(accumulated(above, size).clip(0), accumulated(below, size)))


def _steps(by_rung: NDArray[Any]) -> NDArray[Any]:
    """With the rungs last, and without those past the last that differs."""
    steps = np.diff(by_rung, axis=0, prepend=np.zeros_like(by_rung[:1]))
    differing = np.flatnonzero(steps.reshape(len(steps), -1).any(axis=1))
    return np.moveaxis(steps[: differing.max(initial=0) + 1], 0, -1).copy()


def _sampled_keys(replayed: Replayed, demand: Demand) -> Floats:
    assert demand.key is not None
    keys = demand.key[by_key(demand)]
    firsts = np.flatnonzero(np.diff(keys, prepend=-np.inf))
    bits = keys[firsts].view(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (bits >> np.uint64(12)).astype(np.int64)
    sample = np.full(_BUCKETS, np.inf)
    refused = replayed.refused_keys[:, firsts].sum(axis=0)
    np.minimum.at(sample, hashes >> 40, (hashes % 2**40 + 1.0) * _RUNGS - refused)
    return sample
