"""Finds the queue of a refused request whose line names only the way by which it came."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bufferscope.numerics.arrays import Bools, Ints
from bufferscope_adapters.formats.batch import DEFAULT_QUEUE
from bufferscope_adapters.formats.messages import shown
from bufferscope_adapters.formats.records import MAX_NAME, Records
from bufferscope_adapters.formats.text.cells import Cells

_MOST_ROUTES = 10_000


Naming = Callable[[str], str]


def plain_name(text: str) -> str:
    return DEFAULT_QUEUE if text in ("", "-") else text


def pairs_of(ways: Cells, queues: Cells, name: Naming) -> tuple[Ints, list[tuple[str, str]]]:
    """Each row's way and queue, as an index into a list of such pairs."""
    (way_codes, way_texts), (codes, texts) = ways.distinct(), queues.distinct()
    both = np.arange(len(texts))
    if len(way_texts) > 1:
        both, codes = np.unique(way_codes * len(texts) + codes, return_inverse=True)
    return codes, [
        (way_texts[code // len(texts)], name(texts[code % len(texts)])) for code in both.tolist()
    ]


@dataclass
class Routes:
    #: By frontend or host name: the queue that its requests have met, or `None` if several.
    queues: dict[str, str | None] = field(default_factory=dict)

    def learn(self, way: str, queue: str) -> None:
        if way in self.queues or (len(self.queues) < _MOST_ROUTES and len(way + queue) <= MAX_NAME):
            self.queues[way] = queue if self.queues.get(way, queue) == queue else None

    def learn_ahead(self, ways: Cells, queues: Cells, name: Naming) -> None:
        """From the first lines: a refusal may be written before any request that was served."""
        for way, queue in pairs_of(ways, queues, name)[1]:
            if queue != DEFAULT_QUEUE:
                self.learn(way, queue)

    def place_losses(
        self, records: Records, ways: Cells, queues: Cells, lost: Bools, name: Naming, cure: str
    ) -> None:
        """Name each row's queue. A loss that names none goes by its way, or is skipped."""
        codes, pairs = pairs_of(ways, queues, name)
        records.skip(
            self.follow(records, codes, pairs, lost & queues.absent()),
            "unknown_queue",
            lambda row: (
                f"a lost request names no queue, and {shown(ways.text(row))} has several; {cure}"
            ),
        )

    def follow(
        self, records: Records, codes: Ints, pairs: Sequence[tuple[str, str]], unplaced: Bools
    ) -> Bools:
        """Name each row's queue from its pair of way and queue, or by its way alone if `unplaced`.

        Returns the rows that could belong to several. Only earlier rows are consulted, so that
        the answer is the same wherever the block ends.
        """
        records.codes, records.names = codes, [queue for _, queue in pairs]
        if not unplaced.any() and all(
            self.queues.get(way, "") in (None, queue) for way, queue in pairs
        ):
            return unplaced
        rows = np.flatnonzero(records.sound & ~unplaced)
        firsts = np.full(len(pairs), len(codes))
        firsts[codes[rows[::-1]]] = rows[::-1]
        waiting = np.flatnonzero(records.sound & unplaced)
        doubtful, done = np.zeros(len(codes), bool), 0
        for code in [*np.argsort(firsts)[: np.count_nonzero(firsts < len(codes))].tolist(), None]:
            reached = len(waiting) if code is None else int(np.searchsorted(waiting, firsts[code]))
            if reached > done:
                self._place(records, waiting[done:reached], pairs, doubtful)
            done = reached
            if code is not None:
                self.learn(*pairs[code])
        return doubtful

    def _place(
        self, records: Records, rows: Ints, pairs: Sequence[tuple[str, str]], doubtful: Bools
    ) -> None:
        assert records.codes is not None
        codes, places = np.unique(records.codes[rows], return_inverse=True)
        queues = [self.queues.get(*pairs[code]) for code in codes.tolist()]
        doubtful[rows] = np.array([queue is None for queue in queues])[places]
        records.codes[rows] = len(records.names) + places
        records.names += [queue or "" for queue in queues]
