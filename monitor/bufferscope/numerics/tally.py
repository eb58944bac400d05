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
from bufferscope.numerics.packing import Sparse, narrowed

#: A tally keeps between half this many blocks and this many.
MAX_BLOCKS = 64
Value = TypeVar("Value")
_NONE = np.empty((0, 0))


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
    #: Only while it is `packed`: the counts of its histograms.
    sparse: dict[str, Sparse] = field(default_factory=dict)

    @property
    def records(self) -> int:
        return int(self.total("records"))

    def total(self, name: str) -> Floats:
        """An entry of `blocks` or `sums` over the whole stretch; 0 where there is none."""
        if name in self.blocks:
            return np.asarray(np.add.reduce(self.blocks[name], 0, np.float64))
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
        """The same in less room, for keeping. It must be `unpacked` to be added or read."""
        if self.sparse:
            return self
        return replace(
            self,
            blocks={name: narrowed(values) for name, values in self.blocks.items()},
            histograms={
                name: replace(each, counts=_NONE) for name, each in self.histograms.items()
            },
            parts={name: part.packed() for name, part in self.parts.items()},
            sparse={name: Sparse.of(each.counts) for name, each in self.histograms.items()},
        )

    def unpacked(self) -> "Tally":
        whole = {
            name: Histogram(self.histograms[name].first, counts.whole())
            for name, counts in self.sparse.items()
        }
        return replace(
            self,
            blocks={name: np.asarray(values, np.float64) for name, values in self.blocks.items()},
            histograms=self.histograms | whole,
            parts={name: part.unpacked() for name, part in self.parts.items()},
            sparse={},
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
    owns = groups[:split], groups[split:]
    grouped = [_grouped(part, own) for part, own in zip(parts, owns, strict=True)]
    spans, result = [slice(int(own[0]), int(own[-1]) + 1) for own in owns], {}
    for name in grouped[0] | grouped[1]:
        pieces = [
            (span, part[name]) for span, part in zip(spans, grouped, strict=True) if name in part
        ]
        shape = map(max, pieces[0][1].shape[1:], pieces[-1][1].shape[1:])
        whole = result[name] = np.zeros((spans[1].stop, *shape))
        for span, piece in pieces:
            whole[(span, *map(slice, piece.shape[1:]))] += piece
    return result


def _grouped(blocks: Columns, groups: NDArray[Any]) -> Columns:
    starts = np.concatenate([[True], groups[1:] != groups[:-1]]).nonzero()[0]
    if len(starts) == len(groups):
        return {name: np.asarray(values, dtype=np.float64) for name, values in blocks.items()}
    return {
        name: np.add.reduceat(values, starts, axis=0, dtype=np.float64)
        for name, values in blocks.items()
    }
