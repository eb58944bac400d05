"""The event loop. At equal times an end comes first, then a start, a timeout and an arrival."""

import math

from bufferscope.numerics.compiled import compiled, step
from bufferscope.path.queue import tie
from bufferscope.replay.general.containers import NOBODY, remove, settle
from bufferscope.replay.general.events import (
    arrive,
    batch_due,
    claim,
    finish,
    free,
    is_full,
    line_up,
    lose,
    start,
    step_out,
    stretch,
    taken,
    think,
    wake_at,
)
from bufferscope.replay.general.records import (
    CLOCK,
    REFUSED,
    RETURNING,
    RUNNING,
    TIMED_OUT,
    TIMER,
    WAITING,
    Counted,
    Given,
    Record,
    Records,
    Store,
)


def _run_shadow(
    queues: Records, store: Store, given: Given, counted: Counted, before: Records, after: Records
) -> int:
    """Run one shadow over a chunk, key by key. Returns how many entries its state has `after`.

    The offered jobs and the state `before` are in order of key.
    """
    queue, offered = queues[0], given.offered
    first = loaded = saved = 0
    while True:
        key = offered[first].key if first < len(offered) else math.inf
        key = min(key, before[loaded].key) if loaded < len(before) else key
        if key == math.inf:
            return saved
        queue.cursor = queue.stop = first
        while queue.stop < len(offered) and offered[queue.stop].key == key:
            queue.stop += 1
        loaded = _load(queue, store, before, loaded, key)
        _run(queue, store, given, counted)
        saved = _save(queue, store, after, saved, key)
        if queue.keyed and queue.stop > first:
            counted.refused_keys[first] = queue.refusals > 0
        first = queue.stop


run_shadow = compiled(_run_shadow, _nrt=False)


@step
def _run(queue: Record, store: Store, given: Given, counted: Counted) -> None:
    gave_up = False
    while True:
        due = _start_what_can(queue, store, given, counted)
        while queue.owed and think(queue, store, given, gave_up):
            queue.owed, gave_up = queue.owed - 1, False
        if queue.owed and not queue.draining and queue.horizon == math.inf:
            return  # A closed loop that keeps its own time waits here for the next chunk.

        end = arrival = wake = change = math.inf
        if queue.running:
            end = store.ends[0].time
            if queue.follows:
                end = queue.clock + max(end - queue.progress, 0.0) * stretch(queue, given)
        if queue.cursor < queue.stop and not queue.clients:
            arrival = given.offered[queue.cursor].arrival
        if queue.returning:
            wake = store.wakes[0].time
        if queue.change < len(given.changes):
            change = given.changes[queue.change]
        now = min(min(end, arrival), min(wake, change), due)
        if now > queue.horizon or now == math.inf:
            if queue.horizon < math.inf:
                _advance(queue, given, counted, queue.horizon)
            return
        _advance(queue, given, counted, now)

        now += tie(now)
        if end <= now:
            finish(queue, store, counted)
        elif change <= now:
            queue.servers = int(given.servers[queue.change])
            queue.change += 1
        elif due > now:
            lost, how = NOBODY, REFUSED
            slot = store.wakes[0].slot if wake <= now else taken(queue, store, given)
            if wake <= now and store.jobs[slot].status != RETURNING:
                step_out(queue, store, slot)
                queue.expiries += 1
                lost, how = slot, TIMED_OUT
            else:
                if wake <= now:
                    queue.returning -= 1
                    remove(store.wakes, queue.returning, store.jobs, slot)
                lost = arrive(queue, store, counted, slot)
            if lost != NOBODY:
                entered = queue.released_on_entry and store.jobs[lost].status == WAITING
                gave_up = lose(queue, store, given, counted, lost, how)
                queue.owed += gave_up and queue.clients > 0 and not entered


@step
def _start_what_can(queue: Record, store: Store, given: Given, counted: Counted) -> float:
    """Start jobs and let blocked ones in. Returns when a batch that is not full will start."""
    while True:
        due = math.inf
        if queue.waiting and queue.running < queue.servers:
            ready = not queue.interval or queue.waiting >= queue.batch_size
            due = queue.clock if ready else batch_due(queue, store)
        if due <= queue.clock + tie(queue.clock):
            start(queue, store, given, counted)
        elif queue.blocked and not is_full(queue):
            slot = store.lines[queue.ranks, 0]
            step_out(queue, store, slot)
            line_up(queue, store, slot, WAITING)
            queue.owed += queue.released_on_entry
        else:
            return due


@step
def _advance(queue: Record, given: Given, counted: Counted, now: float) -> None:
    passed = max(now - queue.clock, 0.0)
    present = queue.waiting + queue.in_service
    queue.presence += passed * present
    if present < len(counted.levels):
        counted.levels[present] += passed
    if queue.follows and queue.running:
        queue.progress += passed / stretch(queue, given)
    queue.clock = max(now, queue.clock)


@step
def _load(queue: Record, store: Store, state: Records, first: int, key: float) -> int:
    """Set the queue up from one key's entries. Returns where the next key's begin."""
    queue.running = queue.in_service = queue.waiting = queue.blocked = queue.returning = 0
    queue.idle = queue.change = queue.refusals = 0
    queue.clock, queue.progress = queue.since, 0.0
    queue.servers, queue.owed = queue.first_servers, queue.clients
    while first < len(state) and state[first].key == key:
        entry = state[first]
        first += 1
        if entry.status == CLOCK:
            queue.clock, queue.owed = entry.time, max(queue.clients - entry.size, 0)
            queue.sent, queue.most_sent = entry.number, entry.number + queue.most_sent
        elif entry.status == TIMER:
            store.timers[queue.idle] = entry.time
            queue.idle += 1
        else:
            slot = claim(queue, store)
            store.jobs[slot] = entry
            if entry.status == RUNNING:
                queue.running += 1
                queue.in_service += entry.size
                settle(store.ends, queue.running, store.jobs, queue.running - 1, entry.time, slot)
            elif entry.status == RETURNING:
                wake_at(queue, store, slot, entry.time)
            else:
                line_up(queue, store, slot, entry.status)
    while queue.interval and queue.idle + queue.running < queue.timed_servers:
        store.timers[queue.idle] = queue.clock + queue.interval
        queue.idle += 1
    return first


@step
def _save(queue: Record, store: Store, state: Records, saved: int, key: float) -> int:
    """Empty the queue into entries, in an order that depends only on what it holds."""
    first = saved
    for line in range(queue.ranks + 1):
        while store.lines[line, 0] != NOBODY:
            slot = store.lines[line, 0]
            step_out(queue, store, slot)
            saved = _keep(queue, store, state, saved, slot, 0.0)
    while queue.running:
        time, slot = store.ends[0].time - queue.progress, store.ends[0].slot
        queue.running -= 1
        remove(store.ends, queue.running, store.jobs, slot)
        saved = _keep(queue, store, state, saved, slot, time)
    while queue.returning:
        time, slot = store.wakes[0].time, store.wakes[0].slot
        queue.returning -= 1
        remove(store.wakes, queue.returning, store.jobs, slot)
        saved = _keep(queue, store, state, saved, slot, time)
    # A key with no jobs is forgotten, timers and all.
    for server in range(queue.idle if saved > first or not queue.keyed else 0):
        saved = _note(state, saved, key, TIMER, store.timers[server], 0)
    if queue.clients:
        saved = _note(state, saved, key, CLOCK, queue.clock, queue.clients - queue.owed)
        state[saved - 1].number = queue.sent
    return saved


@step
def _keep(queue: Record, store: Store, state: Records, at: int, slot: int, time: float) -> int:
    state[at] = store.jobs[slot]
    entry = state[at]
    entry.time, entry.block, entry.earlier, entry.later = time, 0, 0, 0
    free(queue, store, slot)
    return at + 1


@step
def _note(state: Records, at: int, key: float, status: int, time: float, size: int) -> int:
    entry = state[at]
    entry.key, entry.status, entry.time, entry.size = key, status, time, size
    entry.arrival = entry.work = entry.patience = entry.places = entry.other_time = 0.0
    entry.number = entry.attempt = entry.kind = entry.rank = entry.block = 0
    entry.after_loss = entry.later = entry.earlier = entry.spot = 0
    return at + 1
