"""Distributions of a job's work, or of a random limit."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from bufferscope.core.errors import InputError
from bufferscope.numerics.arrays import Floats

_MOST_ATOMS = 8192
#: A value that is above a level only by rounding, as 3 · 0.1 is above 0.3, is taken to be at it.
_TIE = 1 + 1e-9


class Distribution(ABC):
    """A distribution on [0, ∞) with a finite, positive mean."""

    mean: float
    #: The variance over the squared mean; infinite for some Pareto distributions.
    scv: float
    #: From here on the tail is empty or falls exponentially; infinite for a heavy tail.
    _light_from = math.inf

    @abstractmethod
    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        """`n` independent draws."""

    @abstractmethod
    def scaled(self, factor: float) -> "Distribution":
        """The distribution of `factor` times the value."""

    def survival(self, x: ArrayLike) -> Floats:
        """P(S > x)."""
        return self._above(0, np.asarray(x, dtype=np.float64))

    def excess(self, x: ArrayLike) -> Floats:
        """E[max(S − x, 0)]."""
        level = np.asarray(x, dtype=np.float64)
        return np.maximum(self._above(1, level) - level * self._above(0, level), 0)

    def quantiles(self, count: int = 256) -> Floats:
        """The middles of `count` equally likely ranges.

        >>> Exponential(1.0).quantiles(2).round(4)
        array([0.2877, 1.3863])
        """
        above = 1 - (np.arange(count) + 0.5) / count
        low, high = np.zeros(count), self.mean / above
        for _ in range(60):
            middle = (low + high) / 2
            beyond = self.survival(middle) > above
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        return np.asarray(high)

    def _thinned(self) -> "Distribution":
        """With rare values that are within 0.1% of each other joined, if there are very many."""
        return self

    def _cell_moments(self, edges: Floats) -> tuple[Floats, Floats, Floats]:
        """E[(S − a)^k; a < S ≤ b] for k = 0, 1 and 2, in each cell (a, b] between the edges."""
        left, width = edges[:-1], np.diff(edges)
        mass, first, second = (np.maximum(self._between(k, edges), 0) for k in range(3))
        offset = np.clip(first - left * mass, 0, width * mass)
        return mass, offset, np.clip(second - left * (first + offset), 0, width * offset)

    @abstractmethod
    def _above(self, order: int, x: Floats) -> Floats:
        """E[S^order; S > x]."""

    def _between(self, order: int, edges: Floats) -> Floats:
        return -np.diff(self._above(order, edges))


class _TwoTailed(Distribution):
    """Takes differences in whichever tail is the smaller, so that narrow cells keep digits."""

    @abstractmethod
    def _tail(self, order: int, x: Floats, *, upper: bool) -> Floats:
        """E[S^order; S > x], or E[S^order; S ≤ x]."""

    def _above(self, order: int, x: Floats) -> Floats:
        return self._tail(order, np.maximum(x, 0), upper=True)

    def _between(self, order: int, edges: Floats) -> Floats:
        split = min(int(np.searchsorted(edges, self.mean)), len(edges) - 1)
        lower = np.diff(self._tail(order, edges[: split + 1], upper=False))
        return np.concatenate([lower, -np.diff(self._tail(order, edges[split:], upper=True))])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.mean:g}, {self.scv:g})"


class Gamma(_TwoTailed):
    """An `scv` of 1/k is the sum of k exponential stages.

    >>> Gamma(2.0, scv=0.5).survival(1.0).round(4)
    np.float64(0.7358)
    """

    _light_from = 0.0

    def __init__(self, mean: float, scv: float) -> None:
        self.mean, self.scv = _mean(mean), _scv(scv)

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.gamma(1 / self.scv, self.mean * self.scv, n)

    def scaled(self, factor: float) -> Distribution:
        return Gamma(self.mean * factor, self.scv)

    def _tail(self, order: int, x: Floats, *, upper: bool) -> Floats:
        from scipy.special import gammainc, gammaincc

        moment = self.mean**order * (1 + self.scv if order == 2 else 1)
        share = (gammaincc if upper else gammainc)(1 / self.scv + order, x / self.mean / self.scv)
        return np.asarray(moment * share)


class Exponential(Gamma):
    def __init__(self, mean: float) -> None:
        super().__init__(mean, 1.0)

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.exponential(self.mean, n)

    def scaled(self, factor: float) -> Distribution:
        return Exponential(self.mean * factor)

    def _tail(self, order: int, x: Floats, *, upper: bool) -> Floats:
        if not upper:
            return super()._tail(order, x, upper=False)
        factor = 1.0 if order == 0 else x + self.mean
        return np.exp(-x / self.mean) * (factor**2 + self.mean**2 if order == 2 else factor)

    def __repr__(self) -> str:
        return f"Exponential({self.mean:g})"


class Lognormal(_TwoTailed):
    def __init__(self, mean: float, scv: float) -> None:
        self.mean, self.scv = _mean(mean), _scv(scv)
        self._sigma = math.sqrt(math.log1p(self.scv))
        self._mu = math.log(self.mean) - self._sigma**2 / 2

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.lognormal(self._mu, self._sigma, n)

    def scaled(self, factor: float) -> Distribution:
        return Lognormal(self.mean * factor, self.scv)

    def _tail(self, order: int, x: Floats, *, upper: bool) -> Floats:
        from scipy.special import ndtr

        z = (np.log(np.maximum(x, 1e-300)) - self._mu) / self._sigma - order * self._sigma
        moment = math.exp(order * self._mu + (order * self._sigma) ** 2 / 2)
        return np.asarray(moment * ndtr(-z if upper else z))


class Pareto(Distribution):
    """P(S > x) = (least / x)^shape from the least value on, which is mean · (1 − 1/shape)."""

    def __init__(self, mean: float, shape: float) -> None:
        self.mean = _mean(mean)
        self.shape = _within("a Pareto shape", shape, 1.01, 1000)
        self.scv = 1 / (self.shape * (self.shape - 2)) if self.shape > 2 else math.inf
        self._least = self.mean * (1 - 1 / self.shape)

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        return self._least * (1 + rng.pareto(self.shape, n))

    def scaled(self, factor: float) -> Distribution:
        return Pareto(self.mean * factor, self.shape)

    def _above(self, order: int, x: Floats) -> Floats:
        if order >= self.shape:
            return np.full(x.shape, math.inf)
        moment = self._least**order * self.shape / (self.shape - order)
        return np.asarray(moment * np.maximum(x / self._least, 1) ** (order - self.shape))

    def _between(self, order: int, edges: Floats) -> Floats:
        # Integrated cell by cell, because the second moment above a level may be infinite.
        logs, power = np.log(np.maximum(edges / self._least, 1)), order - self.shape
        growth = np.expm1(power * np.diff(logs)) / power if power else np.diff(logs)
        return np.asarray(self.shape * self._least**order * np.exp(power * logs[:-1]) * growth)

    def __repr__(self) -> str:
        return f"Pareto({self.mean:g}, {self.shape:g})"


class Empirical(Distribution):
    """Each of `values` with a chance in proportion to its weight; by default all alike.

    >>> sizes = Empirical([1, 3], weights=[3, 1])
    >>> sizes.mean, sizes.survival([0.5, 1, 3])
    (1.5, array([1.  , 0.25, 0.  ]))
    """

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        given = checked_numbers("values", values)
        shares = np.ones(len(given)) if weights is None else checked_numbers("weights", weights)
        if len(shares) != len(given):
            raise InputError(f"give one weight for each value, not {len(shares)} for {len(given)}")
        kept, weights = given[shares > 0], shares[shares > 0]
        if not kept.any():
            raise InputError("an empirical distribution needs a value above 0 that has weight")
        if not (kept[1:] > kept[:-1]).all():
            kept, position = np.unique(kept, return_inverse=True)
            weights = np.bincount(position, weights)
        #: The distinct values in order, and the chance of each.
        self.values: Floats = kept
        self.weights: Floats = weights / shares.sum()
        self.mean = _mean(float(self.weights @ self.values))
        self.scv = float(self.weights @ (self.values / self.mean - 1) ** 2)
        self._light_from = float(self.values[-1])

    @cached_property
    def _tails(self) -> list[Floats]:
        tails = [
            np.append(np.cumsum((self.weights * self.values**k)[::-1])[::-1], 0) for k in range(3)
        ]
        tails[0] /= tails[0][0]
        return tails

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        return rng.choice(self.values, n, p=self.weights)

    def scaled(self, factor: float) -> Distribution:
        return Empirical(self.values * factor, self.weights)

    def _thinned(self) -> Distribution:
        if len(self.values) <= _MOST_ATOMS:
            return self
        # A frequent value stays apart, since a limit or a deadline may be set to just that.
        apart = self.weights > max(1 / _MOST_ATOMS, self.weights.min())
        bands = np.floor(1000 * np.log(np.maximum(self.values, 1e-300)))
        groups = np.cumsum(np.append(False, (np.diff(bands) > 0) | apart[1:] | apart[:-1]))
        weights = np.bincount(groups, self.weights)
        values = np.bincount(groups, self.weights * self.values) / weights
        values[groups[apart]] = self.values[apart]
        return Empirical(values, weights)

    def _above(self, order: int, x: Floats) -> Floats:
        return np.asarray(self._tails[order][np.searchsorted(self.values, x * _TIE, "right")])

    def _cell_moments(self, edges: Floats) -> tuple[Floats, Floats, Floats]:
        inside = slice(*np.searchsorted(self.values, edges[[0, -1]] * _TIE, "right"))
        cell = np.searchsorted(edges * _TIE, self.values[inside]) - 1
        offset = self.values[inside] - edges[cell]
        mass, first, second = (
            np.bincount(cell, self.weights[inside] * offset**k, len(edges) - 1).astype(float)
            for k in range(3)
        )
        return mass, first, second

    def __repr__(self) -> str:
        return f"Empirical(<{len(self.values)} values with mean {self.mean:g}>)"


class Deterministic(Empirical):
    def __init__(self, value: float) -> None:
        super().__init__([_mean(value)])

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        return np.full(n, self.mean)

    def scaled(self, factor: float) -> Distribution:
        return Deterministic(self.mean * factor)

    def __repr__(self) -> str:
        return f"Deterministic({self.mean:g})"


def _mean(value: object) -> float:
    return _within("a distribution's mean", value, 1e-30, 1e30)


def _scv(value: object) -> float:
    return _within("an SCV (the variance over the squared mean)", value, 1e-6, 1e4)


def _within(name: str, value: object, least: float, most: float) -> float:
    if not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def checked_numbers(name: str, values: ArrayLike) -> Floats:
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1 or not np.all((numbers >= 0) & (numbers <= 1e100)):
        raise InputError(f"the {name} must be a list of finite numbers, none below 0")
    return numbers
