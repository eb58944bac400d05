"""`replay` of a million lines of each format, beside HAProxy's for the same requests.

    python -m tests.benchmarks.formats

Times are processor seconds, medians of runs that take turns.
"""

import json
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from bufferscope.core.settings import Settings
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.pipeline.file_replay import replay_files
from bufferscope_adapters.pipeline.queues import Queues
from tests.adapters.formats.written import formats
from tests.adapters.formats.written.requests import EPOCH, Request
from tests.adapters.formats.written.wrappers import WRAPPERS
from tests.monitor.plain import plain_queue, poisson

LINES, SERVERS, RATE = 1_000_000, 4, 200


def _as_json(line):
    return lambda request: json.dumps(line(request), separators=",:")


#: The writer, the wrapper and the target. The first is the peer of the rest.
ROWS = {
    "HAProxy": (formats.haproxy, "journalctl", None),
    "nginx": (formats.nginx, None, 1.5),
    "Envoy": (formats.envoy, None, 1.5),
    "Istio": (formats.istio, None, 1.5),
    "nginx as JSON": (_as_json(formats.nginx_json), None, 2),
    "Istio as JSON": (_as_json(formats.istio_json), None, 2),
    "nginx in CRI": (formats.nginx, "cri", 2),
    "Envoy in CRI": (formats.envoy, "cri", 2),
    "Envoy in Docker's JSON": (formats.envoy, "docker", 2),
}


def requests_of(servers, service):
    trace = poisson(LINES, 0.9, 0, servers, service, mean=1000 * servers / RATE)
    arrival, lengths = (values.round() for values in trace.values())
    waits, given, lost = plain_queue(arrival, lengths, servers, capacity=servers + 20)
    times = np.nan_to_num([arrival + EPOCH, waits, given]).astype(int).T.tolist()
    requests = [Request(at, *each, bool(lost[at])) for at, each in enumerate(times)]
    return sorted(requests, key=lambda request: request.end)


def replayed(path, lost, **given):
    options = ReadOptions(rate_given="rate" in given, **given)
    began = time.process_time()
    queues = replay_files([str(path)], options, lambda: Queues(lambda _: Settings(**given)))
    (estimate,) = queues.snapshot().estimates.values()
    assert (estimate.observed.jobs, estimate.observed.lost) == (LINES, lost)
    return time.process_time() - began


def line_formats(folder):
    """Prints rows for the table of `speed`."""
    pooled, limited, works = requests_of(SERVERS, "lognormal"), requests_of(1, "det"), {}
    for name, (line, wrapper, _) in ROWS.items():
        requests = limited if "nginx" in name else pooled
        wrap = WRAPPERS[wrapper] if wrapper else lambda text, _: text
        with (folder / name).open("w") as file:
            file.writelines(wrap(line(request), "lb1") + "\n" for request in requests)
        given = {"rate": RATE} if "nginx" in name else {"servers": SERVERS}
        works[name] = partial(replayed, folder / name, sum(r.refused for r in requests), **given)
    rounds = [[work() for work in works.values()] for _ in range(6)][1:]
    peer, *times = map(statistics.median, zip(*rounds, strict=True))
    for (name, (*_, target)), ours in zip(list(ROWS.items())[1:], times, strict=True):
        print(
            f"| A million lines of {name} | {ours:.2f} s | HAProxy's | {peer:.2f} s "
            f"| {ours / peer:.2f}× its time | at most {target}× |"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        line_formats(Path(scratch))
