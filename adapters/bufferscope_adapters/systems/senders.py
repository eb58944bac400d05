"""Who sent each request in a proxy's log, and which lines may be attempts of one request."""

from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.identities import paired
from bufferscope.core.trace import SERVED
from bufferscope.numerics.arrays import Bools, Floats, no_floats
from bufferscope_adapters.formats.records import Records
from bufferscope_adapters.formats.text.cells import Cells

#: Ids are believed once this many of them have come again, each within so many losses of its own.
_ENOUGH, _REMEMBERED = 3, 2048


@dataclass
class Senders:
    """A proxy makes a new id for each attempt unless the client sends one.

    So a request goes by its client and path, until the log shows that the ids of lost requests
    come again. That depends only on the lines before, so not on how the log is cut.
    """

    #: The ids of the latest losses, and how many lines have had such an id.
    lost: Floats = field(default_factory=no_floats)
    repeats: int = 0

    def fill(self, records: Records, client: Floats | None, cells: dict[str, Cells]) -> None:
        """Give the records `client` and `request`, from the cells `path` and `id`."""
        request = cells["path"].identities() if "path" in cells else None
        ids = cells["id"].identities() if "id" in cells else None
        if ids is not None and request is not None:
            # All the calls of one trace share an id.
            ids = paired(ids, request)
        if client is not None:
            records.columns["client"] = client
            request = None if request is None else paired(np.fmax(client, -1), request)
        if ids is not None:
            first = self._believed_from(ids, records.sound, records.columns["outcome"] != SERVED)
            request = np.full(len(ids), np.nan) if request is None else request
            request[first:] = np.where(np.isnan(ids[first:]), request[first:], ids[first:])
        if request is not None:
            records.columns["request"] = request

    def ahead(self) -> "Senders":
        """What to start from, having tried the first lines."""
        return Senders(repeats=self.repeats if self.repeats >= _ENOUGH else 0)

    def _believed_from(self, ids: Floats, sound: Bools, lost: Bools) -> int:
        if self.repeats >= _ENOUGH:
            return 0
        lost = lost & sound & ~np.isnan(ids)
        known, kept = np.append(self.lost, ids[lost]), len(self.lost)
        self.lost = known[-_REMEMBERED:].copy()
        # A table of the lowest bits clears nearly every row at once.
        table = np.zeros(1 << 18, bool)
        table[known.astype(np.int64) % len(table)] = True
        rows = np.flatnonzero(sound & table[np.fmax(ids, 0).astype(np.int64) & len(table) - 1])
        distinct, counts = np.unique(known, return_counts=True)
        rows = rows[np.isin(ids[rows], distinct)]
        rows = rows[counts[np.searchsorted(distinct, ids[rows])] > lost[rows]]
        losses_before = kept + np.cumsum(lost) - lost
        for row in rows.tolist():
            before = int(losses_before[row])
            self.repeats += int(ids[row] in known[max(before - _REMEMBERED, 0) : before])
            if self.repeats >= _ENOUGH:
                self.lost = no_floats()
                return int(row)
        return len(ids)


def without_port(cells: Cells) -> Cells:
    """Addresses that each end in a colon and a port, less those."""
    ends = cells.ends
    for length in range(6, 1, -1):
        cut = cells.ends - length
        ends = np.where(
            (cut > cells.starts) & (cells.buffer.take(cut, mode="clip") == 58), cut, ends
        )
    return Cells(cells.source, cells.starts, ends, cells.escapes)
