"""What a stretch of trace adds up to. Tallies of neighbouring stretches add, so a window is a sum.

Arrays grow as the path reaches new levels, and the shorter of two is padded with zeros. A figure
for each capacity is therefore stored as its step from the capacity before: the capacities that
the path never reached take no room, and `arrays.accumulated` gives the figures back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bufferscope.numerics.arrays import Columns, Floats, Ints
from bufferscope.numerics.histogram import Histogram

#: A tally keeps between half this many blocks and this many.
MAX_BLOCKS = 64
Value = TypeVar("Value")


def block_shift(records: int) -> int:
    """Record `i` of a chunk of this many belongs to block `i >> shift`."""
    return ((max(records, 1) - 1) // MAX_BLOCKS).bit_length()


def block_starts(records: int) -> Ints:
    """The first record of each block of a chunk, as `np.add.reduceat` takes them."""
    return np.arange(0, records, 1 << block_shift(records))


@dataclass
class Tally:
    #: Sums by block of consecutive records (the first axis), from which sampling noise is judged.
    #: A tally that is added to another has the entry "records".
    blocks: Columns = field(default_factory=dict)
    sums: Columns = field(default_factory=dict)
    histograms: dict[str, Histogram] = field(default_factory=dict)
    #: Smallest values seen: numbers, or arrays of one length.
    least: dict[str, Any] = field(default_factory=dict)
    #: Sums that outlive the window, for counters.
    counters: Columns = field(default_factory=dict)
    #: The queue itself changed before this stretch, so a window should drop what came earlier.
    restarts: bool = False
    #: Tallies with blocks of their own. One that `restarts` replaces those before it.
    parts: dict[str, "Tally"] = field(default_factory=dict)

    @property
    def records(self) -> int:
        return int(self.total("records"))

    def total(self, name: str) -> Floats:
        """An entry of `blocks` or `sums` over the whole stretch; 0 where there is none."""
        if name in self.blocks:
            return np.asarray(self.blocks[name].sum(axis=0, dtype=np.float64))
        return np.asarray(self.sums.get(name, 0.0), dtype=np.float64)

    def without_each_block(self, name: str) -> Floats:
        """An entry's total with one block left out, for each block: the jackknife's samples."""
        return np.asarray(self.total(name) - self.blocks[name])

    def __or__(self, other: "Tally") -> "Tally":
        """Both tallies' entries for the same stretch."""
        return Tally(
            self.blocks | other.blocks,
            self.sums | other.sums,
            self.histograms | other.histograms,
            self.least | other.least,
            self.counters | other.counters,
            self.restarts or other.restarts,
            self.parts | other.parts,
        )

    def __add__(self, later: "Tally") -> "Tally":
        return Tally(
            _chained([part.blocks for part in (self, later) if part.blocks]),
            _merged(self.sums, later.sums, add_padded),
            _merged(self.histograms, later.histograms, Histogram.__add__),
            _merged(self.least, later.least, _least),
            _merged(self.counters, later.counters, add_padded),
            parts=_merged(self.parts, later.parts, _continued),
        )

    def regrouped(self, count: int) -> "Tally":
        """The same, in at most `count` blocks of about equal numbers of records."""
        sizes = self.blocks["records"].astype(np.float64)
        groups = (np.cumsum(sizes) - sizes / 2) * count // sizes.sum()
        return self | Tally(blocks=_grouped(self.blocks, groups))

    def packed(self) -> "Tally":
        """The same, with whole numbers in the smallest type that holds them, for keeping."""
        return self | Tally(
            blocks={name: _packed(values) for name, values in self.blocks.items()},
            histograms={
                name: Histogram(histogram.first, _packed(histogram.counts))
                for name, histogram in self.histograms.items()
            },
            parts={name: part.packed() for name, part in self.parts.items()},
        )


def _least(one: Any, other: Any) -> Any:
    return np.minimum(one, other) if np.ndim(one) else min(one, other)


def _continued(part: Tally, later: Tally) -> Tally:
    return later if later.restarts else replace(part + later, restarts=part.restarts)


def add_padded(one: NDArray[Any], other: NDArray[Any]) -> Floats:
    if np.shape(one) == np.shape(other):
        return np.asarray(np.add(one, other, dtype=np.float64))
    result = np.zeros(tuple(map(max, one.shape, other.shape)))
    for part in (one, other):
        result[tuple(map(slice, part.shape))] += part
    return result


def _merged(
    one: dict[str, Value], other: dict[str, Value], merge: Callable[[Value, Value], Value]
) -> dict[str, Value]:
    return one | {
        name: merge(one[name], new) if name in one else new for name, new in other.items()
    }


def _chained(parts: Sequence[Columns]) -> Columns:
    if len(parts) < 2:
        return dict(parts[0]) if parts else {}
    sizes = np.concatenate([part["records"] for part in parts], dtype=np.float64)
    groups = (sizes.cumsum() - sizes).astype(np.int64) >> block_shift(int(sizes.sum()))
    # Number the groups without gaps, since one old block may span several new ones.
    groups[1:] = (groups[1:] != groups[:-1]).cumsum()
    split = len(parts[0]["records"])
    result: Columns = {}
    for part, own in zip(parts, (groups[:split], groups[split:]), strict=True):
        for name, piece in _grouped(part, own).items():
            whole = np.zeros((groups[-1] + 1, *piece.shape[1:]))
            whole[own[0] : own[-1] + 1] = piece
            result[name] = add_padded(result[name], whole) if name in result else whole
    return result


def _grouped(blocks: Columns, groups: NDArray[Any]) -> Columns:
    starts = np.concatenate([[True], groups[1:] != groups[:-1]]).nonzero()[0]
    if len(starts) == len(groups):
        return {name: np.asarray(values, dtype=np.float64) for name, values in blocks.items()}
    return {
        name: np.add.reduceat(values, starts, axis=0, dtype=np.float64)
        for name, values in blocks.items()
    }


def _packed(values: NDArray[Any]) -> NDArray[Any]:
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    if not largest < 2**31 - 1:
        return values
    whole = values.astype(np.min_scalar_type(-int(largest) - 1))
    return whole if (whole == values).all() else values
