"""Finds a delay before the queue that HAProxy counts in Tw, as it does `inspect-delay`.

A request that found a server free has the queue counters 0/0 and waits for no time. If none of a
backend's first such requests does, then something held them all.
"""

from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.finding import FIGURES, Finding
from bufferscope.numerics.arrays import Bools, Floats
from bufferscope_adapters.formats.records import Records

_JUDGED = 20
#: Milliseconds. A shorter wait is rounding.
_NO_WAIT = 3
_CAUSE = "HAProxy counts tcp-request inspect-delay, and time in Lua or SPOE, in Tw"


@dataclass
class Delays:
    #: By backend: the delay in milliseconds, 0 for none, once it is known; until then, the waits.
    known: dict[str, float] = field(default_factory=dict)
    waits: dict[str, list[float]] = field(default_factory=dict)
    #: The backends whose requests are held for different times; and those seen to count places.
    uneven: list[str] = field(default_factory=list)
    counting: list[str] = field(default_factory=list)

    def ahead(self) -> "Delays":
        """What to start from, having tried the first lines."""
        return Delays(self.known, uneven=self.uneven)

    def of(self, records: Records, wait: Floats, unqueued: Bools, queued: Bools) -> Floats | None:
        """Each row's delay, if any has one. It depends only on the lines before it."""
        delays = None
        codes = np.zeros(len(wait), np.int64) if records.codes is None else records.codes
        for name in [name for name in dict.fromkeys(records.names) if self.known.get(name) != 0]:
            rows = np.array([each == name for each in records.names])[codes] & records.sound
            if name not in self.known:
                rows[: self._judge(name, wait, rows & unqueued, rows & queued)] = False
            if self.known.get(name):
                delays = np.zeros(len(wait)) if delays is None else delays
                delays[rows] = np.where(unqueued[rows], wait[rows], self.known[name])
        return delays

    def findings(self, name: str) -> tuple[Finding, ...]:
        held = f"requests that met no queue waited {self.known[name]:,.0f} ms"
        if name in self.uneven:
            reason = (
                f"{held} or so, some far longer than others: {_CAUSE}, so the log does not show "
                "when they joined the queue"
            )
            return (Finding("inspect_delay", reason, FIGURES),)
        reason = f"{held}: {_CAUSE}, so that time is left out of the waits here"
        return (Finding("inspect_delay", reason),)

    def _judge(self, name: str, wait: Floats, unqueued: Bools, queued: Bools) -> int:
        """The first row to which a verdict applies."""
        waits = self.waits.pop(name, [])
        rows = np.flatnonzero(unqueued)[: _JUDGED - len(waits)]
        waits += wait[rows].tolist()
        stop = int(rows[-1]) + 1 if len(waits) == _JUDGED else len(wait)
        if name not in self.counting and queued[:stop].any():
            self.counting.append(name)
        if min(waits, default=np.inf) < _NO_WAIT:
            self.known[name] = 0
        elif len(waits) == _JUDGED:
            low, middle, high = np.quantile(waits, (0.1, 0.5, 0.7)).tolist()
            even = high - low <= 2 * _NO_WAIT + middle / 20
            # Where the counters never move, these may all be true waits.
            self.known[name] = round(middle) if even or name in self.counting else 0
            self.uneven += [name] * (not even and name in self.counting)
        elif waits:
            self.waits[name] = waits
        return stop
