"""Rebuilds the whole traffic so that, at the observed limit, it agrees with every scrape."""

import math

import numpy as np

from bufferscope.numerics.arrays import Floats
from bufferscope.numerics.compiled import compiled, step
from bufferscope.reconstruction.patterns import (
    MOST_STEPS,
    NORMAL,
    PAUSES,
    STEADY,
    UNIFORM,
    Pattern,
    paint,
    spread,
    start_of,
)
from bufferscope.reconstruction.trial import (
    ARRIVING,
    CAME,
    CLEAR_TURN,
    DEPTH,
    LOST,
    SERVABLE,
    SERVING,
    Stage,
    add_noise,
    play,
    possible_service,
    turn,
)

_TRIES = 16


@compiled
def rebuild(stage: Stage, pattern: Pattern, losses: Floats, scale: float, salt: int) -> Floats:
    """The first four rows of a sheet, for all steps.

    Each interval is drawn until its losses and its last depth are near the scraped ones, and the
    rest is mended. `losses` are those that the steps themselves must show in each interval, and
    `scale` is a depth that counts as large.
    """
    intervals = stage.intervals
    traffic = np.empty((4, stage.steps.sum()), dtype=np.float32)
    sheet, best, first = np.zeros((6, MOST_STEPS)), np.zeros((6, MOST_STEPS)), 0
    for row, steps in enumerate(stage.steps):
        wanted, least = losses[row], np.inf
        noise = math.sqrt(pattern.service_noise * pattern.speed * intervals.manned[row] / steps)
        near = 1 + 0.1 * scale + noise
        for attempt in range(_TRIES):
            key = (salt * len(stage.steps) + row) * _TRIES + attempt
            _draw(stage, pattern, row, attempt, key, sheet)
            lost, room = play(stage, row, sheet)
            miss = abs(sheet[DEPTH, steps - 1] - intervals.after[row]) / near
            if wanted > 0:
                miss += (abs(lost - wanted) + min(room, 10 * scale)) / (near + 0.2 * wanted)
            elif wanted == 0 and lost > 0:
                miss += 1 + lost / near
            if miss < least or attempt == 0:
                least, sheet, best = miss, best, sheet
            if least < 1:
                break
        _mend(stage, row, wanted, best)
        if row and intervals.before[row] != intervals.after[row - 1]:
            _shift(best, 0, intervals.before[row] - intervals.after[row - 1])
        for part in range(4):
            for each in range(steps):
                traffic[part, first + each] = best[part, each]
        first += steps
    return traffic


@step
def _draw(stage: Stage, pattern: Pattern, row: int, attempt: int, key: int, sheet: Floats) -> None:
    """Later attempts stray further from the pattern."""
    intervals, table, steps = stage.intervals, stage.table, stage.steps[row]
    arriving, serving, at = sheet[ARRIVING, :steps], sheet[SERVING, :steps], start_of(key, 5)
    arrivals, served = intervals.arrivals[row], intervals.served[row]
    service = possible_service(stage, pattern, row, key)
    if intervals.saturated[row] or (served > service and served < np.inf):
        service = service if math.isnan(intervals.lost[row]) else served
    strength = pattern.strength * math.exp(attempt / _TRIES * table[NORMAL, at])
    spread(
        *(pattern, strength, intervals.length[row], arrivals, intervals.quiet[row], service),
        *(arriving, serving, table, key),
    )
    last = len(stage.steps) - 1
    earlier, later = max(row - 1, 0), min(row + 1, last)
    lost = intervals.lost[row] if intervals.lost[row] > 0 else 0.0
    if not intervals.saturated[row] and (intervals.stalled[earlier] or intervals.stalled[later]):
        # A stall ends or begins here, and lasts as long as the queue took to grow so much.
        ends = intervals.stalled[earlier]
        grown = intervals.after[row] - min(intervals.before[row], stage.servers)
        if ends:
            grown = intervals.capacity[row] - intervals.before[row] if lost else np.inf
        share = (grown + lost) / (arrivals + 1e-9) * math.exp(0.1 * table[NORMAL, at + 1])
        share = share if attempt % 2 == 0 and 0 <= share < 1 else table[UNIFORM, at]
        share = min(share, max(1 - served / (service + 1e-9), 0.0))
        for each in range(steps):
            serving[each] = 0.0
        paint(serving, share * steps if ends else 0.0, (1 - share) * steps, service / steps)
    elif attempt % 4 == 1:
        turn(intervals, row, 0.0, arriving)
    elif attempt % 4 != 3 and pattern.shape in (STEADY, PAUSES):
        turn(intervals, row, CLEAR_TURN, arriving)
    add_noise(stage, pattern, sheet, steps, key)


@step
def _shift(sheet: Floats, each: int, jobs: float) -> None:
    """Raise the depth at a step by so many jobs, or lower it."""
    came = sheet[CAME, each] + jobs
    sheet[CAME, each] = max(came, 0.0)
    sheet[SERVABLE, each] += max(-came, 0.0)


@step
def _mend(stage: Stage, row: int, wanted: float, sheet: Floats) -> None:
    intervals, steps, servers = stage.intervals, stage.steps[row], stage.servers
    lost, room = play(stage, row, sheet)
    added = 0.0
    if wanted > 0 and lost == 0 and room < np.inf:
        peak = 0
        for each in range(steps):
            peak = each if sheet[DEPTH, each] > sheet[DEPTH, peak] else peak
        added = room + wanted
        _shift(sheet, peak, added)
        lost, room = play(stage, row, sheet)
    if lost > 0 and wanted >= 0:
        for each in range(steps):
            _shift(sheet, each, (wanted / lost - 1) * sheet[LOST, each])
        added += wanted - lost
    # The jobs that are in service at a scrape come and go too quickly to matter.
    short = max(intervals.after[row], servers) - max(sheet[DEPTH, steps - 1], servers)
    _shift(sheet, steps - 1, short)
    # What was added is taken from the steps in which servers were free, so the count stays true.
    added += short
    spare = 0.0
    for each in range(steps - 1):
        spare += sheet[CAME, each] if sheet[DEPTH, each] < servers else 0.0
    if spare > 0:
        factor = min(max(1 - added / spare, 0.0), 1.2)
        for each in range(steps - 1):
            sheet[CAME, each] *= factor if sheet[DEPTH, each] < servers else 1.0
