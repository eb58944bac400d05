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
    "nginx-nodelay": nginx.without_delay,
    "envoy": envoy.setting,
    "envoy-requests": envoy.max_requests,
}


def proxy_setting(format: str, queue: str, estimate: Estimate) -> str | None:
    """The setting for the advised capacity, or `None` if there is no advice or no such setting."""
    advice = estimate.advice
    if format not in _WRITERS or estimate.rule.limits_work:
        return None
    if advice.verdict == "ok" and advice.capacity is not None:
        return _WRITERS[format](queue, advice.capacity, estimate)
    if format.startswith("haproxy") and advice.timeout and advice.capacity_with_timeout:
        return _WRITERS[format](queue, advice.capacity_with_timeout, estimate)
    return None
