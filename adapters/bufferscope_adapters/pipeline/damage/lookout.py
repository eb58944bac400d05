"""Names damage in a live source, which cannot be read again to repair it."""

import math
from collections.abc import Callable
from dataclasses import replace

from bufferscope.core.finding import FIGURES, Finding
from bufferscope_adapters.formats.batch import Batch
from bufferscope_adapters.formats.messages import shown, warn_once
from bufferscope_adapters.pipeline.damage.duplicates import Duplicates
from bufferscope_adapters.pipeline.damage.missing_lines import lines_dropped_in, missing_lines
from bufferscope_adapters.pipeline.damage.outlying_lengths import Lengths
from bufferscope_adapters.pipeline.record_order import in_order
from bufferscope_adapters.pipeline.times import stays

#: Queues that are no longer estimated are dropped each time that their number has doubled.
_FEWEST_KEPT = 100
#: Lines that were dropped count for about this many records.
_REMEMBERED = 50_000
_DOUBLED = Finding(
    "duplicates",
    "every record comes more than once, as when two syslog rules write one file; stop one of "
    "them, or give --as-written if they are different jobs",
    FIGURES,
)


class Lookout:
    def __init__(self) -> None:
        self._queues: dict[str, tuple[Duplicates, Lengths]] = {}
        self._kept = _FEWEST_KEPT
        self._records = self._dropped = 0.0

    def checked(self, batch: Batch, is_held: Callable[[str], bool]) -> Batch:
        """With findings in the origins of the queues that show damage now."""
        if len(self._queues) > 2 * self._kept:
            self._queues = {queue: each for queue, each in self._queues.items() if is_held(queue)}
            self._kept = max(len(self._queues), _FEWEST_KEPT)
        records = sum(map(len, batch.traces.values()))
        fading = math.exp(-records / _REMEMBERED)
        self._dropped = self._dropped * fading + lines_dropped_in(batch.skipped)
        self._records = self._records * fading + records
        origins, missing = {}, missing_lines(self._dropped, self._records)
        for queue, trace in batch.traces.items():
            if trace.kind != "jobs":
                continue
            if queue not in self._queues:
                self._queues[queue] = Duplicates(), Lengths()
            duplicates, lengths = self._queues[queue]
            duplicates.look(in_order(trace, by_content=False))
            if batch.place is not None and len(batch.lines.get(queue, ())) == len(trace):
                lengths.learn(trace, stays(trace), batch.lines[queue], batch.place)
            if findings := (*[_DOUBLED] * duplicates.goes_on, *lengths.findings()):
                warn_once(f"queue {shown(queue)}: {findings[0].reason}")
            if findings := findings + missing:
                origin = batch.origin_of(queue)
                origins[queue] = replace(origin, findings=findings + origin.findings)
        return replace(batch, other_origins=batch.other_origins | origins) if origins else batch
