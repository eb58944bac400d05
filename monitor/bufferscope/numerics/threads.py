"""Shares a compiled loop's work between threads. The loops release the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba

#: Steps that a thread must have to be worth starting: some milliseconds of work.
_WORTH_A_THREAD = 2_000_000
_MOST_THREADS = 8


def in_parts(work: Callable[[int, int], None], steps: int) -> None:
    """Call `work(part, parts)` for every part, each in a thread, with no more parts than pay.

    `NUMBA_NUM_THREADS` limits them, and is by default the cores that the process may use.
    """
    parts = max(min(steps // _WORTH_A_THREAD, numba.config.NUMBA_NUM_THREADS, _MOST_THREADS), 1)
    if parts == 1:
        work(0, 1)
        return
    with ThreadPoolExecutor(parts - 1, "shadows") as pool:
        others = [pool.submit(work, part, parts) for part in range(1, parts)]
        work(0, parts)
        for other in others:
            other.result()
