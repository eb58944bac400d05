"""Saves all of a watcher's state at one moment, and carries on from it."""

import logging
import math

from bufferscope.core.errors import InputError
from bufferscope.numerics.state import Tree, from_tree, to_tree
from bufferscope_adapters.clock import Clock
from bufferscope_adapters.formats.batch import Batch
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.live.checkpoint import StateFolder
from bufferscope_adapters.live.pacing import Paced, Unplayed
from bufferscope_adapters.live.watcher import Watcher
from bufferscope_adapters.sources.source import Source

#: Seconds from one checkpoint's start to the next's: as a rule, and at most.
INTERVAL, PROMISED = 5.0, 10.0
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


class Saver:
    def __init__(
        self, folder: StateFolder, watcher: Watcher, reading: ReadOptions, clock: Clock
    ) -> None:
        self._folder = folder
        self._watcher = watcher
        self._clock = clock
        self._options = {flag: to_tree(getattr(reading, name)) for name, flag in _READING.items()}
        self._options["--shard"] = str(watcher.feed.shard)
        self._due = -math.inf
        self._saved: object = None
        self._failing = self._slow = False

    def restore(self) -> None:
        """Carry on from the folder's checkpoint if it has one, or raise `InputError`."""
        tree = self._folder.load()
        if tree is None:
            return
        try:
            self._restore(tree)
        except InputError as error:
            raise self._folder.refusal(str(error)) from None
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            cause = f"it holds state that this version does not know ({error!r})"
            raise self._folder.refusal(cause) from None
        self._watcher.snapshot = None
        log.info("carrying on from %s", self._folder.path)

    def save_if_due(self) -> None:
        if self._clock.monotonic() >= self._due and self._progress() != self._saved:
            self.save()

    def save(self) -> bool:
        """Whether it could. If not, the last checkpoint stands and the user has been told."""
        began, progress = self._clock.monotonic(), self._progress()
        try:
            self._folder.save(self._tree())
        except OSError as error:
            if not self._failing:
                log.error(
                    "cannot write %s (%s); estimates go on, and saving is tried again",
                    self._folder.path,
                    error.strerror,
                )
            self._failing = True
        else:
            if self._failing:
                log.info("wrote %s again", self._folder.path)
            self._failing, self._saved = False, progress
        self._watcher.publisher.note_checkpoint(ok=not self._failing)
        cost = self._clock.monotonic() - began
        # A large checkpoint comes as seldom as the promise allows, and reading keeps at least half
        # of the time even if that breaks it.
        longest = 0.9 * PROMISED
        self._due = began + max(INTERVAL, min(10 * cost, longest), 2 * cost)
        if 2 * cost > PROMISED and not self._slow:
            log.warning("a checkpoint took %.0f s; use a faster disk, or --shard", cost)
            self._slow = True
        return not self._failing

    def _progress(self) -> object:
        controller = self._watcher.controller
        moves = [source.moves for source in self._watcher.sources]
        return moves, controller and repr(controller.save())

    def _tree(self) -> Tree:
        watcher = self._watcher
        return {
            "options": self._options,
            "queues": watcher.feed.queues.save(),
            "feed": watcher.feed.save(),
            "controller": watcher.controller and watcher.controller.save(),
            "sources": {
                source.name: {
                    "position": source.save(),
                    "unplayed": to_tree(source.unplayed) if isinstance(source, Paced) else {},
                }
                for source in watcher.sources
            },
        }

    def _restore(self, tree: Tree) -> None:
        watcher = self._watcher
        for flag, saved in tree["options"].items():
            if saved != self._options[flag]:
                was, now = (str(value or "unset")[:60] for value in (saved, self._options[flag]))
                raise InputError(f"it was saved with {flag} {was}, not {now}")
        watcher.feed.queues.restore(tree["queues"])
        watcher.feed.restore(tree["feed"])
        if watcher.controller is not None and tree["controller"] is not None:
            watcher.controller.restore(tree["controller"])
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
