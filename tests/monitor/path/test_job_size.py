import heapq

import numpy as np
import pytest

from bufferscope.path.inference.job_size import job_size

SIZE, SERVERS, SECONDS, FASTEST = 100, 10, 3600, 45


def stalling(period, length):
    """Puts off an end that falls in the last `length` seconds of a period."""
    return lambda end: end if end % period < period - length else end - end % period + period


def batches(rate, put_off=lambda end: end, capacity=300, seed=0):
    """Scrapes of servers that pass 20 batches a second: time, depth, items sent and refused."""
    random = np.random.default_rng(seed)
    arrival = np.sort(random.uniform(0, SECONDS, FASTEST * SECONDS))
    arrival = arrival[random.random(len(arrival)) < rate(arrival) / FASTEST]
    service, items = random.exponential(0.5, len(arrival)), random.integers(1, 200, len(arrival))
    free, present, end = [0.0] * SERVERS, [], np.full(len(arrival), np.inf)
    for at, now in enumerate(arrival.tolist()):
        while present and present[0] <= now:
            heapq.heappop(present)
        if len(present) < capacity:
            end[at] = done = put_off(max(now, free[0]) + float(service[at]))
            heapq.heapreplace(free, done)
            heapq.heappush(present, done)
    time, taken = np.arange(7.0, SECONDS, 15), np.isfinite(end)

    def total(moments, amounts):
        return np.cumsum(np.histogram(moments, [0, *time], weights=amounts * 1.0)[0])

    depth = total(arrival, taken) - total(end[taken], taken[taken])
    return time, depth, total(end[taken], items[taken]), total(arrival, items * ~taken)


@pytest.mark.parametrize(
    "queue",
    [
        [lambda t: np.where(t % 600 < 90, 44, 5)],
        [lambda t: np.where(t % 130 < 11, 45, 12)],
        [lambda t: 8, stalling(700, 120)],
        [lambda t: 4, stalling(2500, 200)],
        [lambda t: np.where(t % 600 > 480, 20, 8), stalling(600, 120)],
    ],
    ids=["long bursts", "short bursts", "stalls", "one stall", "bursts in stalls"],
)
def test_the_size_shows_where_the_queue_fills_and_drains(queue):
    size = job_size(*batches(*queue))
    assert SIZE / 1.5 < size.low < SIZE < size.high < SIZE * 1.5


@pytest.mark.parametrize("period", [25, 70, 200])
def test_arrivals_that_never_stay_level_give_no_wrong_size(period):
    size = job_size(*batches(lambda t: 18 + 9 * np.sin(t / period)))
    assert size is None or size.low < SIZE < size.high


def test_a_queue_that_never_grows_shows_no_size():
    scrapes = batches(lambda t: 12)
    assert [job_size(*(each[:rows] for each in scrapes)) for rows in (1, 2, 240)] == [None] * 3
