import json

import numpy as np
import pytest

from bufferscope import InputError
from bufferscope_adapters.formats.decoder import Decoder
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.systems.nginx.log import LOG_FORMAT
from tests.adapters.formats.reading import gathered, read
from tests.adapters.formats.samples import nginx
from tests.end_to_end.metrics.servers import replayed

JOB = {"arrival": ["2025-06-02T09:00:01.25"], "outcome": [0]}
COMBINED = '10.0.0.1 - - [02/Jun/2025:09:00:01 +0000] "GET /a HTTP/1.1" 200 51 "-" "curl/8.0"'


def limited(rate, burst, load, requests=1500, *, nodelay=False, seed=0):
    """The log of a limiter that counts thousandths of a request, as nginx's does."""
    gaps = np.random.default_rng(seed).exponential(1000 / (rate * load), requests)
    excess, last, lines = 0, -(10**9), []
    for now in (1748854801000 + np.cumsum(gaps)).astype(int).tolist():
        level = max(excess - int(rate * 1000) * (now - last) // 1000 + 1000, 0)
        delay = 0 if nodelay else level * 1000 // int(rate * 1000)
        if level > burst * 1000:
            lines.append((now, 0, "REJECTED"))
            continue
        excess, last = level, now
        lines.append((now + delay + 7, delay + 7, "DELAYED" if delay else "PASSED"))
    return "".join(nginx(f"{a / 1e3:.3f}", f"{b / 1e3:.3f}", c) for a, b, c in sorted(lines))


def test_verdicts():
    verdicts = ["PASSED", "DELAYED", "REJECTED", "-", "DELAYED_DRY_RUN", "REJECTED_DRY_RUN"]
    result = read("".join(nginx(verdict=verdict) for verdict in verdicts), rate_given=True)
    assert (result.only["outcome"], result.skipped) == ([0, 0, 1, 0, 1], {})
    assert result.origins["default"].servers == 1


@pytest.mark.parametrize(
    "prefix",
    ["", "<190>Jun  2 09:00:01 web1 nginx: ", "<190>1 2025-06-02T09:00:01Z w nginx - - - "],
)
def test_the_usual_format_needs_no_options(prefix):
    notice = "2025/06/02 09:00:00 [notice] 1#1: start worker processes\n"
    result = read(notice + prefix + nginx(upstream="0.010, 0.020 : 0.008"), rate_given=True)
    assert (result.only, result.skipped) == (JOB, {})


@pytest.mark.parametrize(
    ("log_format", "line"),
    [
        (
            '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
            '"$http_referer" "$http_user_agent" rt=$request_time $msec $limit_req_status',
            f"{COMBINED} rt=0.040 1748854801.290 PASSED",
        ),
        (
            "log_format q escape=json '$time_local $request $upstream_addr '\n"
            "    '${request_time}s\\t$status\\t$msec';",
            "02/Jun/2025:09:00:01 +0000 GET /a HTTP/1.1 a:80, b:80 0.040s\t200\t1748854801.290",
        ),
        (
            '{"ua":"$http_user_agent","t":$msec,"d":$request_time,"l":"$limit_req_status"}',
            r'{"ua":"a\",\"t\":1.000","t":1748854801.290,"d":0.040,"l":"DELAYED"}',
        ),
        (
            None,
            json.dumps(
                {"msec": "1748854801.290", "request_time": 0.04, "limit_req_status": "PASSED"}
            ),
        ),
    ],
)
def test_a_format_of_ones_own(log_format, line):
    assert read(line, log_format=log_format, rate_given=True).only == JOB


def test_a_variable_can_name_the_queue():
    result = read(nginx(), columns={"queue": "$request_uri"}, rate_given=True)
    assert result.queues == {"/a": JOB}


@pytest.mark.parametrize("log_format", [None, "combined", "$remote_addr $status"])
def test_a_log_with_no_timers_names_the_format_to_add(log_format):
    with pytest.raises(InputError) as error:
        read(f"{COMBINED}\n" * 3, log_format=log_format)
    assert f"log_format queue '{LOG_FORMAT}'" in str(error.value)


@pytest.mark.parametrize(
    ("rate", "burst", "load", "nodelay"),
    [
        (120, 5, 0.9, False),
        (121, 5, 0.9, False),
        (37, 1000, 0.6, False),
        (0.5, 3, 1.0, False),
        (50, 0, 0.5, False),
        (200, 10, 1.1, True),
        (10, 20, 3.0, False),
        (1000, 20, 0.95, False),
    ],
)
def test_the_rate_is_inferred(rate, burst, load, nodelay):
    origin = read(limited(rate, burst, load, nodelay=nodelay)).origins["default"]
    assert (origin.rate, origin.lacks) == (rate, None)
    assert origin.inferred[0].startswith("rate=")


def test_no_rate_is_made_up_for_a_quiet_log_or_for_a_limit_on_each_client():
    clients = "".join(limited(5, 2, 1.0, 100, seed=seed) for seed in range(12))
    for text in (nginx() * 50, clients):
        origin = read(text).origins["default"]
        assert origin.rate is None
        assert "--rate" in origin.lacks


def test_lines_wait_until_the_rate_shows():
    lines = limited(120, 5, 0.9).encode().splitlines(keepends=True)
    decoder = Decoder("log", ReadOptions())
    assert not gathered([decoder.feed(b"".join(lines[:5])), decoder.flush()]).queues
    result = gathered([decoder.feed(b"".join(lines[5:])), decoder.flush()])
    assert (len(result.only["arrival"]), result.origins["default"].rate) == (len(lines), 120)


def test_delays_show_a_queue_for_each_client_though_none_is_refused(tmp_path):
    lines = [
        f"10.0.0.{client} {line}"
        for client in range(5)
        for line in limited(20, 1000, 0.6, 400, seed=client).splitlines(keepends=True)
    ]
    layout = "$remote_addr $msec $request_time $status $limit_req_status $upstream_response_time /a"
    (tmp_path / "access.log").write_text("".join(sorted(lines, key=lambda line: line.split()[1])))
    (queue,) = replayed(tmp_path / "access.log", "--log-format", layout).values()
    assert queue["behaviour"]["keyed"] is True
    assert queue["curve"][0]["loss"] == pytest.approx(0.6 / 1.6, rel=0.1)
