"""An `asyncio.Queue` that estimates its own capacities."""

import asyncio
import contextlib
from collections.abc import Coroutine
from typing import Any, TypeVar

from bufferscope_adapters.formats.batch import DEFAULT_QUEUE
from bufferscope_adapters.in_process.journal import Consumer, Journal, Row
from bufferscope_adapters.in_process.observed import ObservedQueue

Item = TypeVar("Item")


class AsyncQueue(asyncio.Queue[Item], ObservedQueue):
    """An `asyncio.Queue` that feeds an observer, records refusals, and can be resized while in use.

    `name` labels its metrics. Other keywords are those of `Observer`; the window is an hour.
    """

    # asyncio has no public way to resize a queue, so these of its own attributes are used.
    _loop: asyncio.AbstractEventLoop | None
    _putters: Any
    _queue: Any
    _wakeup_next: Any

    def __init__(self, maxsize: int = 0, *, name: str = DEFAULT_QUEUE, **options: Any) -> None:
        super().__init__(maxsize)
        self._maxsize = maxsize
        self._journal = Journal(name, options)
        #: By the task that is inside `put` or `get`, which end by calling their `_nowait` forms.
        self._blocked: dict[object, Row] = {}
        self._asking: dict[object, Consumer] = {}

    async def put(self, item: Item) -> None:
        if not self.full():
            return self.put_nowait(item)
        task = _running()
        self._blocked[task] = self._journal.blocked(self._maxsize)
        try:
            await super().put(item)
        finally:
            if row := self._blocked.pop(task, None):
                self._journal.gave_up(row, self._maxsize)

    def put_nowait(self, item: Item) -> None:
        try:
            asyncio.Queue.put_nowait(self, item)
        except asyncio.QueueFull:
            self._journal.refused(self._maxsize)
            raise
        row = self._blocked.pop(_running(), None) if self._blocked else None
        self._journal.entered(self._maxsize, row)

    def get(self) -> Coroutine[Any, Any, Item]:  # type: ignore[override,unused-ignore]
        # Not `async`, so that the consumer is the caller and not a task that `wait_for` makes.
        return self._get_for(self._returned())

    def get_nowait(self) -> Item:
        consumer = (self._asking and self._asking.get(_running())) or self._returned()
        return self._take(consumer)

    def task_done(self) -> None:
        self._journal.done(_running())
        super().task_done()

    async def _get_for(self, consumer: Consumer) -> Item:
        if self._queue:
            return self._take(consumer)
        task = _running()
        self._asking[task] = consumer
        try:
            return await super().get()
        finally:
            del self._asking[task]

    def _take(self, consumer: Consumer) -> Item:
        item: Item = asyncio.Queue.get_nowait(self)
        self._journal.taken(consumer, len(self._queue))
        return item

    def _returned(self) -> Consumer:
        task = _running()
        consumer = self._journal.consumers.get(task) or self._journal.joined(
            task, task.done if task else lambda: False
        )
        self._journal.returned(consumer)
        return consumer

    def _resize(self, maxsize: int) -> None:
        self._maxsize = maxsize
        # Only a queue that somebody has waited on has a loop, and that may have closed since.
        if self._loop is not None:
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._wake_producers)

    def _wake_producers(self) -> None:
        room = self._maxsize - self.qsize() if self._maxsize > 0 else len(self._putters)
        for _ in range(min(room, len(self._putters))):
            self._wakeup_next(self._putters)


def _running() -> "asyncio.Task[Any] | None":
    try:
        return asyncio.current_task()
    except RuntimeError:
        return None
