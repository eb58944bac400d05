"""The ways in which an interval's jobs, and its service, may be spread over its steps."""

import math
from typing import NamedTuple

import numpy as np

from bufferscope.numerics.arrays import Floats
from bufferscope.numerics.compiled import step

#: At a constant rate; in bursts of one length, or of random ones; at a rate that wanders; at a
#: constant rate while the servers pause now and then; or in bursts that come like clockwork.
STEADY, EVEN_BURSTS, BURSTS, WAVES, PAUSES, REGULAR = SHAPES = range(6)
#: The rows of `random_table`, and how many of its columns a run of draws may start at.
UNIFORM, NORMAL, EXPONENTIAL = range(3)
STARTS = 1 << 15
MOST_STEPS = 640


class Pattern(NamedTuple):
    shape: int
    #: Seconds that a burst, wave or pause lasts.
    duration: float
    #: Bursts: their rate over the servers'. Waves: the spread of the rate's logarithm.
    #: Pauses: the time paused for each second of work.
    strength: float
    #: The share of a quiet interval's jobs that come steadily, beside the bursts.
    background: float
    #: The variance over the mean of the arrivals and of the service in a step.
    arrival_noise: float
    service_noise: float
    #: Jobs a second with all servers busy.
    speed: float

    @property
    def clump(self) -> float:
        return (self.arrival_noise + self.service_noise) / 2


def dispersion(pattern: Pattern, length: float, arrivals: float) -> float:
    """About the variance over the mean that a pattern gives the count of a quiet interval."""
    duration, more = min(pattern.duration, length / 2), 0.0
    if pattern.shape in (EVEN_BURSTS, BURSTS):
        more = (1 - pattern.background) * pattern.strength * pattern.speed * duration
    elif pattern.shape == WAVES:
        more = arrivals / length * pattern.strength**2 * duration
    return pattern.arrival_noise + more


def random_table(seed: int) -> Floats:
    """Every draw is read from this, so that patterns are compared on the same draws."""
    random, size = np.random.default_rng(seed), STARTS + 4 * MOST_STEPS
    return np.array([random.random(size), random.normal(size=size), random.exponential(size=size)])


@step
def start_of(key: int, purpose: int) -> int:
    mixed = np.uint64(key * 8 + purpose + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64((mixed >> np.uint64(40)) % np.uint64(STARTS))  # type: ignore[return-value]


@step
def paint(rates: Floats, start: float, width: float, height: float) -> None:
    """Add `height` over a stretch of steps, which goes on at the first after the last."""
    at, within = int(start) % len(rates), start - int(start)
    while width > 1e-12:
        part = min(1 - within, width)
        rates[at] += height * part
        at, within, width = (at + 1 if at + 1 < len(rates) else 0), 0.0, width - part


@step
def spells(
    rates: Floats,
    share: float,
    steps_each: float,
    shape: int,
    height: float,
    table: Floats,
    at: int,
) -> None:
    """Add `height` over this share of the steps, in spells."""
    steps, even, regular = len(rates), shape in (EVEN_BURSTS, REGULAR), shape == REGULAR
    count = min(max(int(share * steps / steps_each + table[UNIFORM, at]), 1), steps)
    lengths = gaps = 0.0
    for spell in range(count):
        lengths += 1.0 if even else table[EXPONENTIAL, at + 2 * spell]
        gaps += 1.0 if regular else table[EXPONENTIAL, at + 2 * spell + 1]
    place = table[UNIFORM, at + 1] * steps
    for spell in range(count):
        width = (1.0 if even else table[EXPONENTIAL, at + 2 * spell]) / lengths * share * steps
        paint(rates, place, width, height)
        gap = 1.0 if regular else table[EXPONENTIAL, at + 2 * spell + 1]
        place += width + gap / gaps * (1 - share) * steps


@step
def spread(
    pattern: Pattern,
    strength: float,
    length: float,
    arrivals: float,
    quiet: float,
    service: float,
    arriving: Floats,
    serving: Floats,
    table: Floats,
    key: int,
) -> None:
    """Fill in the jobs that are expected to come, and that could be served, in each step."""
    steps, at = len(arriving), start_of(key, 0)
    steps_each = pattern.duration / length * steps
    for each in range(steps):
        arriving[each], serving[each] = arrivals / steps, service / steps
    if pattern.shape in (EVEN_BURSTS, BURSTS, REGULAR):
        excess = arrivals - pattern.background * quiet
        share = excess / (strength * pattern.speed * length)
        if 1e-9 < share < 1:
            for each in range(steps):
                arriving[each] -= excess / steps
            spells(arriving, share, steps_each, pattern.shape, excess / share / steps, table, at)
    elif pattern.shape == WAVES:
        memory = math.exp(-1 / steps_each)
        fresh, level, total = math.sqrt(1 - memory**2), table[NORMAL, at + steps], 0.0
        for each in range(steps):
            level = memory * level + fresh * table[NORMAL, at + each]
            arriving[each] = math.exp(strength * level)
            total += arriving[each]
        for each in range(steps):
            arriving[each] *= arrivals / total
    elif pattern.shape == PAUSES:
        share = strength / (1 + strength)
        # A pause may be rarer than a scrape.
        if share * steps < steps_each:
            happens = table[UNIFORM, at + 2] < share * steps / steps_each
            share = min(steps_each / steps, 0.95) if happens else 0.0
        height = service / steps * (1 + strength)
        for each in range(steps):
            serving[each] = height
        if share > 0:
            spells(serving, share, steps_each, PAUSES, -height, table, at)
    for each in range(steps):
        arriving[each], serving[each] = max(arriving[each], 0.0), max(serving[each], 0.0)


@step
def scatter(expected: Floats, noise: float, counts: Floats, table: Floats, at: int) -> None:
    """Random counts with the expected total, whose variance is `noise` times their mean."""
    steps, total = len(expected), 0.0
    for each in range(steps):
        total += expected[each]
        counts[each] = 0.0
    if total <= 0:
        return
    if total < 2 * steps * noise:
        # Few enough to place one by one, at sorted random moments.
        lumps, span = max(int(total / noise + 0.5), 1), 0.0
        for lump in range(lumps + 1):
            span += table[EXPONENTIAL, at + lump]
        size, scale, each, moment, reached = total / lumps, total / span, 0, 0.0, expected[0]
        for lump in range(lumps):
            moment += table[EXPONENTIAL, at + lump] * scale
            while moment > reached and each + 1 < steps:
                each += 1
                reached += expected[each]
            counts[each] += size
        return
    drawn = 1e-300
    for each in range(steps):
        mean, normal = expected[each], table[NORMAL, at + each]
        skew = min(noise, mean) * (normal * normal - 1) / 6
        counts[each] = max(mean + math.sqrt(mean * noise) * normal + skew, 0.0)
        drawn += counts[each]
    for each in range(steps):
        counts[each] *= total / drawn
