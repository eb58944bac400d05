"""Queues whose arrivals or speed depend on the workload, or whose server takes vacations."""

import math

import numpy as np
import pytest

from bufferscope.core.distributions import Deterministic, Exponential
from bufferscope.core.trace import joined
from bufferscope.synthetic.scenario import Scenario
from tests.monitor.dams import REACTIVE, log, logged_figures, observe, relative_errors
from tests.monitor.plain import log_of, poisson

POLICIES = ("wait", "overflow")


def said(result, words):
    return any(words in reason for reason in result.audit.reasons)


@pytest.mark.parametrize("observed", [math.inf, 4])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("name", REACTIVE)
def test_auto_gives_what_a_run_at_each_capacity_does(name, policy, observed):
    # Few long vacations decide the p99 wait, which then takes more jobs to settle.
    jobs = 300_000 if name == "vacations" else 100_000
    errors, result = relative_errors(REACTIVE[name], policy, [0.5, 1.7], jobs, observed, "auto")
    assert (result.curve["method"][0], result.audit.replay_fits) == ("relation", False)
    assert np.abs([errors["loss"], errors["throughput"]]).max() < 0.05
    assert np.nanmax(np.abs(list(errors.values()))) < 0.05
    if np.isnan(list(errors.values())).any():
        assert said(result, "cannot tell")


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("name", ["faster under load", "discouraged and faster", "retrying"])
def test_the_solver_is_fed_the_measured_rates(name, policy):
    errors, _ = relative_errors(REACTIVE[name], policy, [0.5, 1.7], 100_000, method="solver")
    assert np.abs(errors["loss"]).max() < 0.05


def test_the_solver_declines_vacations():
    result = observe(log(5000, **REACTIVE["vacations"]), policy="wait", method="solver")
    assert np.isnan(result.curve["loss"]).all()
    assert said(result, "vacations")


def test_a_dam_stays_full_while_its_server_is_away():
    """Cutting out all the time above the limit, as without vacations, is far out."""
    model, limit = REACTIVE["vacations"], 1.0
    result = observe(log(100_000, **model), policy="overflow", method="relation", capacities=[1])
    true = logged_figures(log(100_000, 1, **model, policy="overflow", capacity=limit))["idle"]
    below = dict(zip(result.levels["level"], result.levels["time_cdf"], strict=True))
    assert result.curve["idle"][0] == pytest.approx(true, rel=0.02)
    assert below[0] / below[limit] > 1.3 * true


def test_a_dam_with_vacations_feedback_and_speed_together():
    model = REACTIVE["discouraged and faster"] | {"vacation": Exponential(1.0)}
    errors, _ = relative_errors(model, "overflow", [0.5, 1.7], 100_000)
    assert np.abs([errors[name] for name in ("loss", "idle", "throughput")]).max() < 0.05
    result = observe(log(20_000, **model), policy="wait", method="relation")
    assert np.isnan(result.curve["loss"]).all()
    assert said(result, "not for both")


def one_server(trace, limit, speed=lambda wait: 1, pauses=None):
    """A log under a wait limit, where a job's wait may set its speed and a pause may follow it."""
    rows, free = [], 0.0
    for job, (now, size) in enumerate(zip(*trace.values(), strict=True)):
        start = max(now, free)
        if start - now > limit:
            rows.append((math.nan, math.nan))
            continue
        rows.append((start, start + size / speed(start - now)))
        free = rows[-1][1] + (0 if pauses is None else pauses[job])
    start, end = np.array(rows).T
    return {"arrival": trace["arrival"], "size": trace["service"], "start": start, "end": end}


@pytest.mark.parametrize(
    ("server", "why_no_dam"),
    [
        ({"speed": lambda wait: 2 if wait > 1 else 1}, "its own wait"),
        ({"pauses": np.random.default_rng(0).choice([0, 0, 0, 1.0], 80_000)}, "pauses between"),
    ],
)
def test_a_wait_limit_allows_for_more_than_a_dam_does(server, why_no_dam):
    trace, limits = poisson(80_000, 0.65, 1), [0.5, 2]
    unlimited = one_server(trace, math.inf, **server)
    result = observe(unlimited, policy="wait", capacities=limits)
    true = [np.isnan(one_server(trace, limit, **server)["start"]).mean() for limit in limits]
    assert result.curve["method"][0] == "relation"
    assert result.curve["loss"] == pytest.approx(true, rel=0.05)
    dam = observe(unlimited, policy="overflow", method="relation", capacities=limits)
    assert np.isnan(dam.curve["loss"]).all()
    assert said(dam, why_no_dam)


def test_feedback_at_several_servers():
    def run(limit):
        rng, free, now, rows = np.random.default_rng(2), [0.0] * 3, 0.0, []
        for gap, toss, work in zip(*rng.exponential(1, (3, 150_000)).tolist(), strict=True):
            now += gap / 4
            if toss > (wait := max(free[0] - now, 0)):
                rows.append((now, work, wait > limit))
                free = free if wait > limit else sorted([*free[1:], now + wait + work])
        return np.array(rows).T

    arrival, service, _ = run(math.inf)
    trace = log_of({"arrival": arrival, "service": service}, 3)
    result = observe(trace, policy="wait", capacities=[0.2, 0.8])
    assert result.curve["loss"] == pytest.approx([run(k)[2].mean() for k in (0.2, 0.8)], rel=0.05)


def renewal(scv):
    rng = np.random.default_rng(3)
    gaps = rng.gamma(1 / scv, scv / 0.85, 30_000)
    return {"arrival": np.cumsum(gaps), "service": rng.exponential(1, 30_000)}


def bursts(burstiness, burst_jobs, **more):
    return joined(
        list(Scenario(30_000, burstiness=burstiness, burst_jobs=burst_jobs, **more).log())
    )


def with_overhead():
    trace, rng = poisson(30_000, 0.8, 4, service="lognormal"), np.random.default_rng(4)
    seconds = (0.7 * trace["service"] + 0.3) * rng.lognormal(-0.045, 0.3, 30_000)
    return log_of(trace | {"service": seconds}) | {"size": trace["service"]}


LOOKALIKES = {
    "short bursts": lambda: bursts(3, 10),
    "slow swings": lambda: bursts(1.5, 1000),
    "bursts of like jobs": lambda: bursts(2, 15, service=Deterministic(1)),
    "regular gaps": lambda: log_of(renewal(0.5)),
    "uneven gaps": lambda: log_of(renewal(3)),
    "rounded times": lambda: log_of(poisson(30_000, 0.85, 5, mean=0.005), capacity=1, digits=3),
    "an overhead on each job": with_overhead,
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_what_only_looks_like_a_reaction_is_replayed(name):
    result = observe(LOOKALIKES[name](), policy="wait", capacities=[1])
    assert result.curve["method"][0] == "replay"
    assert not said(result, "workload")


def test_feedback_on_top_of_bursts_has_no_relation():
    trace = bursts(4, 10, arrival_rate=lambda x: 2 * np.exp(-x))
    result = observe(trace, policy="wait", capacities=[1])
    assert result.audit.replay_fits is False
    assert np.isnan(result.curve["relation_loss"]).all()
    assert said(result, "come in bursts")


def test_cut_jobs_at_a_varying_speed_need_the_limit():
    trace = log(20_000, **REACTIVE["faster under load"], policy="overflow", capacity=4)
    result = observe(trace, policy="overflow", method="relation", capacities=[0.5])
    assert np.isnan(result.curve["loss"]).all()
    assert said(result, "--capacity")
