import math

import numpy as np
import pytest
from scipy import integrate, stats

from bufferscope import InputError
from bufferscope.solver import Deterministic, Empirical, Exponential, Gamma, Lognormal, Pareto

PEERS = [
    (Exponential(0.5), stats.expon(scale=0.5)),
    (Gamma(2.0, 0.25), stats.gamma(4, scale=0.5)),
    (Gamma(2.0, 4.0), stats.gamma(0.25, scale=8)),
    (Lognormal(math.exp(0.5), math.e - 1), stats.lognorm(1)),
    (Pareto(1.5, 3.0), stats.pareto(3)),
]


@pytest.mark.parametrize(("ours", "peer"), PEERS, ids=lambda value: type(value).__name__)
def test_a_family_equals_scipys(ours, peer):
    levels = np.array([0, 0.1, 1, 2.5, 20])
    excess = [integrate.quad(peer.sf, x, np.inf, epsabs=0, epsrel=1e-9)[0] for x in levels]
    assert (ours.mean, ours.scv) == pytest.approx((peer.mean(), peer.var() / peer.mean() ** 2))
    assert ours.survival(levels) == pytest.approx(peer.sf(levels), rel=1e-9, abs=0)
    assert ours.excess(levels) == pytest.approx(excess, rel=1e-6, abs=0)
    assert ours.scaled(3).survival(3 * levels) == pytest.approx(peer.sf(levels), rel=1e-9, abs=0)
    assert stats.kstest(ours.sample(np.random.default_rng(0), 20_000), peer.cdf).pvalue > 1e-3


def test_an_empirical_distribution_joins_equal_values_and_drops_weightless_ones():
    sizes = Empirical([3, 1, 3, 9, 0], [1, 4, 2, 0, 1])
    assert sizes.values.tolist() == [0, 1, 3]
    assert sizes.mean == pytest.approx(13 / 8)
    assert sizes.survival([0, 1, 3]) == pytest.approx([7 / 8, 3 / 8, 0])
    assert sizes.excess([0.5, 2]) == pytest.approx([9.5 / 8, 3 / 8])
    draws = sizes.sample(np.random.default_rng(0), 40_000)
    assert np.mean(draws == 3) == pytest.approx(3 / 8, abs=0.01)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Exponential(0), "mean"),
        (lambda: Exponential("1"), "mean"),
        (lambda: Deterministic(math.nan), "mean"),
        (lambda: Gamma(1, 0), "SCV"),
        (lambda: Lognormal(1, math.inf), "SCV"),
        (lambda: Pareto(1, 1), "shape"),
        (lambda: Empirical([]), "above 0"),
        (lambda: Empirical([0, 0]), "above 0"),
        (lambda: Empirical([1, -1]), "values"),
        (lambda: Empirical([[1, 2]]), "values"),
        (lambda: Empirical([1, 2], [1]), "one weight"),
    ],
)
def test_bad_parameters_are_named(make, named):
    with pytest.raises(InputError, match=named):
        make()
