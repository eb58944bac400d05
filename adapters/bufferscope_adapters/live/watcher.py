"""The loop of `watch`: read, put in order, learn, publish, decide."""

import logging
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bufferscope.core.errors import InputError
from bufferscope_adapters.clock import Clock
from bufferscope_adapters.live.deciding import Decider
from bufferscope_adapters.live.feed import Feed
from bufferscope_adapters.live.memory import release_unused
from bufferscope_adapters.live.pacing import Pace, Paced
from bufferscope_adapters.live.publisher import Publisher
from bufferscope_adapters.outputs.snapshot import Snapshot
from bufferscope_adapters.sources.source import LINES_TO_REFUSE, Source

if TYPE_CHECKING:
    from bufferscope_adapters.control.controller import Controller

#: Seconds: between two looks at the sources, at least and at most; of silence that is "quiet".
POLL, _LONGEST_POLL, _QUIET = 0.1, 0.5, 0.3
#: After a restart nothing is published until the sources are caught up with, or for this many
#: seconds: the checkpoint's counters are lower than those that were last scraped.
_CATCHING_UP = 10.0
#: Records that were written within this many seconds tell the time on their writer's clock.
_FRESH = 2.0
#: The skipped records from which a file that also has sound ones can be mostly unreadable.
_JUDGED_ON = 100

log = logging.getLogger("bufferscope")


class Watcher:
    def __init__(
        self,
        sources: Sequence[Source],
        feed: Feed,
        clock: Clock,
        *,
        speed: float | None = None,
        controller: "Controller | None" = None,
    ) -> None:
        self._pace = None if speed is None else Pace(speed, clock)
        self.sources = [Paced(each, self._pace) if self._pace else each for each in sources]
        self.feed = feed
        self.publisher = Publisher(feed, clock)
        self.controller = controller
        self._clock = clock
        self._heard = self._began = clock.monotonic()
        self._decider = Decider(controller, clock)
        self._said_ended = self._had_backlog = False
        #: `None` while catching up after a restart.
        self.snapshot: Snapshot | None = Snapshot()

    @property
    def behind(self) -> bool:
        return any(source.behind for source in self.sources)

    def step(self) -> float:
        """One round. Gives the seconds to rest before the next."""
        began = self._clock.monotonic()
        self.read()
        now = self._clock.monotonic()
        self._check_input()
        quiet = not self.behind and now - self._heard >= _QUIET
        if self.snapshot is not None:
            self.publisher.refresh(quiet=quiet, behind=self.behind)
        elif not self.behind or now - self._began >= _CATCHING_UP:
            self.publisher.refresh_all()
        else:
            return 0.0
        self.snapshot = self._decider.decided(self.publisher.snapshot, caught_up=not self.behind)
        self._had_backlog |= self.behind
        if self.behind or (quiet and self.feed.changed):
            return 0.0
        if self._had_backlog and not self.feed.changed:
            release_unused()
            self._had_backlog = False
        # A read costs most for each queue that it touches, so with many queues fewer are better.
        return min(max(POLL, 2 * (now - began)), _LONGEST_POLL)

    def read(self) -> None:
        """Read every source that keeps up, and of the others the one that is furthest back."""
        feed = self.feed

        def reached(source: Source) -> float:
            return feed.reached.get(source.name, -math.inf)

        if self._pace is not None:
            self._pace.advance()
        laggard = min((each for each in self.sources if each.behind), key=reached, default=None)
        for source in [each for each in self.sources if each is laggard or not each.behind]:
            was_behind, batches, now = source.behind, source.read(), self._clock.now()
            written = min(source.written, now)
            fresh = not (was_behind or source.behind or self._pace) and now - written <= _FRESH
            for batch in batches:
                feed.take(source.name, batch, written, fresh=fresh)
                self._heard = self._clock.monotonic()
            feed.show(source.name, source.unfinished, written)
        feed.slowest = min(
            (reached(each) for each in self.sources if each.behind), default=math.inf
        )
        feed.release()
        self.publisher.forget(feed.just_forgotten)
        self._decider.forget(feed.just_forgotten)
        feed.just_forgotten.clear()

    def _check_input(self) -> None:
        feed, queues = self.feed, self.feed.queues
        ended = all(source.ended for source in self.sources)
        others = feed.pending + feed.elsewhere
        names = ", ".join(source.name for source in self.sources[:3])
        # Files may never end, so they are judged on fewer records once they have been read.
        enough = _JUDGED_ON if queues.records + others else LINES_TO_REFUSE
        on_disk = all(source.written < math.inf for source in self.sources)
        read = on_disk and not self.behind and queues.skipped.total() >= enough
        if queues.mostly_unreadable(ended=ended or read, pending=others):
            reason, count = queues.skipped.most_common(1)[0]
            raise InputError(
                f"{names}: most of the input is unreadable ({count:,} skipped as {reason}); "
                "check --format and --column against the lines above"
            )
        if ended and not self._said_ended:
            if not queues.records + others:
                raise InputError(f"{names} ended with no records; give a source that has some")
            log.info("the input has ended; serving its estimates until stopped")
            self._said_ended = True
