"""A `queue.Queue` that estimates its own capacities."""

import queue
import threading
from typing import Any, TypeVar

from bufferscope_adapters.formats.batch import DEFAULT_QUEUE
from bufferscope_adapters.in_process.journal import Journal
from bufferscope_adapters.in_process.observed import ObservedQueue

Item = TypeVar("Item")


class Queue(queue.Queue[Item], ObservedQueue):
    """A `queue.Queue` that feeds an observer, records refusals, and can be resized while in use.

    `name` labels its metrics. Other keywords are those of `Observer`; the window is an hour.

    >>> jobs = Queue(maxsize=2)
    >>> jobs.put("a")
    >>> jobs.get()
    'a'
    >>> jobs.task_done()
    >>> jobs.estimate().observed.jobs
    1
    """

    #: Python 3.13 sets this on each queue.
    is_shutdown = False

    def __init__(self, maxsize: int = 0, *, name: str = DEFAULT_QUEUE, **options: Any) -> None:
        super().__init__(maxsize)
        self._journal = Journal(name, options)
        self._local = threading.local()
        # A `notify` that finds nobody waiting costs as much as noting the job does.
        self._getters = self.not_empty._waiters  # type: ignore[attr-defined]
        self._putters = self.not_full._waiters  # type: ignore[attr-defined]

    def put(self, item: Item, block: bool = True, timeout: float | None = None) -> None:
        with self.mutex:
            row = None
            if self.maxsize > 0 and block and timeout is not None and timeout < 0:
                raise ValueError("'timeout' must be a non-negative number")
            if 0 < self.maxsize <= len(self.queue) and not self.is_shutdown:
                if not block:
                    self._journal.refused(self.maxsize)
                    raise queue.Full
                row = self._journal.blocked(self.maxsize)
                try:
                    if not self.not_full.wait_for(self._has_room, timeout):
                        raise queue.Full
                except BaseException:
                    self._journal.gave_up(row, self.maxsize)
                    raise
            if not self.is_shutdown:
                self._put(item)
                self._journal.entered(self.maxsize, row)
                self.unfinished_tasks += 1
                if self._getters:
                    self.not_empty.notify()
                return
            if row is not None:
                self._journal.gave_up(row, self.maxsize)
        super().put(item)  # Raises ShutDown.

    def get(self, block: bool = True, timeout: float | None = None) -> Item:
        try:
            consumer = self._local.consumer
        except AttributeError:
            thread = threading.current_thread()
            consumer = self._journal.joined(thread, lambda: not thread.is_alive())
            self._local.consumer = consumer
        self._journal.returned(consumer)
        with self.mutex:
            if self.queue and (timeout is None or timeout >= 0):
                item = self._get()
                if self._putters:
                    self.not_full.notify()
                return item
        return super().get(block, timeout)

    def task_done(self) -> None:
        self._journal.done(threading.current_thread())
        super().task_done()

    def _get(self) -> Item:
        item: Item = self.queue.popleft()
        self._journal.taken(getattr(self._local, "consumer", None), len(self.queue))
        return item

    def _has_room(self) -> bool:
        return self.is_shutdown or not 0 < self.maxsize <= self._qsize()

    def _resize(self, maxsize: int) -> None:
        with self.mutex:
            self.maxsize = maxsize
            self.not_full.notify_all()
