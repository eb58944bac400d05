"""The tallies of recent trace time, in panes that are dropped whole."""

from dataclasses import dataclass, field

from bufferscope.numerics.tally import Tally

#: A window holds this many whole panes and the one being filled, so up to an eighth too much.
PANES = 8


@dataclass
class Window:
    #: Seconds of trace time; `None` keeps everything in one pane.
    length: float | None
    #: Each pane's number, and its tally, oldest first.
    numbers: list[float] = field(default_factory=list)
    panes: list[Tally] = field(default_factory=list)
    #: Holds the counters of the whole trace.
    lifetime: Tally = field(default_factory=Tally)
    _closed: Tally | None = field(default=None, init=False)

    def add(self, tally: Tally, number: float) -> None:
        """Add the next stretch, which lies in pane `number`."""
        self.lifetime += Tally(counters=tally.counters)
        if tally.restarts:
            self.forget()
        tally = Tally(tally.blocks, tally.sums, tally.histograms, tally.least, parts=tally.parts)
        if self.numbers and self.numbers[-1] == number:
            self.panes = [*self.panes[:-1], (self.panes[-1] + tally)]
            return
        kept = [index for index, old in enumerate(self.numbers) if old >= number - PANES]
        if kept:
            self.panes = [*self.panes[:-1], self.panes[-1].packed()]
        self.panes = [*(self.panes[index] for index in kept), tally]
        self.numbers = [*(self.numbers[index] for index in kept), number]
        self._closed = None

    def forget(self) -> None:
        self.numbers, self.panes, self._closed = [], [], None

    def total(self) -> Tally:
        return self._before_last() + self.panes[-1] | self.lifetime

    def fork(self) -> "Window":
        """A copy to add to. Tallies are never changed in place, so it shares them."""
        fork = Window(self.length, self.numbers, self.panes, self.lifetime)
        fork._closed = self._before_last()
        return fork

    def _before_last(self) -> Tally:
        if self._closed is None:
            self._closed = sum(self.panes[:-1], Tally()).packed()
        return self._closed
