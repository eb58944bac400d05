"""Local times to UTC, through the hours that daylight saving skips and repeats."""

import datetime as dt
import functools
from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Bools, Ints
from bufferscope_adapters.formats.values.dates import EPOCH, SECOND, zone_named
from bufferscope_adapters.formats.values.stamps import NAT

#: Clocks change only at a multiple of this.
_QUARTER = 900 * SECOND
#: A record may be written this much out of order without the clock having gone back.
DISORDER = 300 * SECOND
REPEATED = (
    "is in the hour that daylight saving repeats, and the rows are not in an order that tells "
    "which one; write the times in UTC or with their offset"
)


@dataclass
class LocalClock:
    """Tells the two passes through a repeated hour apart by the order of the records."""

    newest: int = int(NAT) // 2

    def to_utc(self, times: Ints, local: Bools, zone: str, stays: Ints | None = None) -> Bools:
        """Convert the `local` ones in place. Returns those that could be either of two times.

        `stays` is how long after its time each record was written.
        """
        rows = np.flatnonzero(local)
        doubtful = np.zeros(len(times), bool)
        if not len(rows):
            return doubtful
        quarters, codes = np.unique(times[rows] // _QUARTER, return_inverse=True)
        east = np.array([offsets(zone, quarter * _QUARTER) for quarter in quarters.tolist()])
        utc, repeat = times[rows] - east[codes, 0], (east[:, 0] - east[:, 1])[codes]
        written = utc if stays is None else utc + stays[rows]
        # Each record is held against the few before it, so that a wild time is soon forgotten.
        for row in np.flatnonzero(repeat > 0).tolist():
            before = int(written[row - 1]) if row else self.newest
            if written[row] < before - DISORDER:
                doubtful[rows[row]] = written[row] + repeat[row] < before - DISORDER
                utc[row] += repeat[row]
                if written is not utc:
                    written[row] += repeat[row]
            elif written[row] > before + 48 * _QUARTER:
                doubtful[rows[row]] = before != LocalClock.newest
        times[rows], self.newest = utc, int(written[-1])
        return doubtful


@functools.lru_cache(maxsize=4096)
def offsets(zone: str, local: int) -> tuple[int, int]:
    """Nanoseconds east of UTC at a local time, before and after any change of the clocks then.

    >>> [east // SECOND for east in offsets("Europe/Paris", 1729996200 * SECOND)]
    [7200, 3600]
    """
    moment = (EPOCH + dt.timedelta(seconds=local // SECOND)).replace(tzinfo=zone_named(zone))
    before, after = (moment.replace(fold=fold).utcoffset() or dt.timedelta() for fold in (0, 1))
    return int(before.total_seconds()) * SECOND, int(after.total_seconds()) * SECOND
