"""The compiled shadow queues under `count`.

A shadow's state is its last K departures, sorted, and it admits a job if the oldest has passed.
No processor can predict that answer, so the loops multiply by it and never branch on it. Each step
then waits for the one before, so neighbouring capacities run side by side, in lanes. Waits are
binned afterwards, a tile of jobs at a time: a store to a bin would hold up the next step's load.
Unsigned indexes spare numba its check for negative ones.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bufferscope.numerics.arrays import Floats, Ints
from bufferscope.numerics.compiled import compiled
from bufferscope.numerics.histogram import bin_of, edge_of
from bufferscope.path.queue import insert, tie
from bufferscope.path.waits import ON_TIME, SERVICE, WAIT
from bufferscope.replay.pools import LANES, replace_first
from bufferscope.replay.spells import Results, Spells

_TILE = 256
_u = np.uint64


class _Group(NamedTuple):
    """The shadows that run side by side."""

    #: Lane `i`'s state is the `places[i]` departures from `oldest[i]` on.
    departures: Floats
    oldest: NDArray[np.uint64]
    places: NDArray[np.uint64]
    #: The last tile's jobs by lanes; 0 for a refused job.
    waits: Floats
    given: Floats
    #: 0 and 1, by whether a job enters. The compiler would turn constants back into a branch.
    weights: Floats


@compiled
def group_ends(capacities: Ints) -> Ints:
    """For each number of shadows from the smallest, that number with the last group filled up.

    A group starts with its smallest member, and starting costs as much as the capacity, so a
    much larger one begins a group of its own.
    """
    ends = np.zeros(len(capacities) + 1, np.int64)
    first = 0
    while first < len(capacities):
        last = first + 1
        while last < min(first + LANES, len(capacities)) and (
            capacities[last] <= 2 * capacities[first] + 2 * LANES
        ):
            last += 1
        for row in range(first, last):
            ends[row + 1] = last
        first = last
    return ends


@compiled
def run_counts(
    spells: Spells,
    capacities: Ints,
    ends: Ints,
    pools: Floats | None,
    unbounded: Floats,
    count: int,
    held: Floats,
    running: int,
    kept: Floats,
    results: Results,
) -> None:
    """Run every spell; `reach` counts whole groups.

    `pools` is room for `replace_first`, or `None` for one server, so only one loop is compiled.

    `held` has the states of the `running` shadows one after another, and `kept` gets as many as
    fit of those that run at the end. `unbounded[:count]` is a 0, then that queue's departures.
    """
    arrival, service, reach, until = spells
    servers = 1 if pools is None else len(pools) - 1
    jobs, shift, lost = len(arrival), results.shift, results.lost
    width = capacities[len(capacities) - 1] + jobs + 1 if len(capacities) else 0
    departures = np.empty(LANES * width)
    oldest, places = np.empty(LANES, np.uint64), np.empty(LANES, np.uint64)
    waits, given = np.zeros((_TILE, LANES)), np.zeros((_TILE, LANES))
    weights = np.empty(2)
    weights[0], weights[1] = 0.0, 1.0
    group = _Group(departures, oldest, places, waits, given, weights)
    row = offset = 0
    stop = until[jobs]
    for job in range(-1, jobs):
        if job >= 0 and job >= stop:
            row = offset = 0
        stop = until[job]
        while row < (ends[running] if job < 0 else reach[job]):
            lanes, source = ends[row + 1] - row, offset
            for lane in range(LANES):
                capacity = capacities[row + lane] if lane < lanes else 1
                oldest[lane], places[lane] = lane * width, capacity
                was_running = job < 0 and lane < lanes and row + lane < running
                for place in range(capacity):
                    departure = unbounded[max(count - capacity + place, 0)]
                    if was_running:
                        departure = held[source + place]
                    departures[lane * width + place] = departure
                source += capacity
            start = max(job, 0)
            while start < stop:
                end = min(stop, start + _TILE, ((start >> shift) + 1) << shift)
                for lane in range(lanes):
                    lost[row + lane, start >> shift] += end - start + np.int64(oldest[lane])
                if pools is None:
                    _one_server(arrival, service, start, end, group)
                else:
                    _servers(arrival, service, start, end, group, pools)
                for lane in range(lanes):
                    lost[row + lane, start >> shift] -= np.int64(oldest[lane])
                _record(waits, given, end - start, row, lanes, results)
                start = end
            for lane in range(lanes):
                capacity = capacities[row + lane]
                if stop == jobs and offset + capacity <= len(kept):
                    for place in range(capacity):
                        kept[offset + place] = departures[np.int64(oldest[lane]) + place]
                offset += capacity
            row += lanes
        if job >= 0:
            first = max(count - servers, 0)
            insert(unbounded, first, count, max(unbounded[first], arrival[job]) + service[job])
            count += 1


@compiled
def _one_server(arrival: Floats, service: Floats, start: int, end: int, group: _Group) -> None:
    departures, oldest, places, waits, given, weights = group
    # The lanes are spelled out so that their states stay in registers.
    a, b, c, d = oldest[0], oldest[1], oldest[2], oldest[3]
    ka, kb, kc, kd = places[0], places[1], places[2], places[3]
    free_a, free_b = departures[a + ka - _u(1)], departures[b + kb - _u(1)]
    free_c, free_d = departures[c + kc - _u(1)], departures[d + kd - _u(1)]
    for at in range(_u(end - start)):
        now, work = arrival[_u(start) + at], service[_u(start) + at]
        late = now + tie(now)
        in_a, in_b = _u(departures[a] <= late), _u(departures[b] <= late)
        in_c, in_d = _u(departures[c] <= late), _u(departures[d] <= late)
        waits[at, 0], given[at, 0], free_a = _serve(now, work, free_a, weights[in_a])
        waits[at, 1], given[at, 1], free_b = _serve(now, work, free_b, weights[in_b])
        waits[at, 2], given[at, 2], free_c = _serve(now, work, free_c, weights[in_c])
        waits[at, 3], given[at, 3], free_d = _serve(now, work, free_d, weights[in_d])
        departures[a + ka], departures[b + kb] = free_a, free_b
        departures[c + kc], departures[d + kd] = free_c, free_d
        a, b, c, d = a + in_a, b + in_b, c + in_c, d + in_d
    oldest[0], oldest[1], oldest[2], oldest[3] = a, b, c, d


@compiled
def _serve(now: float, work: float, free: float, enters: float) -> tuple[float, float, float]:
    begins = free if free > now + tie(now) else now
    return (begins - now) * enters, work * enters, begins + work * enters


@compiled
def _servers(
    arrival: Floats, service: Floats, start: int, end: int, group: _Group, pools: Floats
) -> None:
    """Each lane's last departures are when its servers come free, and move to `pools` meanwhile."""
    departures, oldest, places, waits, given, weights = group
    servers = len(pools) - 1
    ka, kb = places[0] - min(places[0], _u(servers)), places[1] - min(places[1], _u(servers))
    kc, kd = places[2] - min(places[2], _u(servers)), places[3] - min(places[3], _u(servers))
    waiting = (ka, kb, kc, kd)
    for lane in range(LANES):
        first, used = oldest[lane] + waiting[lane], places[lane] - waiting[lane]
        for server in range(_u(servers + 1)):
            pools[server, lane] = departures[first + server] if server < used else np.inf
    a, b, c, d = oldest[0], oldest[1], oldest[2], oldest[3]
    for at in range(_u(end - start)):
        now, work = arrival[_u(start) + at], service[_u(start) + at]
        late = now + tie(now)
        free_a, free_b, free_c, free_d = pools[0, 0], pools[0, 1], pools[0, 2], pools[0, 3]
        departures[a + ka], departures[b + kb] = free_a, free_b
        departures[c + kc], departures[d + kd] = free_c, free_d
        in_a, in_b = _u(departures[a] <= late), _u(departures[b] <= late)
        in_c, in_d = _u(departures[c] <= late), _u(departures[d] <= late)
        # A lane that refuses the job puts back the free time that it took out.
        waits[at, 0], given[at, 0], free_a = _serve(now, work, free_a, weights[in_a])
        waits[at, 1], given[at, 1], free_b = _serve(now, work, free_b, weights[in_b])
        waits[at, 2], given[at, 2], free_c = _serve(now, work, free_c, weights[in_c])
        waits[at, 3], given[at, 3], free_d = _serve(now, work, free_d, weights[in_d])
        replace_first(pools, servers, (free_a, free_b, free_c, free_d))
        a, b, c, d = a + in_a, b + in_b, c + in_c, d + in_d
    oldest[0], oldest[1], oldest[2], oldest[3] = a, b, c, d
    for lane in range(LANES):
        for server in range(places[lane] - waiting[lane]):
            departures[oldest[lane] + waiting[lane] + server] = pools[server, lane]


@compiled
def _record(
    waits: Floats, given: Floats, jobs: int, row: int, lanes: int, results: Results
) -> None:
    """Add a tile to the sums. A refused job counts as on time here; the caller takes it off."""
    deadline, _, _, sums, counts, first_bin = results
    below, spare = first_bin - 1, len(sums) - 1
    least, most = edge_of(below), edge_of(below + counts.shape[1] - 1)
    for lane in range(0, lanes, 2):
        one, two = _u(lane), _u(lane + 1)
        first, second = _u(row + lane), _u(row + lane + 1 if lane + 1 < lanes else spare)
        waited_1 = waited_2 = served_1 = served_2 = 0.0
        for at in range(_u(jobs)):
            waited_1, served_1 = waited_1 + waits[at, one], served_1 + given[at, one]
            waited_2, served_2 = waited_2 + waits[at, two], served_2 + given[at, two]
            counts[first, _u(bin_of(min(max(waits[at, one], least), most)) - below)] += 1
            counts[second, _u(bin_of(min(max(waits[at, two], least), most)) - below)] += 1
        sums[first, WAIT] += waited_1
        sums[first, SERVICE] += served_1
        sums[second, WAIT] += waited_2
        sums[second, SERVICE] += served_2
    for lane in range(lanes):
        late = 0
        if deadline < np.inf:
            for at in range(_u(jobs)):
                late += waits[at, lane] + given[at, lane] > deadline
        sums[row + lane, ON_TIME] += jobs - late
