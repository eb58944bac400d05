"""Whether `limit_req` holds back the requests that its queue would: not so under `nodelay`."""

from dataclasses import dataclass

from bufferscope.core.finding import WAITS, Finding
from bufferscope.numerics.arrays import Floats
from bufferscope_adapters.systems.nginx.rate import DELAYED, REJECTED, Arrivals

#: Seconds: the limiter's clock and the log's differ by so much.
_SLACK = 0.003
_FEWEST = 3
NODELAY = Finding(
    "nodelay",
    "limit_req passes at once the requests that it admits, as under nodelay, so none waits",
    no_waits=True,
)
_PARTLY = Finding(
    "partial_delay",
    "limit_req passed some requests sooner than its rate allows, so the waits are unknown: it has "
    "delay=, or its zone has a key that is not logged (give --column key=VARIABLE), or --rate "
    "is too low",
    (WAITS,),
)


@dataclass
class Delays:
    #: Of the requests that a plain queue would have held: those that went sooner, and the rest.
    early: int = 0
    held: int = 0
    #: The requests that are logged as delayed, if the log tells.
    delayed: int | None = None

    def learn(self, arrivals: Arrivals, rate: float, longest: Floats, *, told: bool) -> None:
        """`longest` is the most that each of them can have been held, in seconds."""
        waits = arrivals.levels(rate) / rate
        due = (waits > _SLACK) & (arrivals.verdicts != REJECTED)
        early = due & (waits > longest[arrivals.order] + _SLACK)
        self.early += int(early.sum())
        self.held += int(due.sum() - early.sum())
        if told:
            self.delayed = (self.delayed or 0) + int((arrivals.verdicts == DELAYED).sum())

    @property
    def nodelay(self) -> bool:
        none_held = self.held <= self.early / 10 if self.delayed is None else not self.delayed
        return none_held and self.early >= (1 if self.delayed == 0 else _FEWEST)

    @property
    def findings(self) -> tuple[Finding, ...]:
        if self.nodelay:
            return (NODELAY,)
        return (_PARTLY,) * (self.early >= max(_FEWEST, self.held / 20))
