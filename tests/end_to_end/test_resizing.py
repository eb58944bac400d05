import contextlib
import re
import socket

import pytest

from tests.adapters.control.test_controller import advised, decide, from_flags
from tests.end_to_end.proxies import Schedule, bursty_schedule, haproxy, send, upstream
from tests.end_to_end.watching import watching

RULE = "http-request deny deny_status 503 if { queue(be),sub(proc.queue_limit) ge 0 }"


@contextlib.contextmanager
def limited(folder, variables=("proc.queue_limit",)):
    lines = "\n".join(f"set-var {name} int(2)" for name in variables)
    with upstream() as port, haproxy(folder, port, {"be": RULE}, 4, lines) as proxy:
        yield proxy


def places(proxy, variable="proc.queue_limit"):
    with socket.socket(socket.AF_UNIX) as admin:
        admin.connect(str(proxy.admin_socket))
        admin.sendall(f"get var {variable}\n".encode())
        return int(re.search(r"<(\d+)>", admin.makefile().read())[1])


def admitted_of_a_burst(proxy):
    burst = Schedule([at / 200 for at in range(16)], [0.6] * 4 + [0.001] * 12)
    return (send(burst, proxy.ports)["be"] == 200).sum()


def test_haproxy_s_limit_is_changed_with_apply_and_left_alone_without(tmp_path):
    with limited(tmp_path) as proxy:
        send(bursty_schedule(500, rate=70, mean_service=0.04, seed=1), proxy.ports)
        options = [proxy.logs["be"], "--control", f"haproxy:{proxy.admin_socket}"]
        options += ["--deadline", "2s", "--max-capacity", "10", "--cool-down", "1s"]
        options += ["--stale-after", "1h"]
        with watching(*options) as watch:
            watch.until(lambda: watch.value("controller_decisions_total", action="propose"))
            assert "propose 6 -> 9 (largest_step)" in watch.stderr()
            assert (watch.stop(), places(proxy)) == (0, 2)
        with watching(*options, "--apply") as watch:
            watch.until(lambda: watch.value("controller_current_capacity") == 10)
            assert "apply 6 -> 9 (largest_step)" in watch.stderr()
            assert watch.estimates()["queues"][0]["decision"]["cause"] == "maximum"
        assert places(proxy) == 6
        # The old limit let 6 in. On a busy machine the burst spreads out, and more than 10 fit.
        assert admitted_of_a_burst(proxy) >= 10


def controlling(folder, **flags):
    return from_flags(control=f"haproxy:{folder}/admin.sock", max_loss="50%", apply=True, **flags)


def test_a_restart_of_haproxy_is_undone_and_no_limit_of_0_is_ever_set(tmp_path):
    controller = controlling(tmp_path, hysteresis="0")
    assert decide(controller, 1, 0)[:2] == ("failed", "unreadable_limit")
    with limited(tmp_path) as proxy:
        assert (decide(controller, 1, 100), places(proxy)) == (("apply", "minimum", 2), 1)
    proxy.admin_socket.unlink()
    with limited(tmp_path) as proxy:
        assert (decide(controller, 1, 105), places(proxy)) == (("apply", "reloaded", 2), 1)


def test_a_queue_s_name_is_never_a_command_and_queues_never_share_a_variable(tmp_path):
    name = "a;set var proc.queue_limit int(77)\n"
    own = "proc.limit_a_set_var_proc_queue_limit_int_77__"
    snapshot = advised(5, queues=(name, "unknown"))
    with limited(tmp_path, ("proc.queue_limit", own)) as proxy:
        shared = controlling(tmp_path).step(snapshot, 0)
        assert {decision.cause for decision in shared.values()} == {"shared_target"}
        decisions = controlling(tmp_path, limit_variable="proc.limit_{queue}").step(snapshot, 0)
        assert (places(proxy, own), places(proxy)) == (4, 2)
        assert "set-var proc.limit_unknown" in decisions["unknown"].reason


@pytest.mark.parametrize("family", [socket.AF_UNIX, socket.AF_INET])
def test_a_socket_that_never_answers_is_a_failure_for_every_queue(tmp_path, monkeypatch, family):
    monkeypatch.setattr("bufferscope_adapters.systems.haproxy.admin_socket._TIMEOUT", 0.05)
    with socket.socket(family) as silent:
        silent.bind(str(tmp_path / "s") if family == socket.AF_UNIX else ("127.0.0.1", 0))
        silent.listen()
        name = silent.getsockname()
        where = name if family == socket.AF_UNIX else f"127.0.0.1:{name[1]}"
        flags = {"control": f"haproxy:{where}", "limit_variable": "proc.{queue}", "max_loss": "1%"}
        decisions = from_flags(**flags).step(advised(5, queues="ab"), 0)
    assert ["timed out" in decision.reason for decision in decisions.values()] == [True, True]
