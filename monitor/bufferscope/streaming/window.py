"""The tallies of recent trace time, in panes that are dropped whole."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bufferscope.numerics.arrays import Floats
from bufferscope.numerics.state import replaced
from bufferscope.numerics.tally import Tally

#: A window holds this many whole panes and the one being filled, so up to an eighth too much.
PANES = 8


@dataclass(frozen=True)
class Window:
    #: Seconds of trace time; `None` keeps everything in one pane.
    length: float | None
    #: Each pane's number, and its tally, oldest first.
    numbers: list[float] = field(default_factory=list)
    panes: list[Tally] = field(default_factory=list)
    #: Holds the counters of the whole trace.
    lifetime: Tally = field(default_factory=Tally)

    def number_at(self, times: Floats) -> Floats:
        assert self.length is not None
        return np.floor(times / (self.length / PANES))

    def added(self, tally: Tally, number: float, *, forgets: bool = False) -> "Window":
        """With the next stretch, which lies in pane `number`."""
        kept = Window(self.length) if forgets or tally.restarts else self.moved_to(number)
        numbers, panes = kept.numbers, kept.panes
        pane = Tally(tally.blocks, tally.sums, tally.histograms, tally.least, parts=tally.parts)
        if numbers[-1:] == [number]:
            numbers, panes, pane = numbers[:-1], panes[:-1], panes[-1].unpacked() + pane
        lifetime = self.lifetime + Tally(counters=tally.counters)
        return Window(self.length, [*numbers, number], [*panes, pane], lifetime)

    def moved_to(self, number: float) -> "Window":
        """Without the panes that are too old beside this one."""
        gone = bisect_left(self.numbers, number - PANES)
        return Window(self.length, self.numbers[gone:], self.panes[gone:], self.lifetime)

    def packed(self) -> "Window":
        return replaced(self, panes=[pane.packed() for pane in self.panes])

    def summed_before(self, number: float, add_up: Callable[[list[Tally]], Tally]) -> "Window":
        """With the panes before this one as one. It has the same total until it is moved on."""
        closed = bisect_left(self.numbers, number)
        if closed < 2:
            return self
        panes = [add_up(self.panes[:closed]), *self.panes[closed:]]
        return Window(self.length, self.numbers[closed - 1 :], panes, self.lifetime)

    def total(self) -> Tally:
        return sum_of(self.panes) | self.lifetime


def sum_of(panes: Sequence[Tally]) -> Tally:
    return sum((pane.unpacked() for pane in panes[1:]), panes[0].unpacked())
