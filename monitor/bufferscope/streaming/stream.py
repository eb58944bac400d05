"""Cuts a queue's records into chunks for its model, and keeps the window of their tallies.

Where the cuts fall depends only on the records, never on the batches that they came in, so the
result is the same to the last bit however the input was delivered.
"""

import copy
import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from bufferscope.core.estimate import Estimate
from bufferscope.core.trace import joined_columns
from bufferscope.kinds.model import Model, TimesJobs
from bufferscope.numerics.arrays import Columns, Floats
from bufferscope.streaming.drift import DriftDetector
from bufferscope.streaming.window import PANES, Window

#: Without a window, chunks grow with the trace from the first size to the second. The first is
#: what the servers are inferred from. Records wait in memory until their chunk is full.
_CHUNK_SIZES = (1 << 14, 1 << 17)
_WINDOWED_CHUNK = 1 << 13

# glibc keeps freed memory only up to twice the largest block that it has seen freed. Without this
# one, each chunk's arrays may go back to the kernel and be faulted in again, which is slow.
np.empty(16 << 20, dtype=np.uint8)


@dataclass
class Progress:
    """All of a stream's state but its model."""

    window: Window
    pending: list[Columns] = field(default_factory=list)
    waiting: int = 0
    #: Records tallied so far, and the time of the last.
    done: int = 0
    clock: float = 0.0
    detector: DriftDetector | None = None
    drifts: int = 0


class Stream:
    def __init__(self, model: Model, progress: Progress) -> None:
        self.model, self.progress = model, progress

    def room(self) -> int:
        """How many more records fill the next chunk."""
        progress = self.progress
        if progress.window.length is not None:
            return _WINDOWED_CHUNK - progress.waiting
        return min(max(progress.done // 2, _CHUNK_SIZES[0]), _CHUNK_SIZES[1]) - progress.waiting

    def add(self, columns: Columns, count: int) -> None:
        """Take up to `room()` records, in arrays that stay the caller's."""
        progress = self.progress
        if count == self.room():
            progress.pending.append(columns)
            self._tally_pending()
            return
        progress.pending.append({name: values.copy() for name, values in columns.items()})
        progress.waiting += count
        if len(progress.pending) > 64:
            progress.pending = [joined_columns(progress.pending)]

    def fork(self) -> "Stream":
        progress = self.progress
        return Stream(
            copy.deepcopy(self.model),
            replace(
                progress,
                window=progress.window.fork(),
                pending=list(progress.pending),
                detector=copy.deepcopy(progress.detector),
            ),
        )

    def estimate(self) -> Estimate:
        stream = self.fork()
        if stream.progress.pending:
            stream._tally_pending()
        estimate = stream.model.estimate(stream.progress.window.total())
        if estimate.kind == "slots" and (length := self.progress.window.length):
            counted = f"a window of {length:,.0f} slots, one for each second of --window"
            audit = replace(estimate.audit, inferred=(*estimate.audit.inferred, counted))
            estimate = replace(estimate, audit=audit)
        return replace(estimate, totals=replace(estimate.totals, drifts=stream.progress.drifts))

    def _tally_pending(self) -> None:
        progress = self.progress
        chunk = (
            progress.pending[0] if len(progress.pending) == 1 else joined_columns(progress.pending)
        )
        count = len(next(iter(chunk.values())))
        progress.pending, progress.waiting = [], 0
        if progress.window.length is None:
            progress.window.add(self.model.tally(chunk), 0)
        else:
            slots = np.arange(progress.done, progress.done + count, dtype=np.float64)
            self._tally_by_pane(
                chunk, chunk.get("arrival", chunk.get("time", slots)), progress.window.length
            )
        progress.done += count

    def _tally_by_pane(self, chunk: Columns, times: Floats, length: float) -> None:
        progress = self.progress
        numbers = np.floor(times / (length / PANES))
        # What has left the window by the end of the chunk need not be told apart.
        oldest = numbers[-1] - PANES
        numbers[numbers < oldest] = oldest - 1
        # A record that ends a silence longer than the window brings all that time with it, so it
        # gets a pane of its own, which the next record drops.
        silences = np.flatnonzero(np.diff(times, prepend=progress.clock) > length)
        forget_before = {int(row) + 1 for row in silences[-1:]}
        if progress.window.numbers[-1:] == [-math.inf]:
            forget_before.add(0)
        forget_before |= self._drifts(chunk, times)
        if isinstance(self.model, TimesJobs):
            self.model.look_ahead(chunk)
        cuts = {
            0,
            len(times),
            *(np.flatnonzero(np.diff(numbers)) + 1),
            *forget_before,
            *silences[-1:],
        }
        for start, stop in pairwise(sorted(cuts)):
            tally = self.model.tally({name: values[start:stop] for name, values in chunk.items()})
            alone = len(silences) and start == silences[-1]
            if alone or start in forget_before:
                progress.window.forget()
            progress.window.add(tally, -math.inf if alone else float(numbers[start]))
        progress.clock = float(times[-1])

    def _drifts(self, chunk: Columns, times: Floats) -> set[int]:
        """The rows at which the traffic changed for good."""
        if not isinstance(self.model, TimesJobs):
            return set()
        detector = self.progress.detector = self.progress.detector or DriftDetector()
        drifts = detector.learn(times, self.model.services(chunk))
        self.progress.drifts += len(drifts)
        return {min(max(drift.at - drift.since, 0), len(times) - 1) for drift in drifts}
