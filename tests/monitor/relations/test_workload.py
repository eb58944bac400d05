"""The relations for `wait` and `overflow` at constant rates."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bufferscope import Observer
from bufferscope.core.settings import Settings
from bufferscope.observer import restore_observer, save_observer
from tests.monitor.plain import at, estimate, log_of, modulated, plain_queue, poisson

CASES = {
    "M/M/1": ({"load": 0.9}, None),
    "M/D/1": ({"load": 0.9, "service": "det"}, None),
    "lognormal": ({"load": 0.8, "service": "lognormal"}, None),
    "overload, limit 12": ({"load": 1.2}, 12),
    "M/M/4": ({"load": 0.9, "servers": 4}, None),
}
RUNS = [(name, p) for p in ("wait", "overflow") for name in CASES if p == "wait" or "4" not in name]
CAPACITIES = (0.25, 0.5, 1, 1.7, 2, 3, 4, 5, 6.5, 8, 10, 12, 15, 20, 25)
COMPARED = ("loss", "work_loss", "mean_wait", "p99_wait", "mean_work", "idle", "busy_period_mean")


def worst_errors(name, policy, seed):
    """The relation's largest relative error in each figure, where the loss is 1% or more."""
    model, limit = CASES[name]
    trace = poisson(1_000_000, seed=seed, **model)
    settings = {"servers": model.get("servers", 1), "policy": policy, "capacity": limit}
    capacities = [capacity for capacity in CAPACITIES if capacity <= (limit or math.inf)]
    relation, replay = (
        estimate(trace, method=method, capacities=capacities, **settings).curve
        for method in ("relation", "replay")
    )
    rows = replay["loss"] >= 0.01
    assert rows.sum() > 5
    return {c: np.abs(relation[c][rows] / replay[c][rows] - 1).max() for c in COMPARED}


@pytest.mark.parametrize(("name", "policy"), RUNS)
def test_within_5_percent_of_the_replay_on_a_million_poisson_jobs(name, policy):
    assert max(worst_errors(name, policy, 0).values()) < 0.05


@pytest.mark.parametrize(
    ("policy", "expected"),
    [("wait", (0.3501, 0.1880, 0.4977, 1.1600)), ("overflow", (0.4313, 0.2892, 0.2655, 0.8243))],
)
def test_the_reference_values_for_exponential_service(policy, expected):
    result = estimate(poisson(300_000, 0.8, 1, mean=0.5), policy=policy, method="relation")
    figures = [at(result, 1, name) for name in ("idle", "loss", "mean_work", "busy_period_mean")]
    assert figures == pytest.approx(expected, rel=0.015)
    assert at(result, 1, "loss_low") < expected[1] < at(result, 1, "loss_high")


@pytest.mark.parametrize(("policy", "servers"), [("wait", 1), ("wait", 3), ("overflow", 1)])
def test_the_other_figures_and_the_distribution_are_the_replays(policy, servers):
    trace = poisson(200_000, 0.85, 2, servers)
    settings = {"policy": policy, "servers": servers, "deadline": 2.5, "distributions": True}
    relation, replay = (
        estimate(trace, method=method, capacities=[0.7, 3.3], **settings).curve
        for method in ("relation", "replay")
    )
    for name in ("throughput", "mean_jobs", "on_time"):
        assert relation[name] == pytest.approx(replay[name], rel=0.02)
    for ours, true in zip(relation["distribution"], replay["distribution"], strict=True):
        assert ours == pytest.approx(true, abs=0.005)


def test_a_dam_in_size_units_is_the_dam_in_seconds():
    trace = poisson(20_000, 0.8, 3)
    sized = {"arrival": trace["arrival"], "size": trace["service"] * 250}
    settings = {"policy": "overflow", "method": "relation"}
    seconds = estimate(trace, capacities=[1, 4], **settings).curve
    units = estimate(sized, capacities=[250, 1000], rate=250, **settings).curve
    for name in ("loss", "work_loss", "mean_wait", "p99_wait"):
        assert units[name] == pytest.approx(seconds[name], rel=1e-9)
    assert units["mean_work"] == pytest.approx(250 * seconds["mean_work"], rel=0.002)


def test_a_log_of_timeouts_gives_shorter_ones_and_no_longer():
    trace = poisson(60_000, 0.95, 4, servers=2, mean=0.05)
    log = log_of(trace, 2, "wait", 0.3, digits=4, outcome="timed_out")
    result = estimate(log, policy="wait", method="relation", capacities=[0.1, 0.3, 0.4])
    assert at(result, 0.3) == pytest.approx(result.observed.lost / 60_000, rel=0.01)
    true = plain_queue(*trace.values(), 2, "wait", 0.1)[2].mean()
    assert at(result, 0.1) == pytest.approx(true, rel=0.04)
    assert np.isnan(at(result, 0.4))


@pytest.mark.parametrize("policy", ["wait", "overflow"])
def test_levels_that_an_overload_passes_only_once_are_unknown(policy):
    result = estimate(
        poisson(20_000, 2.0, 5), policy=policy, capacity=60, method="relation", capacities=[3, 59]
    )
    assert np.isnan(at(result, 3))
    assert at(result, 59) == pytest.approx(plain_queue_loss(policy), rel=0.05)
    assert any("seldom" in reason for reason in result.audit.reasons)


def plain_queue_loss(policy):
    return plain_queue(*poisson(20_000, 2.0, 5).values(), 1, policy, 59)[2].mean()


@pytest.mark.parametrize("policy", ["wait", "overflow"])
def test_the_audit_passes_poisson_traffic_and_fails_bursts(policy):
    assert estimate(poisson(50_000, 0.8, 6), policy=policy).audit.relation_holds is True
    assert estimate(modulated(50_000, 6), policy=policy).audit.relation_holds is False


@pytest.mark.parametrize(("policy", "servers", "rate"), [("wait", 4, 89), ("overflow", 1, 356)])
def test_real_bursts_are_not_explained_away(azure, policy, servers, rate):
    result = estimate(azure("code"), policy=policy, servers=servers, rate=rate)
    assert (result.audit.relation_holds, result.curve["method"][0]) == (False, "replay")


steps = st.lists(st.tuples(*[st.sampled_from([0, 0, 0.1, 0.2, 1, 7])] * 4), min_size=1, max_size=60)


@given(steps, st.sampled_from(["wait", "overflow"]), st.booleans(), st.sampled_from([None, 3.0]))
def test_any_trace_gives_shares_or_unknowns(rows, policy, logged, window):
    gaps, sizes, pauses, services = np.array(rows, dtype=float).T
    trace = {"arrival": np.cumsum(gaps), "service": sizes}
    if logged:
        start = trace["arrival"] + pauses
        outcome = np.where(pauses == 1, "dropped", "served")
        trace = {"arrival": trace["arrival"], "size": sizes, "start": start}
        trace |= {"end": start + services, "outcome": outcome}
    settings = {"policy": policy, "window": window, "deadline": 1, "distributions": True}
    result = estimate(trace, method="relation", capacities=[0.1, 0.3, 5], **settings)
    shares = [result.curve[name] for name in ("loss", "work_loss", "idle", "on_time")]
    shares += [result.levels[name] for name in ("time_cdf", "arrival_cdf", "maximum_exceeds")]
    assert not np.any([((values < 0) | (values > 1 + 1e-9)).any() for values in shares])
    for distribution in result.curve["distribution"]:
        assert distribution is None or distribution.sum() == pytest.approx(1)


@pytest.mark.parametrize("policy", ["wait", "overflow", "fit"])
def test_an_observer_that_was_saved_goes_on_the_same(policy):
    trace = poisson(40_000, 0.8, 7)
    log = log_of(trace) | {"size": trace["service"] * np.where(np.arange(40_000) % 2, 1, 2)}
    observer = Observer(policy=policy)
    observer.learn_many({name: values[:20_000] for name, values in log.items()})
    observer = restore_observer(save_observer(observer), Settings(policy=policy))
    observer.learn_many({name: values[20_000:] for name, values in log.items()})
    assert observer.estimate().to_dict() == estimate(log, policy=policy).to_dict()
