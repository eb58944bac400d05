"""Adds the controller's decisions to the snapshots that are served."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from bufferscope_adapters.clock import Clock
from bufferscope_adapters.outputs.snapshot import Snapshot

if TYPE_CHECKING:
    from bufferscope_adapters.control.controller import Controller


class Decider:
    def __init__(self, controller: "Controller | None", clock: Clock) -> None:
        self._controller, self._clock = controller, clock
        self._last: tuple[Snapshot, Snapshot] | None = None

    def forget(self, queues: Iterable[str]) -> None:
        if self._controller is not None:
            self._controller.forget(queues)

    def decided(self, snapshot: Snapshot, *, caught_up: bool) -> Snapshot:
        """The same object while nothing changes, since pages are rendered once for each."""
        if self._controller is None:
            return snapshot
        decisions = self._controller.step(snapshot, self._clock.now(), caught_up=caught_up)
        last = self._last
        if last is None or last[0] is not snapshot or last[1].decisions != decisions:
            last = self._last = (snapshot, replace(snapshot, decisions=dict(decisions)))
        return last[1]
