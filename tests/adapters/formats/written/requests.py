"""One queue's history, which each format then writes in its own way."""

import functools
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone

import numpy as np

from tests.monitor.plain import plain_queue

EPOCH = 1_773_144_000_000
SERVERS = 2


@dataclass(frozen=True)
class Request:
    """Times are in milliseconds. A refused request has no wait and no service."""

    number: int
    arrival: int
    wait: int
    service: int
    refused: bool

    @property
    def start(self):
        return self.arrival + self.wait

    @property
    def stay(self):
        return self.wait + self.service

    @property
    def end(self):
        return self.arrival + self.stay

    @property
    def status(self):
        return 503 if self.refused else 200

    @property
    def client(self):
        return f"192.0.2.{self.number % 200 + 1}"

    @property
    def path(self):
        return f"/items/{self.number}?q=a%20b"

    def served(self, value, otherwise="-"):
        return otherwise if self.refused else value


@functools.cache
def history(count=60, seed=0, tick=1):
    """In order of their ends. With a `tick` of 1000, every time is a whole second."""
    random = np.random.default_rng(seed)
    arrival = np.cumsum(random.integers(1, 36, count))
    service = random.integers(5, 90, count)
    waits, given, lost = plain_queue(arrival, service, SERVERS, capacity=6)
    times = (np.nan_to_num([arrival, waits, given]) * tick).astype(int).T.tolist()
    requests = [
        Request(number, EPOCH + a, w, s, bool(lost[number]))
        for number, (a, w, s) in enumerate(times)
    ]
    return sorted(requests, key=lambda request: request.end)


def when(milliseconds, spelling="%Y-%m-%dT%H:%M:%S.%LZ", hours=0):
    """`%L` is the milliseconds."""
    moment = datetime.fromtimestamp(milliseconds // 1000, UTC)
    moment = moment.astimezone(timezone(timedelta(hours=hours)))
    return moment.strftime(spelling.replace("%L", f"{milliseconds % 1000:03}"))


def decimal(milliseconds):
    return f"{milliseconds // 1000}.{milliseconds % 1000:03}"
