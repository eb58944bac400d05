import numpy as np
import pytest

from bufferscope import InputError, Observer
from tests.monitor.plain import at, estimate, log_of, mm1k_loss, poisson

CASES = {
    "M/M/1": ({"load": 0.9}, None),
    "M/D/1": ({"load": 0.9, "service": "det"}, None),
    "lognormal": ({"load": 0.8, "service": "lognormal"}, None),
    "M/M/4": ({"load": 0.9, "servers": 4}, None),
    "overload": ({"load": 1.2}, 15),
}


def worst_errors(name, seed):
    """The relation's largest relative errors on loss and mean wait, at losses of 1% or more."""
    model, limit = CASES[name]
    trace = poisson(1_000_000, seed=seed, **model)
    settings = {"servers": model.get("servers", 1), "capacity": limit}
    relation, replay = (
        estimate(
            trace, method=m, capacities=range(settings["servers"], limit or 60), **settings
        ).curve
        for m in ("relation", "replay")
    )
    rows = (replay["loss"] >= 0.01) & (replay["mean_wait"] > 0)
    assert rows.sum() > 5
    return [np.abs(relation[c][rows] / replay[c][rows] - 1).max() for c in ("loss", "mean_wait")]


@pytest.mark.parametrize("name", CASES)
def test_within_5_percent_of_the_replay_on_a_million_poisson_jobs(name):
    assert max(worst_errors(name, 0)) < 0.05


def test_every_figure_of_mm1k():
    load, capacity = 0.8, 5
    result = estimate(poisson(400_000, load, 1), method="relation", distributions=True, deadline=3)
    shares = load ** np.arange(capacity + 1) / (load ** np.arange(capacity + 1)).sum()
    loss, jobs = shares[-1], shares @ np.arange(capacity + 1)
    rng = np.random.default_rng(0)
    found = rng.choice(capacity, 400_000, p=shares[:-1] / (1 - loss))
    expected = {
        "loss": loss,
        "mean_jobs": jobs,
        "throughput": load * (1 - loss),
        "mean_wait": jobs / (load * (1 - loss)) - 1,
        "p99_wait": np.quantile(rng.gamma(found), 0.99),
        "on_time": (1 - loss) * np.mean(rng.gamma(found + 1) <= 3),
    }
    assert {name: at(result, capacity, name) for name in expected} == pytest.approx(
        expected, rel=0.03
    )
    assert at(result, capacity, "distribution") == pytest.approx(shares, abs=0.005)
    assert at(result, capacity, "loss_low") < loss < at(result, capacity, "loss_high")


def test_a_bounded_log_gives_smaller_capacities_and_no_larger():
    result = estimate(log_of(poisson(100_000, 0.9, 2), capacity=8), method="relation")
    assert at(result, 8) == pytest.approx(result.observed.lost / 100_000)
    assert at(result, 3) == pytest.approx(mm1k_loss(0.9, 3), rel=0.03)
    assert np.isnan(at(result, 9))
    assert any("observed limit" in reason for reason in result.audit.reasons)


def test_an_unbounded_overload_has_no_relation():
    result = estimate(poisson(20_000, 1.3, 3), method="relation")
    assert np.isnan(result.curve["loss"]).all()
    assert any("overload" in reason for reason in result.audit.reasons)


def test_a_path_that_lost_jobs_to_another_rule_has_no_relation():
    trace = poisson(20_000, 0.9, 4)
    result = estimate(trace, policy="wait", observed_policy="count", capacity=5, capacities=[2])
    assert np.isnan(at(result, 2, "relation_loss"))
    assert at(result, 2) == at(estimate(trace, policy="wait", capacities=[2]), 2)
    assert (result.observed.policy, result.observed.capacity) == ("count", 5)


def test_fit_says_which_method_to_use():
    with pytest.raises(InputError, match="replay or solver"):
        Observer(policy="fit", method="relation")
