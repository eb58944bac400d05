"""The advice as lines of HAProxy's configuration."""

import math
import re

import numpy as np

from bufferscope.core.estimate import Estimate
from bufferscope.core.policy import COUNT


def setting(refuse: str, queue: str, capacity: float, estimate: Estimate) -> str:
    if estimate.rule.counts_jobs:
        return _rule(refuse, queue, capacity, estimate.servers) + _with_timeout(capacity, estimate)
    if capacity <= 0:
        # A timeout of 0 means no timeout, so refuse whatever finds the servers busy.
        return _rule(refuse, queue, estimate.servers, estimate.servers)
    counted = estimate.observed.policy == COUNT.name and estimate.observed.capacity is not None
    return _timeout(capacity) + "  # in place of the rule on the queue's length" * counted


def _rule(refuse: str, queue: str, capacity: float, servers: int) -> str:
    # The line will be pasted into a configuration, and the name came from a log.
    backend = queue.partition("@")[0]
    backend = backend if re.fullmatch(r"[A-Za-z0-9_.:-]+", backend) else "BACKEND"
    if (places := int(capacity) - servers) > 0:
        return f"{refuse} if {{ queue({backend}) ge {places} }}"
    # `queue() ge 0` would refuse everything. In a backend's rule, be_conn counts the request too.
    return f"{refuse} if {{ be_conn({backend}) gt {int(capacity)} }}"


def _with_timeout(capacity: float, estimate: Estimate) -> str:
    """The queue timeout under which the estimate holds. HAProxy always has one."""
    if timeout := estimate.advice.timeout or estimate.behaviour.timeout:
        return f"\n{_timeout(timeout)}"
    observed = estimate.observed
    if observed.policy != COUNT.name or observed.capacity is None:
        longer = observed.capacity is not None
    else:
        longer = capacity > observed.capacity
    if not longer or capacity <= estimate.servers:
        return ""
    # Requests will wait longer than any has yet, and the present timeout may be in their way.
    waits = estimate.curve["p99_wait"][estimate.curve["capacity"] == capacity]
    full = (capacity - estimate.servers + 1) * (observed.mean_service or 0) / estimate.servers
    seconds = math.ceil(3 * float(np.nanmax([full, *waits])))
    return f"  # needs timeout queue {max(seconds, 1)}s or more (by default it is timeout connect)"


def _timeout(seconds: float) -> str:
    return f"timeout queue {max(math.ceil(round(seconds * 1000, 6)), 1)}ms"
