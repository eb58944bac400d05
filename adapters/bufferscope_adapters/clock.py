"""The time, as something that tests can replace."""

import time


class Clock:
    def now(self) -> float:
        """Seconds since 1970."""
        return time.time()

    def monotonic(self) -> float:
        """Seconds from some fixed moment, which no setting of the clock moves."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)
