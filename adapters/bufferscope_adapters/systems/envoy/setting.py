"""The advice as a threshold of a cluster's circuit breaker."""

import re

from bufferscope.core.estimate import Estimate

_ISTIO = re.compile(r"(in|out)bound\|")


def setting(queue: str, capacity: float, estimate: Estimate) -> str | None:
    if not estimate.rule.counts_jobs or capacity < estimate.servers:
        return None
    places = int(capacity) - estimate.servers
    setting = f"max_pending_requests: {max(places, 1)}"
    if _ISTIO.match(queue):
        setting += f" (in Istio, http1MaxPendingRequests: {max(places, 1)})"
    # A request is pending while its connection opens, so 0 would refuse it at an idle cluster.
    return setting if places else f"{setting}, the least that lets a connection open"


def max_requests(queue: str, capacity: float, estimate: Estimate) -> str | None:
    """Where the limit on requests in flight refused them, as over HTTP/2, and none was pending."""
    if not estimate.rule.counts_jobs:
        return None
    istio = f" (in Istio, http2MaxRequests: {int(capacity)})" if _ISTIO.match(queue) else ""
    return f"max_requests: {int(capacity)}{istio}"
