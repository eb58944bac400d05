"""The observed path by workload level."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bufferscope.numerics.tally import Tally
from bufferscope.path.jobs import ObservedJobs
from bufferscope.path.workload.occupation import MAXIMA
from bufferscope.path.workload.path import WorkloadPath
from bufferscope.path.workload.scale import Scale
from bufferscope.relations.rates import Rates
from tests.monitor.dams import REACTIVE, log, observe
from tests.monitor.plain import estimate, plain_queue, poisson

numbers = st.floats(0, 1e6) | st.integers(0, 40).map(float)


@given(st.lists(numbers, min_size=1, unique=True), st.lists(numbers, min_size=1))
def test_a_scale_places_values_as_a_binary_search_does(edges, values):
    edges, values = np.sort(edges), np.array(values + edges)
    assert Scale.of(edges).place(values).tolist() == np.searchsorted(edges, values).tolist()


def followed(arrival, service, wait, cut_at, servers=1, policy="fit"):
    """The path of jobs that were all served, given in two chunks."""
    path, tally = WorkloadPath(policy, servers, None, None, False), Tally()
    for rows in (slice(cut_at), slice(cut_at, None)):
        if len(work := service[rows]):
            served = np.ones(len(work), dtype=bool)
            jobs = ObservedJobs(arrival[rows], served, ~served, wait[rows], *[work] * 4)
            tally += Tally(sums=path.tally(jobs, np.array([1.0])).sums)
    totals = {"records": np.array(len(arrival)), "demand": service.sum()}
    return path, Rates.of(tally | Tally(sums=totals), path)


quarters = st.integers(0, 12).map(lambda count: count / 4)
rows = st.lists(st.tuples(quarters, quarters.filter(bool), quarters), min_size=2, max_size=30)


@given(rows, st.integers(1, 30), st.booleans())
def test_time_arrivals_and_maxima_by_level_are_those_of_small_steps(rows, cut_at, late):
    gaps, service, delays = np.array(rows).T
    arrival, starts, free = np.cumsum(gaps), [], 0.0
    for now, work, delay in zip(arrival, service, delays * late, strict=True):
        starts.append(now + delay if now >= free else free)
        free = starts[-1] + work
    starts = np.array(starts)
    _, rates = followed(arrival, service, starts - arrival, cut_at)

    def work_at(time, jobs):
        return (service - (time - starts).clip(0, service))[:jobs].sum()

    # Every event is at a multiple of 1/4, so steps of 1/8 measure time at such levels exactly.
    moments = np.arange(1 / 16, arrival[-1], 1 / 8)
    path = np.array([work_at(time, np.searchsorted(arrival, time)) for time in moments])
    found = np.array([work_at(time, job) for job, time in enumerate(arrival)])
    maxima = np.maximum.reduceat(found + service, np.flatnonzero(found == 0))[:-1]
    for level in (0, 0.5, 1, 2, 3, 4.5, 10):
        levels = np.array([level], dtype=float)
        assert rates.below(rates.time, levels) == pytest.approx(np.sum(path <= level) / 8, abs=1e-9)
        assert rates.below(rates.arrivals, levels) == np.sum(found <= level)
        assert rates.below(rates.rows[MAXIMA], levels) == np.sum(maxima <= level)


def test_with_several_servers_the_level_is_the_wait():
    arrival, service = poisson(3000, 0.9, 0, servers=3).values()
    wait = plain_queue(arrival, service, 3)[0]
    _, rates = followed(arrival, service, wait, 1000, 3, "wait")
    levels = np.array([0, 0.2, 1, 3])
    assert rates.below(rates.arrivals, levels).tolist() == [np.sum(wait <= x) for x in levels]


def columns_at(result, levels):
    rows = np.isin(result.levels["level"], levels)
    assert rows.sum() == len(levels)
    return {name: values[rows] for name, values in result.levels.items()}


@pytest.mark.parametrize("policy", ["wait", "overflow", "fit"])
def test_mm1_has_its_known_workload_and_busy_periods(policy):
    load, x = 0.7, np.array([0, 1, 3, 6])
    result = estimate(poisson(300_000, load, 1), policy=policy, capacities=[1], method="replay")
    columns, tail = columns_at(result, x), load * np.exp(-(1 - load) * x)
    assert columns["time_cdf"] == pytest.approx(1 - tail, abs=0.005)
    assert columns["arrival_cdf"] == pytest.approx(1 - tail, abs=0.005)
    assert columns["density"] == pytest.approx((1 - load) * tail, rel=0.03)
    assert columns["arrival_rate"][[0, 2, 3]] == pytest.approx(load, rel=0.03)
    assert columns["speed"] == pytest.approx(1)
    exceeds = (1 - load) * tail / load / (1 - tail)
    assert columns["maximum_exceeds"] == pytest.approx(exceeds, rel=0.03)
    assert result.observed.idle == pytest.approx(1 - load, rel=0.02)
    assert result.observed.busy_period_mean == pytest.approx(1 / (1 - load), rel=0.02)
    assert len(result.levels["level"]) < 40


def test_a_speed_that_grows_with_the_work_is_measured():
    result = observe(log(150_000, **REACTIVE["faster under load"]), policy="fit", capacities=[1])
    x = np.array([0.2, 1, 3, 5])
    columns = columns_at(result, x)
    assert columns["speed"] == pytest.approx(1 + x, rel=0.02)
    # Bekker, Corollary 7.3.
    assert columns["maximum_exceeds"][2] == pytest.approx(0.2011, rel=0.03)
    shape = np.exp(-x) * (1 + x) ** 0.5
    assert columns["density"] == pytest.approx(1.5 * result.observed.idle * shape, rel=0.04)


def test_a_step_in_speed_is_found_inside_services():
    result = observe(log(100_000, **REACTIVE["slower under load"]), policy="fit", capacities=[1])
    speeds = columns_at(result, [0.5, 1.5, 2.5, 4])["speed"]
    assert speeds == pytest.approx([1, 1, 0.7, 0.7], rel=0.02)


def test_an_arrival_rate_that_falls_with_the_work_is_measured():
    result = observe(log(200_000, **REACTIVE["discouraged"]), policy="wait", capacities=[1])
    x = np.array([0, 1, 3, 6])
    assert columns_at(result, x)["arrival_rate"] == pytest.approx(1.6 * np.exp(-0.3 * x), rel=0.04)


def test_too_little_data_is_unknown():
    levels = estimate(poisson(20, 0.5, 2), policy="wait", capacities=[1]).levels
    for name in ("density", "arrival_rate", "speed", "maximum_exceeds"):
        assert np.isnan(levels[name]).all()


def test_lasting_overload_keeps_a_bounded_state_and_all_the_work():
    arrival, service = poisson(120_000, 3.0, 3).values()
    wait = plain_queue(arrival, service)[0] + 1
    path, _ = followed(arrival, service, wait, 60_000)
    assert path.server.queue.shape[1] <= 1 << 14
    assert path.server.queue[2].sum() == pytest.approx(wait[-1] + service[-1])
