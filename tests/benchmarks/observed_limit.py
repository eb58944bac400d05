"""Scrapes `watch` on a real HAProxy under bursts, and counts the wrong observed limits.

    python -m tests.benchmarks.observed_limit

The limit stays at 22 in one run. In the other the controller may move it, and must not flap.
"""

import itertools
import re
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from tests.end_to_end.proxies import Schedule, haproxy, send, upstream
from tests.end_to_end.watching import watching

SERVERS, PLACES, SCRAPES, EVERY = 2, 20, 240, 0.5
RULE = "http-request deny deny_status 503 if { queue(be),sub(proc.queue_limit) ge 0 }"


def bursts(seconds, seed):
    """Load 0.3, and every two seconds or so a burst of 20 to 60 requests within 150 ms."""
    random = np.random.default_rng(seed)
    starts = np.cumsum(random.uniform(1.2, 2.8, int(seconds / 2)))
    arrival = [random.uniform(0, starts[-1], int(20 * starts[-1]))]
    arrival += [start + random.uniform(0, 0.15, random.integers(20, 60)) for start in starts]
    arrival = np.sort(np.concatenate(arrival))
    return Schedule(arrival, random.gamma(4, 0.007, len(arrival)))


def scraped(folder, port, scrapes, *options):
    """Each scrape's observed limit, 0 for none, and the limits that the controller chose."""
    variable = f"set-var proc.queue_limit int({PLACES})"
    with (
        haproxy(folder, port, {"be": RULE}, SERVERS, variable) as proxy,
        watching(proxy.logs["be"], "--control", f"haproxy:{proxy.admin_socket}", *options) as watch,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        # Whatever must be compiled is, before the scrapes begin.
        send(Schedule(np.zeros(40), np.full(40, 0.02)), proxy.ports)
        watch.until_records(40)
        sending, seen = pool.submit(send, bursts(scrapes * EVERY * 1.1, 1), proxy.ports), []
        while len(seen) < scrapes and not sending.done():
            began = time.monotonic()
            seen.append(float(np.nan_to_num(watch.value("observed_capacity"), posinf=0)))
            time.sleep(max(began + EVERY - time.monotonic(), 0))
        sending.result()
        return seen, [int(each) for each in re.findall(r"apply \d+ -> (\d+)", watch.stderr())]


def main():
    limit, options = SERVERS + PLACES, ("--max-loss", "5%")
    with tempfile.TemporaryDirectory() as scratch, upstream() as port:
        folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in range(2)]
        seen, _ = scraped(folders[0], port, SCRAPES, *options)
        later = list(itertools.dropwhile(lambda each: not each, seen))
        wrong = Counter(each for each in later if each != limit)
        print(
            f"fixed limit of {limit}: {len(seen) - len(later)} scrapes before the first burst had"
        )
        print(f"  ended, then {wrong.total()} wrong of {len(later)} {dict(wrong) or ''}")
        seen, chosen = scraped(folders[1], port, SCRAPES, *options, "--apply")
    moves = np.sign(np.diff([limit, *chosen]))
    turns = int(np.count_nonzero(np.diff(moves)))
    never_set = sum(each not in (0, limit, *chosen) for each in seen)
    print(f"with --apply: {' -> '.join(map(str, [limit, *chosen]))}, turning back {turns} times;")
    print(f"  {never_set} of {len(seen)} scrapes showed a limit that was never set")
    return bool(wrong or never_set or turns > 1 or len(later) < 200)


if __name__ == "__main__":
    sys.exit(main())
