"""The advice as a parameter of `limit_req`."""

import math

from bufferscope.core.estimate import Estimate


def setting(_queue: str, capacity: float, estimate: Estimate) -> str | None:
    spacing = estimate.observed.mean_service
    if estimate.servers != 1:
        return None
    if estimate.rule.counts_jobs:
        burst = int(capacity) - 1
    elif spacing:
        burst = math.floor(round(capacity / spacing, 6))
    else:
        return None
    # nginx refuses to start with burst=0.
    return f"burst={burst}" if burst else "limit_req with no burst parameter"


def without_delay(queue: str, capacity: float, estimate: Estimate) -> str | None:
    """For a limit that has `nodelay`, which the estimates take to stay."""
    burst = setting(queue, capacity, estimate)
    return f"{burst} nodelay" if burst and burst.startswith("burst") else burst
