"""The cost of `replay` on a real Prometheus that holds many Envoy queues.

python -m tests.benchmarks.prometheus [QUEUES]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.end_to_end.metrics.servers import backfill, prometheus
from tests.programs import BUFFERSCOPE

SCRAPE, DAY = 15, 86400
#: Through a small Python, since a child starts with the peak memory of the process that forked it.
_MEASURED = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "used = resource.getrusage(resource.RUSAGE_CHILDREN); "
    "print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)"
)


def scrapes(queues, seconds, seed=0):
    """By metric, a row a scrape and a column a queue. Bursts reach 10 to 1,000 jobs a second."""
    random = np.random.default_rng(seed)
    fastest = np.geomspace(10, 1000, queues)
    speed = fastest / random.uniform(1.1, 1.6, queues)
    servers, places = np.ceil(speed / 10), np.ceil(speed * random.uniform(2, 30, queues))
    depth, done, dropped, stay = np.zeros((4, queues))
    bursting, rows = np.zeros(queues, bool), []
    for second in range(seconds):
        if second % SCRAPE == 0:
            busy = np.minimum(depth, servers)
            rows.append(np.array([depth - busy, busy, done + busy, dropped, 1000 * stay, done]))
        bursting ^= random.random(queues) < np.where(bursting, 1 / 60, 1 / 600)
        rate = np.where(bursting, fastest, speed / 2)
        offered = depth + random.poisson(rate)
        staying = np.minimum(random.poisson(rate * servers / speed), offered)
        left = np.maximum(offered - random.poisson(speed), staying)
        depth = np.minimum(left, servers + places)
        done, dropped, stay = done + offered - left, dropped + left - depth, stay + depth
    names = ("pending_active", "active", "total", "pending_overflow", "time_sum", "time_count")
    return dict(zip(names, np.moveaxis(np.array(rows), 1, 0), strict=True))


def load(folder, queues, days):
    """Gives the start and the end of what it loaded. promtool is given a file for each block."""
    block = 7200
    end = int(time.time()) // block * block - 2 * block
    start, metrics = end - days * DAY, scrapes(queues, days * DAY)
    for first in range(start, end, block):
        times, row = range(first, first + block, SCRAPE), (first - start) // SCRAPE
        with (folder / "block.om").open("w") as file:
            for name, table in metrics.items():
                for queue, values in enumerate(table[row : row + len(times)].T.tolist()):
                    series = f'envoy_cluster_upstream_rq_{name}{{envoy_cluster_name="q{queue}"}}'
                    file.writelines(
                        f"{series} {v} {t}\n" for v, t in zip(values, times, strict=True)
                    )
            file.write("# EOF\n")
        backfill(folder, folder / "block.om")
    return start, end


def cost(url, since, until, *arguments):
    """Seconds of processor time, MB of memory, and the queues."""
    asked = map(str, (url, "--since", since, "--until", until, "--output", "json", *arguments))
    command = [sys.executable, "-S", "-c", _MEASURED, BUFFERSCOPE, "replay", *asked]
    output, _, used = subprocess.check_output(command, text=True).rstrip().rpartition("\n")
    return *map(float, used.split()), json.loads(output)["queues"]


def figures(folder, queues=100):
    """Each row's work, figure and target. The ratios leave out the cost of starting."""
    for part in ("wide", "long"):
        (folder / part).mkdir()
    start, end = load(folder / "wide", queues, 1)
    with prometheus(folder / "wide") as url:
        first = ("--match", 'envoy_cluster_name="q0"')
        cost(url, start, end, *first)
        starting, _, _ = cost(url, end - 10 * 60, end, *first)
        tenth, _, _ = cost(url, start, end, "--match", 'envoy_cluster_name=~"q.*5"')
        whole, memory, found = cost(url, start, end)
        clocks = [time.monotonic()]
        for workers in (1, 2):
            assert cost(url, start, end, "--workers", workers)[2] == found
            clocks.append(time.monotonic())
    assert len(found) == queues
    work = f"`replay` of a day of {queues:,} queues in a Prometheus, in processor time"
    yield work, f"{whole:.0f} s, {memory:.0f} MB", "for 100, at most 60 s and 1 GB"
    ratio = (whole - starting) / (tenth - starting)
    yield "Its cost over that of a tenth of the queues", f"{ratio:.1f}×", "at most 12×"
    one, two = np.diff(clocks)
    yield "The same day, `--workers 2` beside 1", f"{two:.0f} s, {one / two:.2f}× faster", ""
    start, end = load(folder / "long", 10, 10)
    with prometheus(folder / "long") as url:
        (day, _, _), (days, memory, _) = cost(url, end - DAY, end), cost(url, start, end)
    ratio = (days - starting) / (day - starting)
    yield "Ten days of 10 queues over one day", f"{ratio:.1f}×, {memory:.0f} MB", "at most 12×"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for row in figures(Path(name), *map(int, sys.argv[1:])):
            print("| {} | {} | | | | {} |".format(*row), flush=True)
