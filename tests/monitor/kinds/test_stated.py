import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bufferscope import InputError, Observer
from bufferscope.solver import (
    Deterministic,
    Empirical,
    Exponential,
    Gamma,
    Lognormal,
    Pareto,
    solve,
    unbounded_tail,
)
from tests.monitor.solver.quick import solved_figures

POLICIES = ["count", "wait", "overflow", "fit"]
SERVICE = Exponential(0.01)
services = st.one_of(
    st.builds(Deterministic, st.floats(1e-6, 1e3)),
    st.builds(Gamma, st.floats(1e-6, 1e3), st.floats(0.01, 5)),
    st.builds(Lognormal, st.just(1.0), st.floats(0.01, 2)),
    st.builds(Pareto, st.just(1.0), st.floats(3, 10)),
    st.builds(Empirical, st.lists(st.floats(0, 10), max_size=5).map(lambda v: [1.0, *v])),
)


@settings(max_examples=40)
@given(services, st.floats(0.05, 4), st.sampled_from(POLICIES[1:]), st.floats(0.3, 20))
def test_work_is_conserved_and_a_higher_limit_loses_less_of_it(service, load, policy, limit):
    capacities = np.array([limit, 2 * limit]) * service.mean
    curve = solved_figures(load / service.mean, service, policy, capacities)
    assert 1 - curve["idle"] == pytest.approx(load * (1 - curve["work_loss"]), abs=1e-3)
    assert curve["work_loss"][1] <= curve["work_loss"][0] * 1.001
    assert not np.any(curve["p99_wait"] > capacities * 1.001)


@pytest.mark.parametrize("policy", POLICIES)
def test_the_default_capacities_reach_any_target(policy):
    estimate = solve(80, SERVICE, policy=policy, max_loss=1e-15)
    curve = estimate.curve
    assert estimate.advice.capacity == curve["capacity"][curve["loss"] <= 1e-15][0]
    assert np.isfinite(curve["loss"]).all()
    assert np.isin(estimate.ladder, curve["capacity"]).all()
    assert json.dumps(estimate.to_dict(), allow_nan=False)


def test_the_default_capacities_start_where_a_job_fits():
    estimate = solve(70, Deterministic(1500), policy="fit", server_speed=125_000)
    assert (estimate.curve["capacity"][0], estimate.audit.reasons) == (1500, ())


def test_overload_has_no_capacity_that_fits_and_no_unbounded_figures():
    estimate = solve(130, SERVICE, max_loss=0.01)
    assert (estimate.advice.verdict, estimate.advice.servers) == ("no_capacity_fits", 2)
    assert estimate.observed.mean_wait is None
    assert "grows without end" in estimate.audit.reasons[0]
    with pytest.raises(InputError, match="grows without end"):
        unbounded_tail(130, SERVICE, 1)


def test_a_speed_that_rises_is_not_taken_for_overload():
    estimate = solve(
        130, SERVICE, policy="overflow", server_speed=lambda x: 1 + 9 * x, max_loss=0.01
    )
    assert estimate.advice.verdict == "ok"


def test_a_deadline_in_overload_is_best_met_by_that_wait_limit_less_a_service():
    estimate = solve(130, Deterministic(0.01), policy="wait", deadline=0.04)
    assert estimate.advice.capacity == 0.03


def test_a_large_sample_is_thinned_without_moving_the_figures():
    sizes = np.append(np.random.default_rng(0).gamma(2, 0.5, 30_000), [2.0] * 3000)
    whole, rate = Empirical(sizes), 0.8 / sizes.mean()
    for policy, capacities in (("count", [2, 100]), ("fit", [2, 30])):
        curve = solve(rate, whole, policy=policy, capacities=capacities).curve
        rounded = solve(rate, Empirical(sizes.round(2)), policy=policy, capacities=capacities).curve
        assert curve["loss"] == pytest.approx(rounded["loss"], rel=0.005, abs=0)
    assert solve(1e-9, whole, policy="fit", capacities=[2]).curve["loss"] == pytest.approx(
        [np.mean(sizes > 2)], abs=2e-4
    )


@pytest.mark.parametrize("policy", ["overflow", "fit"])
def test_a_job_that_fills_the_limit_but_for_rounding_fits(policy):
    curve = solved_figures(2, Deterministic(3 * 0.1), policy, [0.3], deadline=0.3)
    whole = np.exp(-0.6) if policy == "overflow" else 1 / 1.6
    assert (1 - curve["loss"][0], curve["on_time"][0]) == pytest.approx((whole, whole), rel=1e-3)


def test_a_function_of_one_number_at_a_time_will_do():
    asked = {"policy": "overflow", "capacities": [0.03]}
    plain = solve(lambda x: 90 if x < 0.01 else 30, SERVICE, **asked).curve
    arrays = solve(lambda x: np.where(x < 0.01, 90, 30), SERVICE, **asked).curve
    assert plain["loss"] == pytest.approx(arrays["loss"], rel=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"arrival_rate": 0}, "above 0"),
        ({"arrival_rate": "80"}, "arrival rate must be a number"),
        ({"arrival_rate": 1e12}, "same units"),
        ({"service": 0.01}, "must be a distribution"),
        ({"server_speed": lambda x: x}, "never empties"),
        ({"server_speed": lambda x: 1 - x, "capacities": [2]}, "speed must be above 0"),
        ({"joining": lambda x: 1 + x}, "from 0 to 1"),
        ({"capacities": []}, "capacities"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(**{"arrival_rate": 80, "service": SERVICE, "policy": "overflow"} | arguments)


@pytest.mark.parametrize(
    ("policy", "servers", "rate", "capacities"),
    [
        ("count", 1, None, [1, 3, 8]),
        ("count", 4, None, [4, 6, 12]),
        ("wait", 1, None, [0.2, 1, 3]),
        ("wait", 4, 1000, [0.2, 1]),
        ("overflow", 1, 1000, [500, 2000, 5000]),
        ("fit", 1, 1000, [500, 2000, 5000]),
    ],
)
def test_the_observer_feeds_the_solver_what_it_measured(policy, servers, rate, capacities):
    rng, jobs = np.random.default_rng(0), 200_000
    service = Exponential(1) if servers > 1 else Gamma(1, 0.4)
    work = service.sample(rng, jobs) * (rate or 1)
    asked = {"policy": policy, "servers": servers, "capacities": capacities, "deadline": 3}
    observer = Observer(**asked, rate=rate, method="solver")
    arrival = rng.exponential(1.25 / servers, jobs).cumsum()
    observer.learn_many({"arrival": arrival, "size" if rate else "service": work})
    measured = observer.estimate().curve
    stated = solve(0.8 * servers, service.scaled(rate or 1), **asked, server_speed=rate or 1).curve
    assert set(measured["method"]) == {"solver"}
    for name in stated.keys() - {
        "method",
        "extrapolated",
        "relation_loss",
        "loss_low",
        "loss_high",
    }:
        assert measured[name] == pytest.approx(stated[name], rel=0.05), name
