"""A limit on the jobs that are waiting or in service."""

from typing import TYPE_CHECKING

from bufferscope.core.errors import whole
from bufferscope.core.policy.base import Policy
from bufferscope.core.wording import counted

if TYPE_CHECKING:
    from bufferscope.core.grid import Grid

MAX_JOBS_PRESENT = 1_100_000


class _Count(Policy):
    def unit(self, *, sized: bool = False) -> str:
        return "jobs"

    def checked(self, capacity: object) -> float:
        return float(whole("a capacity under policy count", capacity, 1, MAX_JOBS_PRESENT))

    def grid(self, servers: int, job: float, unit: str, asked: tuple[float, ...] | None) -> "Grid":
        from bufferscope.core.grid import count_grid

        return count_grid(servers, asked)

    def named(self, capacity: float, unit: str = "jobs", servers: int = 1) -> str:
        return f"capacity {capacity:,.0f} ({counted(max(capacity - servers, 0), 'waiting place')})"


COUNT = _Count(
    "count", "a capacity is jobs waiting or in service", "count", counts_jobs=True, noun="capacity"
)
