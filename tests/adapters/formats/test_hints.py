"""A hint that is followed gives the true trace. Where that is not sure, there is none."""

import re

import pytest

from bufferscope import InputError
from tests.adapters.formats.reading import read
from tests.adapters.formats.test_every_format import assert_true_to
from tests.adapters.formats.written.requests import history, when

COLUMNS = {
    "timestamp": lambda r: when(r.arrival),
    "ts": lambda r: r.arrival,
    "logged": lambda r: when(r.end),
    "time": lambda r: when(r.end),
    "enqueued_at": lambda r: when(r.arrival),
    "received_ms": lambda r: r.arrival,
    "started_at": lambda r: when(r.start),
    "finished_at": lambda r: when(r.end),
    "done_ms": lambda r: r.end,
    "elapsed": lambda r: r.stay,
    "latency_ms": lambda r: r.stay,
    "queue_time_ms": lambda r: r.wait,
    "processing_ms": lambda r: r.service,
    "ServiceName": lambda _: "shop",
    "ServicePort": lambda _: 8080,
    "status": lambda r: r.status,
}
REQUESTS = history(300)


def table(names):
    rows = ([str(COLUMNS[name](request)) for name in names] for request in REQUESTS)
    return "".join(",".join(row) + "\n" for row in (names, *rows))


def hinted(text):
    with pytest.raises(InputError) as error:
        read(text)
    given = str(error.value).partition("Give ")[2].partition(", and ")[0]
    flags = re.findall(r"--(column|unit) (\w+)=([\w+]+)", given)
    return {
        f"{flag}s": {f: value for kind, f, value in flags if kind == flag} for flag, *_ in flags
    }


@pytest.mark.parametrize(
    "names",
    [
        "timestamp elapsed ServiceName status",
        "ts latency_ms ServicePort status",
        "enqueued_at started_at finished_at ServiceName status",
        "received_ms done_ms status",
        "enqueued_at queue_time_ms processing_ms latency_ms status",
        "finished_at latency_ms status",
    ],
)
def test_following_it_gives_the_truth(names):
    text = table(names.split())
    assert_true_to(REQUESTS, read(text, **hinted(text)).only)


@pytest.mark.parametrize(
    "names", ["started_at finished_at status", "time elapsed ServiceName", "logged ServicePort"]
)
def test_there_is_none_where_the_arrival_is_in_doubt(names):
    assert not hinted(table(names.split()))
