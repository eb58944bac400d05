"""How many jobs arrive during one service time."""

import math

import numpy as np
from numpy.typing import NDArray

from bufferscope.core.distributions import Distribution, Empirical, Gamma
from bufferscope.numerics.arrays import Floats

Complexes = NDArray[np.complex128]
#: Below this many arrivals in a service, the powers and factorials in their chances fit a float.
_SMALL_MEAN = 30.0
_FACTORIALS = np.array([float(math.factorial(count)) for count in range(150)])


def as_mixture(service: Distribution, load: float, levels: int) -> Gamma | Empirical:
    """The service in units of the mean gap between arrivals, in a form with exact arrival counts.

    Other families, and large samples, become two atoms for each of many cells, which keep the
    cell's mean and variance. Cells are narrow beside their position and a Poisson count's spread.
    """
    scaled = service.scaled(load / service.mean)
    if isinstance(scaled, Gamma) or (isinstance(scaled, Empirical) and len(scaled.values) <= 1024):
        return scaled
    by_spread = np.arange(0, math.sqrt(levels) + 8, 0.25) ** 2
    by_position = load * np.concatenate([np.geomspace(1e-3, 1e4, 280), np.geomspace(2e4, 1e14, 40)])
    edges = np.union1d(by_spread, by_position)
    mass, first, second = scaled._cell_moments(edges)
    used = mass > 1e-290
    left, mass, offset = edges[:-1][used], mass[used], first[used] / mass[used]
    spread = np.minimum(np.sqrt(np.maximum(second[used] / mass - offset**2, 0)), offset)
    values = np.concatenate([[0], left + offset - spread, left + offset + spread])
    weights = np.append(1 - scaled.survival(0.0), np.tile(mass / 2, 2))
    if (rest := float(scaled.survival(edges[-1]))) > 1e-290:
        values = np.append(values, edges[-1] + scaled.excess(edges[-1]) / rest)
        weights = np.append(weights, rest)
    return Empirical(values, weights)


def arrival_counts(service: Gamma | Empirical, n: int) -> tuple[float, Floats, Floats]:
    """log P(A = 0), and P(A > k) and E[max(A − k, 0)] for k < n, at one arrival a time unit."""
    log_none, more, far = (
        _negative_binomial(service, n) if isinstance(service, Gamma) else _poissons(service, n)
    )
    return log_none, more, np.cumsum(more[::-1])[::-1] + far


def transform(service: Gamma | Empirical, first: complex, step: complex, n: int) -> Complexes:
    """E[exp(−sS)] at n evenly spaced points s, which share one positive real part."""
    if isinstance(service, Gamma):
        points = first + step * np.arange(n)
        return np.asarray((1 + points * service.mean * service.scv) ** (-1 / service.scv))
    used = service.values < 40 / first.real
    values, side = service.values[used], math.isqrt(n - 1) + 1
    # Each point is a coarse step plus a fine one, so few exponentials and one product give all.
    coarse = np.exp(-np.outer(first + step * side * np.arange(side), values))
    fine = np.exp(-np.outer(values, step * np.arange(side)))
    return np.asarray(((coarse * service.weights[used]) @ fine).ravel()[:n])


def _negative_binomial(service: Gamma, n: int) -> tuple[float, Floats, float]:
    from scipy.special import betainc

    shape, scale = 1 / service.scv, service.mean * service.scv
    chance = scale / (1 + scale)
    more = betainc(np.arange(1.0, n + 2), shape, chance)
    far = service.mean * betainc(n, shape + 1, chance) - n * more[n]
    return -shape * math.log1p(scale), more[:n], max(float(far), 0.0)


def _poissons(service: Empirical, n: int) -> tuple[float, Floats, float]:
    means, weights = service.values, service.weights
    log_none = float(np.logaddexp.reduce(np.log(weights) - means))
    # Each mean's counts are taken over a band outside which their chance is below 1e-40.
    reach = 14 * np.sqrt(means)
    lows, highs = np.maximum(np.floor(means - reach), 0), means + reach + 40
    small, near = int(np.searchsorted(means, _SMALL_MEAN)), int(np.searchsorted(lows, n, "right"))
    chances = np.zeros(max(int(highs[:near].max(initial=0)), n) + 1)
    if small > (first := int(means[0] == 0)):
        # As in `transform`, each count is a coarse step plus a fine one.
        part, size = slice(first, small), int(highs[small - 1])
        fine, log_means = np.arange(math.isqrt(size) + 1)[:, None], np.log(means[part])
        coarse = np.exp(fine * len(fine) * log_means + np.log(weights[part]) - means[part])
        chances[:size] = (coarse @ np.exp(fine * log_means).T).ravel()[:size] / _FACTORIALS[:size]
    if near > small:
        part = slice(small, near)
        widths = (highs[part] - lows[part]).astype(np.int64)
        starts = widths.cumsum() - widths - lows[part].astype(np.int64)
        counts = np.arange(widths.sum()) - starts.repeat(widths)
        log_factorials = np.log(np.arange(len(chances)).clip(1)).cumsum()
        logs = counts * np.log(means[part]).repeat(widths) - log_factorials[counts]
        logs += (np.log(weights[part]) - means[part]).repeat(widths)
        chances += np.bincount(counts, np.exp(logs), len(chances))
    more = chances[:0:-1].cumsum()[::-1]
    far = more[n:].sum() + weights[near:] @ (means[near:] - n)
    return log_none, more[:n] + weights[near:].sum(), float(far)
