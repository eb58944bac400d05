"""What happens within one step of a rebuilt queue, where jobs are too many to follow.

A replay in steps misses the swings inside them. At a steady load it loses what the real queue
would with about 1.17 standard deviations of a step's net input more places (Siegmund, "Corrected
diffusion approximations in certain random walk problems"). The difference between those two
steady losses is added for each step, so that Poisson traffic comes out right at any rate.
"""

import functools
import math

import numpy as np
from scipy.special import gammaincc, gammaln

from bufferscope.numerics.arrays import Floats
from bufferscope.numerics.compiled import step

#: Tables have a row for each of these loads, which lie closest together about 1.
_HALF = 100
_SIGNED = np.linspace(-1, 1, 2 * _HALF + 1).clip(-0.9999, 0.9999) + 1e-4 / _HALF
LOADS = (1 + _SIGNED * abs(_SIGNED)) / (1 - _SIGNED * abs(_SIGNED))
ROWS = len(LOADS)


@step
def row_of(arriving: float, serving: float) -> float:
    """Where a load lies among `LOADS`."""
    balance = (arriving - serving) / (arriving + serving + 1e-300)
    return min(_HALF * (1 + math.copysign(math.sqrt(abs(balance)), balance)), ROWS - 1.000001)


@functools.lru_cache(maxsize=256)
def tails(servers: int, clump: float) -> Floats:
    """By load: q and log r, such that with no limit an arrival finds j or more waiting places
    taken, and no server free, with the chance q r^j; and the load.

    `clump` is the mean of the squared coefficients of variation of gaps and service times. At 1
    this is M/M/c. Above, it is exact in r for geometric batches, and Hayward's rule gives q.
    """
    scale = max(clump, 1.0)
    width, offered = servers / scale, LOADS * servers / scale
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        above = gammaincc(width + 1, offered)
        erlang = np.exp(width * np.log(offered) - offered - gammaln(width + 1)) / above
    floor = (1 - 1 / LOADS).clip(0)
    erlang = np.where(above > 1e-250, erlang, floor + 1 / (offered * (LOADS - 1)))
    first = erlang / np.maximum(1 - LOADS + LOADS * erlang, 1e-12)
    decay = np.log(LOADS) / clump if clump < 1 else np.log1p((LOADS - 1) / clump)
    return np.array([np.maximum(first, 1e-300), decay, LOADS])


def steady_loss(servers: int, clump: float, places: Floats) -> Floats:
    """The share of jobs lost, by load (rows) and waiting places.

    >>> float(np.interp(0.5, LOADS, steady_loss(1, 1.0, np.array([1.0]))[:, 0]).round(3))
    0.143
    """
    first, decay, load = tails(servers, clump)[:, :, None]
    full = np.exp((np.log(first) + decay * np.minimum(places, 1e15)).clip(-700, 600))
    return np.asarray(((1 - load) * full / (1 - load * full)).clip(0, 1))


def blur(jobs_in_a_step: Floats | float, clump: float) -> Floats:
    """The places that a replay in steps has in effect, beyond its own."""
    return np.asarray(np.sqrt(1.36 * 2 * clump * jobs_in_a_step + 1) - 1)


def missed_loss(servers: int, clump: float, places: Floats, served_in_a_step: float) -> Floats:
    """The share of jobs that is lost within steps, by load (rows) and waiting places."""
    more = blur(served_in_a_step * (1 + LOADS[:, None].clip(max=3)) / 2, clump)
    missed = steady_loss(servers, clump, places) - steady_loss(servers, clump, places + more)
    return missed.clip(0)


def missed_holding(servers: int, clump: float, places: Floats, served_in_a_step: float) -> Floats:
    """The same for the share of jobs that a queue with no limit has beyond so many places."""
    first, decay, _ = tails(servers, clump)[:, :, None]
    more = blur(served_in_a_step * (1 + LOADS[:, None].clip(max=3)) / 2, clump)
    beyond = (first * np.exp((decay * each).clip(-700, 0)) for each in (places, places + more))
    return np.asarray(next(beyond) - next(beyond))


@step
def found_waiting(
    waiting: float,
    places: float,
    arriving: float,
    serving: float,
    clump: float,
    table: Floats,
    toss: float,
    draw: float,
) -> float:
    """The jobs that wait at a moment in a step that ended with `waiting`; below 0 if a server is
    free. A queue that settles within the step has the steady distribution, from `tails`.
    """
    variance, drift = clump * (arriving + serving) + 1e-300, arriving - serving
    settling = 4.9 * variance / (places + 1) ** 2 + drift**2 / (2 * variance)
    from_the_wall = waiting if drift < 0 else places - waiting
    if variance < 2 or from_the_wall**2 > variance or toss < math.exp(-settling):
        return waiting
    row = int(row_of(arriving, serving) + 0.5)
    first, decay, load = table[0, row], table[1, row], table[2, row]
    if decay * places > 30:
        return max(places - math.floor(-math.log(draw + 1e-300) / decay), -1.0)
    tail = 1 - draw * (1 - load * first * math.exp(decay * places))
    return max(min(math.floor(math.log(max(tail / first, 1e-300)) / decay), places), -1.0)
