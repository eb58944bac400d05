"""The configurations in the docs, on the real servers: no refusal may be lost or invented."""

import contextlib
import json
import re
import socket
import textwrap

import numpy as np
import pytest

from tests.end_to_end import proxies
from tests.end_to_end.proxies import Schedule, eventually, send, upstream
from tests.end_to_end.test_docs import ROOT, blocks
from tests.end_to_end.watching import watching
from tests.programs import free_port, in_process, program

PAGE = ROOT / "docs" / "proxies.md"
#: Three bursts of 150 requests at once, between quiet spells.
BURSTS = Schedule(
    np.sort(np.append(np.repeat([0.2, 0.8, 1.4], 150), np.linspace(0, 2, 30))), np.full(480, 0.03)
)


def recipe(language, having, port=8080):
    (text,) = [text for _, text in blocks(PAGE, language) if having in text]
    return text.replace("8080", str(port))


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def replayed(log, lines, *options):
    eventually(lambda: log.exists() and log.read_text().count("\n") >= lines)
    done = in_process("replay", log, *options, "--output", "json")
    result = json.loads(done.stdout or pytest.fail(done.stderr))
    assert result["input"]["skipped"] == 0
    (queue,) = result["queues"]
    return queue


def assert_counts(queue, statuses):
    refused = int((statuses != 200).sum())
    assert refused > 20
    assert (queue["observed"]["jobs"], queue["observed"]["lost"]) == (len(statuses), refused)


@contextlib.contextmanager
def haproxy(folder, logging, backend, options="option httplog"):
    port, config = free_port(), folder / "haproxy.cfg"
    config.write_text(f"""{logging}
global
    nbthread 1
    maxconn 1000
    stats socket {folder / "admin"}
defaults
    mode http
    timeout connect 60s
    timeout client 60s
    timeout server 60s
    timeout tarpit 10ms
frontend web
    bind 127.0.0.1:{port}
    log global
    {options}
    default_backend app
{backend}""")
    with (folder / "log").open("wb") as output:
        command = [program("haproxy"), "-db", "-f", config]
        with proxies._running(command, (folder / "admin").exists, stdout=output):
            yield port


TO_A_FILE = "global\n    log stdout format raw local0"
OWN = "%ci [%tr] %b %s %ST %TR %Tw %Ta %tsc %{+Q}r"
AS_JSON = (
    '{"date":"%tr","backend":"%b","server":"%s","status":%ST,"TR":%TR,"Tw":%Tw,"Ta":%Ta,'
    '"termination_state":"%tsc"}'
)


@pytest.mark.parametrize(
    ("refusal", "logs", "options"),
    [
        ("deny deny_status 503", "option httplog clf", ()),
        ("return status 503", f"log-format '{AS_JSON}'", ()),
        ("tarpit", f"log-format '{OWN}'", ("--log-format", OWN)),
    ],
)
def test_haproxy_with_each_refusal_and_format(tmp_path, refusal, logs, options):
    with upstream() as server:
        backend = recipe("haproxy", "backend", port=server).replace("deny deny_status 503", refusal)
        with haproxy(tmp_path, TO_A_FILE, backend, logs) as port:
            statuses = send(BURSTS, {"app": port})["app"]
            queue = replayed(tmp_path / "log", len(statuses), *options)
    assert_counts(queue, statuses)
    assert (queue["servers"], queue["observed"]["capacity"]) == (4, 24)


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_haproxys_syslog_loses_nothing(tmp_path, scheme):
    syslog, sidecar = free_port(), (ROOT / "deploy" / "kubernetes" / "sidecar.yaml").read_text()
    by_udp = "global\n" + re.search(r" log 127\S+ \w+", sidecar)[0]
    with upstream() as server, watching(f"{scheme}://:{syslog}") as watch:
        logging = recipe("haproxy", "ring") if scheme == "tcp" else by_udp
        logging = logging.replace("5514", str(syslog))
        with haproxy(tmp_path, logging, recipe("haproxy", "backend", port=server)) as port:
            statuses = send(BURSTS, {"app": port})["app"]
            watch.until_records(len(statuses))
        assert_counts(watch.estimates()["queues"][0], statuses)
        assert not watch.value("skipped_records_total")


@pytest.mark.parametrize("more", ["", " nodelay", " delay=3"])
def test_nginx_under_error_page(tmp_path, more):
    port, log = free_port(), tmp_path / "queue.log"
    with upstream() as server:
        text = recipe("nginx", "limit_req", port=server).replace("burst=5", f"burst=5{more}")
        text = text.replace("listen 80", f"listen 127.0.0.1:{port}")
        with proxies.nginx_with(tmp_path, text.replace("/var/log/nginx", str(tmp_path))):
            statuses = send(BURSTS, {"api": port})["api"]
            queue = replayed(log, len(statuses), "--rate", "100r/s")
    assert_counts(queue, statuses)
    codes = {each["code"] for each in queue["audit"]["findings"]} & {"nodelay", "partial_delay"}
    assert codes == {"": set(), " nodelay": {"nodelay"}, " delay=3": {"partial_delay"}}[more]


@pytest.mark.parametrize(
    ("limits", "setting"),
    [
        ("max_connections: 4, max_pending_requests: 20", "max_pending_requests"),
        ("max_connections: 500, max_requests: 4", "max_requests"),
    ],
)
def test_envoy_and_the_limit_that_binds(tmp_path, limits, setting):
    port, config = free_port(), tmp_path / "envoy.yaml"
    logging = recipe("envoy", "access_log").replace("/var/log/envoy", str(tmp_path))
    kind = "type.googleapis.com/envoy.extensions.filters"
    with upstream() as server:
        config.write_text(f"""
static_resources:
  listeners:
  - address: {{socket_address: {{address: 127.0.0.1, port_value: {port}}}}}
    filter_chains:
    - filters:
      - name: http
        typed_config:
          "@type": {kind}.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: web
{textwrap.indent(logging, " " * 10)}
          http_filters: [{{name: router, typed_config: {{"@type": {kind}.http.router.v3.Router}}}}]
          route_config:
            virtual_hosts:
            - name: all
              domains: ["*"]
              routes: [{{match: {{prefix: /}}, route: {{cluster: app}}}}]
  clusters:
  - name: app
    circuit_breakers: {{thresholds: [{{{limits}}}]}}
    load_assignment:
      cluster_name: app
      endpoints:
      - lb_endpoints:
        - endpoint: {{address: {{socket_address: {{address: 127.0.0.1, port_value: {server}}}}}}}
""")
        command = [program("envoy"), "-c", config, "--concurrency", "1", "--disable-hot-restart"]
        command += ["--file-flush-interval-msec", "100", "--log-level", "error"]
        with proxies._running(command, lambda: listening(port)):
            statuses = send(BURSTS, {"app": port})["app"]
            options = ("--servers", 4, "--deadline", "1s")
            queue = replayed(tmp_path / "access.log", len(statuses), *options)
    assert_counts(queue, statuses)
    assert re.match(rf"{setting}: \d+", queue["advice"].get("setting") or ""), queue["advice"]
