"""The advice as a line of HAProxy's configuration."""

import math
import re

from bufferscope.core.estimate import Estimate


def setting(refuse: str, queue: str, capacity: float, estimate: Estimate) -> str:
    if not estimate.rule.counts_jobs:
        if capacity > 0:
            return f"timeout queue {max(math.ceil(round(capacity * 1000, 6)), 1)}ms"
        # A timeout of 0 means no timeout, so refuse whatever finds the servers busy.
        capacity = estimate.servers
    # The line will be pasted into a configuration, and the name came from a log.
    backend = queue if re.fullmatch(r"[A-Za-z0-9_.:-]+", queue) else "BACKEND"
    places = int(capacity) - estimate.servers
    if places > 0:
        return f"{refuse} if {{ queue({backend}) ge {places} }}"
    # `queue() ge 0` would refuse everything. In a backend's rule, be_conn counts the request too.
    return f"{refuse} if {{ be_conn({backend}) gt {int(capacity)} }}"
