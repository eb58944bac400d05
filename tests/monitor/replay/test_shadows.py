import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bufferscope.numerics import threads
from bufferscope.path.queue import Queue
from bufferscope.replay import dam
from bufferscope.streaming import stream
from tests.benchmarks.peers import ciw_records
from tests.monitor.plain import at, estimate, modulated, plain_queue, plain_time_at_level, poisson

# Quarters add exactly, so ties are real ties; zeros give tied arrivals and jobs with no service.
quarters = st.integers(0, 12).map(lambda count: count / 4)
jobs = st.lists(st.tuples(quarters, quarters), min_size=1, max_size=120)
crowding = st.sampled_from([0.25, 1, 2])


def trace_of(pairs, stretch=1):
    gaps, service = np.array(pairs).T
    return {"arrival": np.cumsum(gaps * stretch), "service": service}


def assert_equals_plain(trace, servers, policy, capacities, deadline=2.0):
    result = estimate(
        trace,
        servers=servers,
        policy=policy,
        capacities=capacities,
        method="replay",
        deadline=deadline,
        distributions=True,
    )
    arrival = trace["arrival"]
    duration = arrival[-1] - arrival[0]
    for capacity in capacities:
        waits, served, lost = plain_queue(arrival, trace["service"], servers, policy, capacity)
        admitted = waits[~np.isnan(waits)]
        expected = {"loss": lost.mean(), "on_time": ((waits + served <= deadline) & ~lost).mean()}
        if len(admitted):
            expected["mean_wait"] = admitted.mean()
            p99 = np.quantile(admitted, 0.99, method="inverted_cdf")
            assert at(result, capacity, "p99_wait") == pytest.approx(p99, rel=0.02)
        if duration:
            expected["throughput"] = len(admitted) / duration
        if duration and (policy == "count" or servers == 1):
            times = plain_time_at_level(arrival, waits, served, len(arrival)) / duration
            shares = at(result, capacity, "distribution")
            assert shares.sum() == pytest.approx(1)
            if policy == "count":
                expected["mean_jobs"] = times @ np.arange(len(times))
                assert shares == pytest.approx(
                    np.pad(times, (0, capacity))[: capacity + 1], abs=1e-9
                )
            else:
                expected["idle"] = times[0]
                assert shares[0] == pytest.approx(times[0], abs=1e-9)
        if policy != "count" and trace["service"].any():
            expected["work_loss"] = 1 - served.sum() / trace["service"].sum()
        actual = {name: at(result, capacity, name) for name in expected}
        assert actual == pytest.approx(expected, abs=1e-9), capacity


@given(jobs, crowding, st.sampled_from([1, 1, 2, 3, 4, 14]))
def test_count_equals_a_plain_loop(pairs, stretch, servers):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stream, "_CHUNK_SIZES", (7, 16))
        assert_equals_plain(
            trace_of(pairs, stretch), servers, "count", [1, 2, 3, 4, 5, 6, 8, 30, 200]
        )


@given(jobs, crowding, st.sampled_from([("wait", 1), ("wait", 3), ("overflow", 1), ("fit", 1)]))
def test_workload_policies_equal_a_plain_loop(pairs, stretch, rule):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stream, "_CHUNK_SIZES", (16, 32))
        assert_equals_plain(trace_of(pairs, stretch), rule[1], rule[0], [0.25, 1, 2.5, 7, 40])


@pytest.mark.parametrize(
    ("trace", "servers", "policy"),
    [
        (poisson(40_000, 0.95, 1), 1, "count"),
        (poisson(20_000, 1.4, 2, servers=4), 4, "count"),
        (poisson(20_000, 0.97, 3, servers=40, service="lognormal"), 40, "count"),
        (modulated(20_000, 4), 1, "wait"),
        (modulated(20_000, 5), 1, "overflow"),
        (modulated(20_000, 6), 1, "fit"),
    ],
)
def test_long_traces_equal_a_plain_loop(trace, servers, policy):
    assert_equals_plain(trace, servers, policy, [servers + 2, servers + 25, 400])


@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.sampled_from([1.0, 1.3, 4.0]))
def test_neighbouring_capacities_in_overload_equal_a_plain_loop(seed, servers, load):
    """From 8 waiting places, jobs go four at a time. These capacities lie on both sides of that."""
    trace = {k: (v * 8).round() / 8 for k, v in poisson(300, load, seed, servers).items()}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stream, "_CHUNK_SIZES", (61, 127))
        assert_equals_plain(trace, servers, "count", [servers + 5 + more for more in range(10)])


@pytest.mark.parametrize("servers", [1, 5])
def test_threads_change_no_digit(monkeypatch, servers):
    trace, results = poisson(40_000, 1.1, 12, servers), []
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    for count in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", count)
        results.append(estimate(trace, servers=servers, deadline=9.0).to_dict())
    assert results[0] == results[1]


@pytest.mark.parametrize("servers", [1, 4])
@pytest.mark.parametrize("places", [0, 3, 12])
def test_equals_ciw_job_for_job(servers, places):
    trace = poisson(3000, 0.95, 7, servers=servers)
    arrival, service = trace["arrival"], trace["service"]

    records = ciw_records(arrival, service, servers, places)
    lost = np.array([record.record_type == "rejection" for record in records])
    waits = np.array([record.waiting_time for record in records])

    walk = Queue(100).walk(arrival, service, servers, limits=servers + places)
    assert walk.lost.tolist() == lost.tolist()
    assert walk.wait[~lost] == pytest.approx(waits[~lost], abs=1e-8)
    # The shadows keep only sums, so each job's fate is read from the trace cut just after it.
    for count in [*range(200, 230), 3000]:
        head = {name: values[:count] for name, values in trace.items()}
        result = estimate(head, servers=servers, capacities=[servers + places], method="replay")
        assert result.curve["loss"][0] * count == pytest.approx(lost[:count].sum())
        assert result.curve["mean_wait"][0] == pytest.approx(np.nanmean(waits[:count]), abs=1e-8)


def test_ties_in_decimal_are_ties():
    for origin in (0, 1_797_823_087):
        trace = {"arrival": origin + np.arange(1000) / 10, "service": np.full(1000, 0.1)}
        assert at(estimate(trace, capacities=[1], method="replay"), 1) == 0


@pytest.mark.parametrize(("policy", "capacity"), [("count", 4), ("wait", 0)])
def test_a_tie_leaves_no_trace_of_a_wait(policy, capacity):
    trace = {name: values.round(1) for name, values in poisson(5000, 0.9, 11, 4).items()}
    result = estimate(trace, servers=4, policy=policy, capacities=[capacity], method="replay")
    assert at(result, capacity, "mean_wait") == 0


def test_limits_on_work_are_in_size_units():
    trace = poisson(5000, 0.9, 8)
    sized = {"arrival": trace["arrival"], "size": trace["service"] * 1500}
    result = estimate(sized, policy="fit", rate=1500, capacities=[4500])
    assert result.unit == "size"
    assert at(result, 4500) == plain_queue(**trace, policy="fit", capacity=3)[2].mean()


def assert_dam_equals_plain(arrival, work, limits, cut):
    one_pass = dam.Dam()
    lost = sum(
        one_pass.lost_work(arrival[at : at + cut], work[at : at + cut], limits)
        for at in range(0, len(work), cut)
    )
    plain = [
        work.sum() - plain_queue(arrival, work, 1, "overflow", each)[1].sum() for each in limits
    ]
    assert lost == pytest.approx(plain, rel=1e-9, abs=1e-9)


@given(jobs, crowding, st.integers(1, 50))
def test_the_one_pass_dam_equals_a_plain_loop(pairs, stretch, cut):
    assert_dam_equals_plain(*trace_of(pairs, stretch).values(), np.array([0.25, 1, 2.6, 9]), cut)


@pytest.mark.parametrize("name", ["code", "conv"])
def test_the_one_pass_dam_on_real_traces(azure, name):
    trace = azure(name)
    work = trace["size"] / (trace["size"].sum() / trace["arrival"][-1] / 0.8)
    assert_dam_equals_plain(trace["arrival"], work, np.array([0.1, 1, 5, 25]), 4096)


def test_the_dam_keeps_few_rises_open(monkeypatch):
    monkeypatch.setattr(dam, "MAX_OPEN_RISES", 50)
    overloaded, spiral = dam.Dam(), dam.Dam()
    overloaded.lost_work(*poisson(20_000, 1.5, 9).values(), np.ones(1))
    assert len(overloaded.feet) < 50
    work = 1000.0 - 2 * np.arange(400)
    arrival = np.append(0, np.cumsum(work - 1))[:-1]
    lost = spiral.lost_work(arrival, work, np.array([300.0]))
    assert len(spiral.feet) == 50
    assert lost == pytest.approx(
        work.sum() - plain_queue(arrival, work, 1, "overflow", 300)[1].sum()
    )


def test_lasting_overload_keeps_exact_waits_in_bounded_memory():
    trace = poisson(300_000, 2.0, 10)
    result = estimate(trace, capacities=[5])
    assert result.observed.mean_wait == pytest.approx(plain_queue(**trace)[0].mean())
    assert result.observed.mean_jobs is None
    assert len(result.occupancy) < 140_000
