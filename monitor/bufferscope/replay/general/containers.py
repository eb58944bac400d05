"""The heaps and the lines of waiting jobs, from either of which any job can be taken."""

from bufferscope.numerics.compiled import step
from bufferscope.replay.general.records import Records, Store

NOBODY = -1
_FIRST, _LAST = range(2)


@step
def settle(heap: Records, count: int, jobs: Records, spot: int, time: float, slot: int) -> None:
    """Fill the hole at `spot` in a heap of `count` entries. At its end, that adds an entry."""
    while spot and heap[(spot - 1) >> 1].time > time:
        _put(heap, jobs, spot, heap[(spot - 1) >> 1].time, heap[(spot - 1) >> 1].slot)
        spot = (spot - 1) >> 1
    while 2 * spot + 1 < count:
        child = 2 * spot + 1
        if child + 1 < count and heap[child + 1].time < heap[child].time:
            child += 1
        if heap[child].time >= time:
            break
        _put(heap, jobs, spot, heap[child].time, heap[child].slot)
        spot = child
    _put(heap, jobs, spot, time, slot)


@step
def remove(heap: Records, left: int, jobs: Records, slot: int) -> None:
    """Take a job out of a heap, which then has `left` entries."""
    spot = jobs[slot].spot
    if spot < left:
        settle(heap, left, jobs, spot, heap[left].time, heap[left].slot)
    jobs[slot].spot = NOBODY


@step
def _put(heap: Records, jobs: Records, spot: int, time: float, slot: int) -> None:
    heap[spot].time, heap[spot].slot, jobs[slot].spot = time, slot, spot


@step
def join(store: Store, line: int, slot: int) -> None:
    last = store.lines[line, _LAST]
    store.jobs[slot].earlier, store.jobs[slot].later = last, NOBODY
    if last == NOBODY:
        store.lines[line, _FIRST] = slot
    else:
        store.jobs[last].later = slot
    store.lines[line, _LAST] = slot


@step
def leave(store: Store, line: int, slot: int) -> None:
    earlier, later = store.jobs[slot].earlier, store.jobs[slot].later
    if earlier == NOBODY:
        store.lines[line, _FIRST] = later
    else:
        store.jobs[earlier].later = later
    if later == NOBODY:
        store.lines[line, _LAST] = earlier
    else:
        store.jobs[later].earlier = earlier


@step
def next_in_turn(store: Store, lifo: bool) -> int:
    """Of the waiting jobs, of which there must be one."""
    line = 0
    while store.lines[line, _FIRST] == NOBODY:
        line += 1
    return store.lines[line, _LAST if lifo else _FIRST]  # type: ignore[no-any-return]


@step
def oldest(store: Store, ranks: int) -> int:
    found = NOBODY
    for line in range(ranks):
        slot = store.lines[line, _FIRST]
        if slot != NOBODY and (
            found == NOBODY or store.jobs[slot].arrival < store.jobs[found].arrival
        ):
            found = slot
    return found
