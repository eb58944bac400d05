"""The queue that synthetic traffic meets."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bufferscope.core.distributions import Distribution
from bufferscope.core.errors import InputError
from bufferscope.core.policy import COUNT, WAIT, Policy
from bufferscope.core.trace import DROPPED, SERVED, TIMED_OUT, Trace
from bufferscope.numerics.arrays import Bools, Floats

Profile = Callable[[Floats], Floats]
#: A job is held until its end is known, and a queue that grows without end would fill the memory.
MOST_HELD = 2_000_000


def check_held(jobs: int) -> None:
    if jobs > MOST_HELD:
        raise InputError(
            f"the queue has grown past {MOST_HELD:,} jobs: give it a capacity, or less traffic"
        )


@dataclass(frozen=True)
class Queue:
    """First come, first served. Work is in size units, which at `rate` 1 are seconds."""

    servers: int = 1
    policy: Policy = COUNT
    capacity: float = math.inf
    #: Size units that a server does a second. With it, the log has `size` in place of `service`.
    rate: float | None = None
    #: Factors on the arrival rate and on the server's speed, as functions of the work present.
    arrival_profile: Profile | None = None
    speed_profile: Profile | None = None
    #: A server that finds no work leaves for this long, again and again until it finds some.
    vacation: Distribution | None = None

    def __post_init__(self) -> None:
        if self.servers > 1 and self.follows_work:
            raise InputError(
                "policies overflow and fit, profiles and vacations need one server, "
                f"not {self.servers}"
            )

    @property
    def follows_work(self) -> bool:
        """Whether the work present, and not only the servers' free times, must be followed."""
        extras = (self.arrival_profile, self.speed_profile, self.vacation)
        return self.policy.limits_work or any(extra is not None for extra in extras)

    def log(self, arrival: Floats, size: Floats, start: Floats, end: Floats, lost: Bools) -> Trace:
        """The jobs as a log shows them. One that was cut is dropped, yet has a start and an end."""
        sized = self.rate is not None or self.speed_profile is not None
        times_out = self.policy is WAIT and self.speed_profile is None
        outcome = np.where(lost, TIMED_OUT if times_out else DROPPED, SERVED).astype(np.int8)
        columns = {
            "arrival": arrival,
            "size" if sized else "service": size,
            "start": start,
            "end": np.where(lost, arrival + self.capacity, end) if times_out else end,
            "outcome": outcome,
        }
        return Trace("jobs", columns)
