from dataclasses import replace

import numpy as np
import pytest

from bufferscope.core.behaviour import Behaviour
from bufferscope.core.estimate import Advice, Estimate, Observed
from bufferscope_adapters.systems.settings import proxy_setting

DENY = "http-request deny deny_status 503"


def advised(policy, servers, capacity, verdict="ok"):
    observed = Observed(mean_service=0.01)
    return Estimate(policy, servers, {}, observed, advice=Advice(verdict, capacity))


@pytest.mark.parametrize(
    ("format", "estimate", "setting"),
    [
        ("haproxy", advised("count", 4, 9), f"{DENY} if {{ queue(be) ge 5 }}"),
        ("haproxy", advised("count", 4, 4), f"{DENY} if {{ be_conn(be) gt 4 }}"),
        ("haproxy", advised("wait", 4, 0.1), "timeout queue 100ms"),
        ("haproxy-tcp", advised("count", 4, 9), "tcp-request content reject if { queue(be) ge 5 }"),
        ("nginx", advised("count", 1, 21), "burst=20"),
        ("nginx", advised("wait", 1, 0.205), "burst=20"),
        ("nginx", advised("count", 1, 1), "limit_req with no burst parameter"),
        ("envoy", advised("count", 4, 9), "max_pending_requests: 5"),
        ("csv", advised("count", 4, 9), None),
        ("haproxy", advised("fit", 1, 9), None),
        ("haproxy", advised("count", 4, 9, "not_enough_data"), None),
    ],
)
def test_the_advice_in_the_servers_own_words(format, estimate, setting):
    assert proxy_setting(format, "be", estimate) == setting


def test_a_name_from_a_log_cannot_add_to_the_rule():
    assert "queue(BACKEND)" in proxy_setting("haproxy", "x) } || { y", advised("count", 4, 9))


def test_a_timeout_that_is_in_force_is_part_of_haproxys_setting():
    estimate = replace(advised("count", 4, 9), behaviour=Behaviour(4, timeout=0.2))
    assert proxy_setting("haproxy", "be", estimate).splitlines()[1] == "timeout queue 200ms"


def test_where_only_a_longer_timeout_helps_the_setting_has_that():
    advice = Advice("no_capacity_fits", timeout=0.75, capacity_with_timeout=30)
    setting = proxy_setting("haproxy", "be", replace(advised("count", 4, 9), advice=advice))
    assert setting == f"{DENY} if {{ queue(be) ge 26 }}\ntimeout queue 750ms"


def test_a_longer_queue_names_the_timeout_that_it_needs():
    observed = Observed(capacity=9, policy="count", mean_service=0.5)
    curve = {"capacity": np.array([24.0]), "p99_wait": np.array([4.0])}
    setting = proxy_setting(
        "haproxy", "be", Estimate("count", 4, curve, observed, advice=Advice("ok", 24))
    )
    assert "timeout queue 12s or more (by default it is timeout connect)" in setting
