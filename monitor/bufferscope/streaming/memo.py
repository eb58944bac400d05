"""What one estimate has worked out that the next may need again.

An estimate must cover the records that do not yet fill a chunk, and nearly all of them are those
of the last estimate. Each step here is kept with all that it was made from, and is used again only
if that is the same. So no result depends on whether there was an earlier estimate.
"""

import hashlib
import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from bufferscope.kinds.model import Model
from bufferscope.numerics.arrays import Columns
from bufferscope.numerics.tally import Tally
from bufferscope.streaming.drift import Drift, DriftDetector
from bufferscope.streaming.window import Window

Result = TypeVar("Result")


@dataclass
class Last(Generic[Result]):
    """A step's last result. It is replaced whole, since copies of a stream share it."""

    _kept: tuple[list[object], Hashable, Result] | None = None

    def get(self, sources: list[object], key: Hashable, make: Callable[[], Result]) -> Result:
        """The result for these very objects, which never change, and for an equal key."""
        kept = self._kept
        if not (kept and kept[1] == key and _same(kept[0], sources)):
            kept = self._kept = (sources, key, make())
        return kept[2]

    def drop(self) -> None:
        self._kept = None


class Memo:
    def __init__(self) -> None:
        #: The sum of the window's closed panes.
        self.panes: Last[Tally] = Last()
        #: The model and the window after the pending records that lie in closed panes.
        self.pieces: Last[tuple[Model, Window]] = Last()
        #: The detector after all but the latest pending records, and what it found in them.
        self.drifts: Last[tuple[DriftDetector, list[Drift]]] = Last()


def digest(columns: Columns, rows: int) -> bytes:
    """Of the first rows."""
    hashed = hashlib.sha256()
    for name, values in columns.items():
        hashed.update(name.encode())
        hashed.update(np.ascontiguousarray(values[:rows]).data)
    return hashed.digest()


def _same(one: list[object], other: list[object]) -> bool:
    return len(one) == len(other) and all(map(operator.is_, one, other))
