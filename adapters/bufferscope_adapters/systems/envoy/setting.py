"""The advice as a threshold of a cluster's circuit breaker."""

import re

from bufferscope.core.estimate import Estimate


def setting(queue: str, capacity: float, estimate: Estimate) -> str | None:
    if not estimate.rule.counts_jobs or capacity < estimate.servers:
        return None
    places = int(capacity) - estimate.servers
    setting = f"max_pending_requests: {max(places, 1)}"
    if re.match(r"(in|out)bound\|", queue):
        setting += f" (in Istio, http1MaxPendingRequests: {max(places, 1)})"
    # A request is pending while its connection opens, so 0 would refuse it at an idle cluster.
    return setting if places else f"{setting}, the least that lets a connection open"
