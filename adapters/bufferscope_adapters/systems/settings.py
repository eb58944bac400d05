"""The advice, written as the setting that the server's own configuration takes."""

from collections.abc import Callable
from functools import partial

from bufferscope.core.estimate import Estimate
from bufferscope_adapters.systems.envoy import setting as envoy
from bufferscope_adapters.systems.haproxy import setting as haproxy
from bufferscope_adapters.systems.nginx import setting as nginx

_WRITERS: dict[str, Callable[[str, float, Estimate], str | None]] = {
    "haproxy": partial(haproxy.setting, "http-request deny deny_status 503"),
    "haproxy-tcp": partial(haproxy.setting, "tcp-request content reject"),
    "nginx": nginx.setting,
    "envoy": envoy.setting,
}


def proxy_setting(format: str, queue: str, estimate: Estimate) -> str | None:
    """The setting for the advised capacity, or `None` if there is no advice or no such setting."""
    capacity = estimate.advice.capacity
    if estimate.advice.verdict != "ok" or capacity is None or format not in _WRITERS:
        return None
    if estimate.rule.limits_work:
        return None
    return _WRITERS[format](queue, capacity, estimate)
