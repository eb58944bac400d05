"""What the controller needs from the thing whose limit it sets."""

from dataclasses import dataclass

from bufferscope.core.estimate import Estimate


class TargetError(Exception):
    """The limit could not be read or set. The text gives the cause and the cure."""


@dataclass(frozen=True)
class Limit:
    #: `None` if there is no limit, or if it is not known.
    capacity: float | None
    #: Changes when the target has started again and so forgotten what was set.
    run: str = ""
    #: The target holds no limit yet, so one is due even if `capacity` is the advised one.
    missing: bool = False


class Target:
    """On its own this sets nothing, and takes the limit from the log."""

    #: The fewest waiting places that it can be set to.
    fewest_places = 0

    def begin(self) -> None:
        """Called before each round of decisions."""

    def place(self, queue: str) -> str:
        """Where the queue's limit is kept. Two queues with one place cannot be told apart."""
        return queue

    def read(self, queue: str, estimate: Estimate) -> Limit:
        observed = estimate.observed
        return Limit(observed.capacity if observed.policy == estimate.policy else None)

    def write(self, queue: str, capacity: float, estimate: Estimate) -> None:
        raise TargetError("there is nothing to set")
