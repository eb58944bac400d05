"""Attaches the controller to an in-process queue."""

import logging
import math
import threading
import time
from typing import Self

from bufferscope.core.errors import InputError
from bufferscope.core.estimate import Estimate
from bufferscope_adapters.control.controller import Controller
from bufferscope_adapters.control.rules import Rules, Step
from bufferscope_adapters.control.target import Target
from bufferscope_adapters.in_process.observed import ObservedQueue
from bufferscope_adapters.outputs.snapshot import Decision

log = logging.getLogger("bufferscope")


class Resizer:
    """Moves a queue's `maxsize` towards its advice, or without `apply` only logs what it would do.

    The keywords are the resizing options of `watch`, with durations in seconds. `max_step` is an
    amount of places and `max_factor` a factor. Use it in a `with` block, or `start` and `stop` it.
    """

    def __init__(
        self,
        queue: ObservedQueue,
        *,
        apply: bool = False,
        min_capacity: float = 0,
        max_capacity: float = math.inf,
        hysteresis: float = Rules.hysteresis,
        cool_down: float = Rules.cool_down,
        max_factor: float = Rules.max_step.factor,
        max_step: float = math.inf,
        stale_after: float = Rules.stale_after,
    ) -> None:
        if not isinstance(queue, ObservedQueue):
            raise InputError("a Resizer takes bufferscope's own Queue or AsyncQueue")
        settings, step = queue._journal.settings, Step(max_factor, max_step)
        rules = Rules(min_capacity, max_capacity, hysteresis, cool_down, step, stale_after)
        rules.check(settings)
        if not settings.rule.counts_jobs or settings.with_servers is not None:
            raise InputError("a Resizer sets maxsize: use policy count, and no with_servers")
        self._queue, self._interval = queue, rules.interval
        self._controller = Controller(
            _Maxsize(queue), lambda _: rules, lambda _: settings, apply=apply
        )
        self._stepping, self._stopping = threading.Lock(), threading.Event()
        self._thread: threading.Thread | None = None

    def step(self) -> Decision:
        """The latest decision, made afresh if one is due. For programs with their own timer."""
        with self._stepping:
            decisions = self._controller.step(self._queue._snapshot(), time.time())
            self._queue._journal.decisions = decisions
        return decisions[self._queue._journal.name]

    def start(self) -> Self:
        """Go on deciding in a thread of its own."""
        if self._thread is None:
            self._stopping.clear()
            self._thread = threading.Thread(target=self._run, name="bufferscope", daemon=True)
            self._thread.start()
        return self

    def stop(self) -> None:
        self._stopping.set()
        if self._thread is not None:
            self._thread.join()
        self._thread = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _run(self) -> None:
        while not self._stopping.wait(self._interval):
            try:
                self.step()
            except Exception:
                log.exception("queue %r was not resized", self._queue._journal.name)


class _Maxsize(Target):
    # A maxsize of 0 means no limit.
    fewest_places = 1

    def __init__(self, queue: ObservedQueue) -> None:
        self._queue = queue

    def write(self, queue: str, capacity: float, estimate: Estimate) -> None:
        self._queue.resize(int(capacity) - estimate.in_service)
