"""Plays one interval at the observed limit, under a pattern of traffic."""

import math
from typing import NamedTuple

import numpy as np

from bufferscope.numerics.arrays import Floats, Ints
from bufferscope.numerics.compiled import compiled, step
from bufferscope.reconstruction.patterns import (
    MOST_STEPS,
    NORMAL,
    PAUSES,
    STEADY,
    UNIFORM,
    Pattern,
    paint,
    scatter,
    spread,
    start_of,
)
from bufferscope.reconstruction.queue import Intervals
from bufferscope.reconstruction.steady import found_waiting, row_of

#: The rows of a sheet, which has a column for each step: the jobs expected to come and to be
#: servable; those that came and were servable; and the depth at its end, and the jobs that it lost.
ARRIVING, SERVING, CAME, SERVABLE, DEPTH, LOST = range(6)
#: The columns of `predict`: the jobs lost in steps and within them, and the waiting jobs at some
#: moments, of which the last is the interval's end.
IN_STEPS, WITHIN_STEPS, SEEN = range(3)
MOMENTS = 4
#: Counts that differ by this many standard deviations show that the rate changed.
CLEAR_TURN = 5.0


class Stage(NamedTuple):
    """What all trials of one queue share."""

    intervals: Intervals
    #: How many steps each interval has.
    steps: Ints
    servers: float
    timeout: float
    table: Floats


@step
def staying(servable: float, servers: float) -> float:
    """The share of the jobs that a step leaves in service, where none waits.

    One turn to serve ends one job in `servers`, and many turns leave about the offered load.
    """
    others = servers - 1 + 1e-9
    return others / (others + servable)


@step
def possible_service(stage: Stage, pattern: Pattern, row: int, key: int) -> float:
    """How many jobs the servers could have finished in an interval."""
    usual = pattern.speed * stage.intervals.manned[row]
    swing = math.sqrt(usual * pattern.service_noise) * stage.table[NORMAL, start_of(key, 1)]
    return max(usual + swing, 0.0)


@step
def turn(intervals: Intervals, row: int, score: float, arriving: Floats) -> None:
    """Let the rate go from that of the interval before to that of the one after, where its own
    lies between them and their counts differ by `score` standard deviations.
    """
    earlier, later = max(row - 1, 0), min(row + 1, len(intervals.length) - 1)
    length, steps = intervals.length[row], len(arriving)
    was = intervals.arrivals[earlier] / intervals.length[earlier] * length
    becomes = intervals.arrivals[later] / intervals.length[later] * length
    between = (was - intervals.arrivals[row]) * (intervals.arrivals[row] - becomes) > 0
    if between and (was - becomes) ** 2 > score**2 * (was + becomes):
        share = (intervals.arrivals[row] - becomes) / (was - becomes)
        for each in range(steps):
            arriving[each] = 0.0
        paint(arriving, 0.0, share * steps, was / steps)
        paint(arriving, share * steps, (1 - share) * steps, becomes / steps)


@step
def add_noise(stage: Stage, pattern: Pattern, sheet: Floats, steps: int, key: int) -> None:
    came, servable, table = sheet[CAME, :steps], sheet[SERVABLE, :steps], stage.table
    scatter(sheet[ARRIVING, :steps], pattern.arrival_noise, came, table, start_of(key, 2))
    scatter(sheet[SERVING, :steps], pattern.service_noise, servable, table, start_of(key, 3))


@step
def play(stage: Stage, row: int, sheet: Floats) -> tuple[float, float]:
    """From the scraped depth. Gives the jobs lost, and by how much the peak missed the limit."""
    intervals, steps, servers = stage.intervals, stage.steps[row], stage.servers
    depth, capacity = intervals.before[row], intervals.capacity[row]
    # With a timeout, no more wait than came within it.
    reach = min(stage.timeout / intervals.length[row] * steps, 1e12)
    whole = int(reach)
    earlier = max(intervals.arrivals[max(row - 1, 0)] / steps, (depth - servers) / reach)
    recent, lost, room = earlier * whole, 0.0, np.inf
    for each in range(steps):
        present, servable = depth + sheet[CAME, each], sheet[SERVABLE, each]
        depth = max(present - servable, present * staying(servable, servers))
        ceiling = capacity
        if stage.timeout < np.inf:
            oldest = sheet[CAME, each - whole] if each >= whole else earlier
            recent += sheet[CAME, each] - oldest
            ceiling = min(capacity, servers + max(recent + (reach - whole) * oldest, 0.0))
        room = min(room, ceiling - depth)
        sheet[LOST, each] = max(depth - ceiling, 0.0)
        lost += sheet[LOST, each]
        depth = sheet[DEPTH, each] = min(depth, ceiling)
    return lost, max(room, 0.0)


@step
def _below_the_limit(sheet: Floats, each: int, room: float, clump: float, draw: float) -> float:
    """A queue that met its limit within a step has since fallen from it, as a Brownian bridge does
    from its peak. Gives how much lower it is than the replay in steps says.
    """
    rise = sheet[CAME, each] - sheet[SERVABLE, each]
    variance = max(clump * (sheet[ARRIVING, each] + sheet[SERVING, each]) - 1, 0.0)
    fall = (math.sqrt(rise * rise - 2 * variance * math.log(draw + 1e-300)) - rise) / 2
    return max(fall - room - 0.5, 0.0)


@compiled
def predict(
    stage: Stage, pattern: Pattern, rows: Ints, missed: Floats, tails: Floats, places: float
) -> Floats:
    """What these intervals would show, given only their arrivals and their first depth."""
    intervals, table = stage.intervals, stage.table
    sheet, result = np.zeros((6, MOST_STEPS)), np.zeros((len(rows), SEEN + MOMENTS))
    clump = (pattern.arrival_noise + pattern.service_noise) / 2
    for key, row in enumerate(rows):
        steps = stage.steps[row]
        arriving, serving = sheet[ARRIVING, :steps], sheet[SERVING, :steps]
        service = possible_service(stage, pattern, row, key)
        spread(
            pattern,
            pattern.strength,
            intervals.length[row],
            intervals.arrivals[row],
            intervals.quiet[row],
            service,
            arriving,
            serving,
            table,
            key,
        )
        if pattern.shape in (STEADY, PAUSES):
            turn(intervals, row, CLEAR_TURN, arriving)
        add_noise(stage, pattern, sheet, steps, key)
        result[key, IN_STEPS] = play(stage, row, sheet)[0]
        within = 0.0
        for each in range(steps if len(missed) else 0):
            load = row_of(arriving[each], serving[each])
            low = int(load)
            within += arriving[each] * (
                missed[low] + (load - low) * (missed[low + 1] - missed[low])
            )
        result[key, WITHIN_STEPS] = within
        at = start_of(key, 4)
        for moment in range(MOMENTS):
            each = max((moment + 1) * steps // MOMENTS - 1, 0)
            toss, draw = table[UNIFORM, at + 2 * moment], table[UNIFORM, at + 2 * moment + 1]
            waiting = sheet[DEPTH, each] - stage.servers
            found = found_waiting(
                *(waiting, places, arriving[each], serving[each]), *(clump, tails, toss, draw)
            )
            if found == waiting:
                found -= _below_the_limit(sheet, each, places - waiting, clump, draw)
            elif clump > 1:
                # Jobs that come in clumps find a longer queue than a scrape does.
                rate = serving[each] + (arriving[each] - serving[each]) / clump
                found *= table[UNIFORM, at + 9 + moment] * rate <= arriving[each]
            result[key, SEEN + moment] = max(found, 0.0)
    return result
