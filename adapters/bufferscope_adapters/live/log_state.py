"""What a checkpoint holds of a watcher of logs."""

import logging

from bufferscope.core.errors import InputError
from bufferscope.numerics.state import Tree, from_tree, to_tree
from bufferscope_adapters.clock import Clock
from bufferscope_adapters.formats.batch import Batch
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.live.pacing import Paced, Unplayed
from bufferscope_adapters.live.watcher import Watcher
from bufferscope_adapters.sources.source import Source

#: The reading options that change what a record means, with their flags.
_READING = {
    "format": "--format",
    "columns": "--column",
    "units": "--unit",
    "log_format": "--log-format",
    "time_zone": "--time-zone",
    "date_order": "--date-order",
    "encoding": "--encoding",
    "decimal": "--decimal",
    "loss_statuses": "--loss-statuses",
}

log = logging.getLogger("bufferscope")


class LogState:
    def __init__(self, watcher: Watcher, reading: ReadOptions, clock: Clock) -> None:
        self._watcher, self._reading, self._clock = watcher, reading, clock

    def options(self) -> dict[str, Tree]:
        options = {flag: to_tree(getattr(self._reading, name)) for name, flag in _READING.items()}
        return options | {"--shard": str(self._watcher.feed.shard)}

    def progress(self) -> object:
        return [source.moves for source in self._watcher.sources]

    def save(self) -> dict[str, Tree]:
        watcher = self._watcher
        return {
            "queues": watcher.feed.queues.save(),
            "feed": watcher.feed.save(),
            "sources": {
                source.name: {
                    "position": source.save(),
                    "unplayed": to_tree(source.unplayed) if isinstance(source, Paced) else {},
                }
                for source in watcher.sources
            },
        }

    def restore(self, tree: Tree) -> None:
        if "address" in tree:
            raise InputError(f"it was made from other sources ({tree['address']})")
        watcher = self._watcher
        watcher.feed.queues.restore(tree["queues"])
        watcher.feed.restore(tree["feed"])
        for name, source in self._matched(tree["sources"]).items():
            watcher.feed.rename(name, source.name)
            source.restore(tree["sources"][name]["position"])
            unplayed = from_tree(dict[str, Unplayed], tree["sources"][name]["unplayed"])
            if isinstance(source, Paced):
                source.unplayed = unplayed
                continue
            for queue, held in unplayed.items():
                if len(held.trace):
                    batch = Batch({queue: held.trace}, origin=held.origin)
                    watcher.feed.take(source.name, batch, self._clock.now(), fresh=False)
        watcher.snapshot = None

    def note_checkpoint(self, *, ok: bool) -> None:
        self._watcher.publisher.note_checkpoint(ok=ok)

    def _matched(self, saved: Tree) -> dict[str, Source]:
        """Each saved source with the present one of the same name, or else the same content."""
        matched = {each.name: each for each in self._watcher.sources if each.name in saved}
        for source in self._watcher.sources:
            for name in [name for name in saved if name not in matched]:
                if source not in matched.values() and source.continues(saved[name]["position"]):
                    matched[name] = source
        left = ", ".join(name for name in saved if name not in matched)
        if not matched:
            raise InputError(f"it was made from other sources ({left})")
        if left:
            log.warning("no longer reading %s; what was read stays in the estimates", left)
        return matched
