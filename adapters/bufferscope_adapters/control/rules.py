"""How far and how often a limit may move. Imports nothing heavy."""

import math
from dataclasses import dataclass
from numbers import Real

from bufferscope.core.errors import InputError
from bufferscope.core.settings import Settings

#: The seconds between two decisions on a queue follow its cool-down, within these.
_INTERVALS = (0.5, 5.0)


@dataclass(frozen=True)
class Step:
    """The largest single change: by `factor` times the room, or by `amount` of it."""

    factor: float = math.inf
    amount: float = math.inf

    def around(self, room: float) -> tuple[float, float]:
        """
        >>> Step(factor=2).around(10), Step(amount=3).around(10)
        ((5.0, 20), (7, 13))
        """
        grown = room * self.factor if room else math.inf
        return max(room / self.factor, room - self.amount), min(grown, room + self.amount)


@dataclass(frozen=True)
class Rules:
    min_capacity: float = 0.0
    max_capacity: float = math.inf
    #: A smaller change than this share is not made, unless the present limit misses a target.
    hysteresis: float = 0.1
    cool_down: float = 15.0
    max_step: Step = Step(factor=2)
    stale_after: float = 60.0

    def __post_init__(self) -> None:
        for name in ("min_capacity", "max_capacity", "hysteresis", "cool_down", "stale_after"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not float(value) >= 0:
                said = name.replace("_", " ")
                raise InputError(f"{said} must be a number of 0 or more, not {value!r}")
        if not self.min_capacity <= self.max_capacity or self.min_capacity == math.inf:
            raise InputError(
                f"min capacity {self.min_capacity:g} leaves no room up to max capacity "
                f"{self.max_capacity:g}; lower it"
            )
        if self.hysteresis >= 1:
            raise InputError(f"hysteresis is a share below 1, not {self.hysteresis:g}: 10% is 0.1")
        if not (self.max_step.factor > 1 and self.max_step.amount > 0):
            raise InputError("max step must be a factor above 1, such as 2x, or an amount above 0")
        if not self.stale_after:
            raise InputError("stale after must be above 0, or all input is stale")

    @property
    def interval(self) -> float:
        return min(max(self.cool_down, _INTERVALS[0]), _INTERVALS[1])

    def check(self, settings: Settings) -> None:
        """Raise `InputError` unless these rules can steer a queue with those settings."""
        if not has_target(settings):
            raise InputError("resizing needs a target: give --max-loss, --max-wait or --deadline")
        given = {
            "min capacity": self.min_capacity,
            "max capacity": self.max_capacity,
            "max step": self.max_step.amount,
        }
        for name, value in given.items():
            if settings.rule.counts_jobs and math.isfinite(value) and value % 1:
                raise InputError(f"{name} is a whole number of jobs under count, not {value:g}")

    def bounded(self, capacity: float) -> float:
        return min(max(capacity, self.min_capacity), self.max_capacity)

    def near(self, current: float, goal: float, servers: int | None, *, back: bool = False) -> bool:
        """Whether they are within the hysteresis, which is doubled for a move `back`.

        `servers` is `None` unless jobs are counted.
        """
        # Advice that wavers between two neighbours must not make a small queue flap.
        one_place = bool(servers and self.hysteresis)
        return abs(goal - current) <= max(
            (1 + back) * self.hysteresis * (current - _no_room(servers)), one_place
        )

    def towards(self, current: float, goal: float, servers: int | None) -> float:
        """One step from `current`. The minimum and maximum come before the largest step.

        >>> Rules().towards(8, 100, servers=4), Rules().towards(8, 5, servers=4)
        (13, 6)
        """
        base = _no_room(servers)
        low, high = (base + room for room in self.max_step.around(max(current - base, 0)))
        if servers is not None:
            low = min(math.ceil(low), current - 1)
            high = max(math.floor(min(high, goal)), current + 1)
        return self.bounded(min(max(goal, low), high))


def has_target(settings: Settings) -> bool:
    return (settings.max_loss, settings.max_wait, settings.deadline) != (None, None, None)


def _no_room(servers: int | None) -> int:
    """Shares are of the waiting places plus one, so that many servers do not swamp them."""
    return 0 if servers is None else servers - 1
