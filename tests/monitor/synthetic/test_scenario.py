import math
from dataclasses import replace

import numpy as np
import pytest

from bufferscope import InputError
from bufferscope.core.distributions import Deterministic, Exponential
from bufferscope.core.trace import SERVED, joined
from bufferscope.synthetic.merging import merged
from bufferscope.synthetic.scenario import Scenario
from tests.monitor.dams import logged_figures
from tests.monitor.plain import plain_queue


def whole(chunks):
    return joined(list(chunks)).columns


@pytest.mark.parametrize(
    ("policy", "servers", "capacity", "profiled"),
    [
        *[("count", c, k, False) for c, k in ((1, math.inf), (1, 3), (4, 6), (4, 4), (4, 2))],
        *[("wait", c, k, False) for c, k in ((1, 2), (3, 0.5), (2, 0))],
        *[(policy, 1, 2, False) for policy in ("overflow", "fit")],
        *[(policy, 1, 3, True) for policy in ("count", "wait")],
    ],
)
def test_a_log_is_what_a_plain_queue_makes_of_the_offered_jobs(policy, servers, capacity, profiled):
    rate = 1.1 * servers
    scenario = Scenario(3000, rate, servers=servers, policy=policy, capacity=capacity, chunk=256)
    offered = whole(scenario.offered())
    if profiled:
        scenario = replace(scenario, arrival_rate=lambda x: np.full(len(x), rate))
    log = whole(scenario.log())
    waits, given, lost = plain_queue(*offered.values(), servers, policy, capacity)
    assert log["arrival"] == pytest.approx(offered["arrival"], abs=1e-6)
    assert (log["outcome"] != SERVED).tolist() == lost.tolist()
    assert log["start"] - log["arrival"] == pytest.approx(waits, abs=1e-6, nan_ok=True)
    assert np.nan_to_num(log["end"] - log["start"]) == pytest.approx(given, abs=1e-6)


def test_ends_at_a_speed_of_one_plus_the_work_are_those_of_the_exact_path():
    log = whole(Scenario(2000, 1.5, server_speed=lambda x: 1 + x, chunk=128).log())
    ends, queue, now = [], [], 0.0
    for arrival, size in zip([*log["arrival"], math.inf], [*log["size"], 0], strict=True):
        # dx/dt = −(1 + x), so log(1 + x) falls at unit speed.
        while queue and (end := now + math.log((1 + sum(queue)) / (1 + sum(queue[1:])))) <= arrival:
            ends.append(now := end)
            queue.pop(0)
        if queue:
            queue[0] = (1 + sum(queue)) * math.exp(now - arrival) - 1 - sum(queue[1:])
        queue, now = [*queue, size], arrival
    assert log["end"] == pytest.approx(ends, abs=1e-4)


def test_an_arrival_rate_that_steps_down_has_the_idle_time_of_balking():
    scenario = Scenario(200_000, lambda x: 1.6 * (x <= 1), Exponential(0.5))
    assert logged_figures(joined(list(scenario.log())))["idle"] == pytest.approx(0.3501, rel=0.01)


def test_vacations_add_their_mean_residual_to_the_wait():
    scenario = Scenario(200_000, 0.5, vacation=Deterministic(3.0))
    figures = logged_figures(joined(list(scenario.log())))
    assert figures["mean_wait"] == pytest.approx(0.5 / (1 - 0.5) + 3 / 2, rel=0.02)


def test_bursts_keep_the_mean_rate_and_have_the_variance_of_their_phases():
    arrival = whole(Scenario(400_000, 2.0, burstiness=4, burst_jobs=20).offered())["arrival"]
    gaps = np.diff(arrival)
    assert gaps.mean() == pytest.approx(0.5, rel=0.02)
    # Phases' mean gaps lie 60% to either side, and a run of one lasts for 20 jobs.
    assert np.diff(arrival[::1000]).var() / 1000 / 0.25 == pytest.approx(1 + 0.36 * 21, rel=0.2)


def test_slots_follow_their_recursion_and_their_feedback():
    scenario = Scenario(50_000, 0.6, capacity=5, burstiness=3, chunk=999)
    slots = whole(scenario.slots(0.9, lambda depth: 0.5 * (depth <= 2)))
    depth, departure, arrivals, controlled = slots.values()
    following = np.minimum((depth - departure).clip(0) + arrivals + controlled, 5)
    assert depth[1:].tolist() == following[:-1].tolist()
    assert not controlled[depth > 2].any()
    means = [departure.mean(), arrivals.mean(), controlled[depth <= 2].mean()]
    assert means == pytest.approx([0.9, 0.6, 0.5], rel=0.05)
    assert np.corrcoef(arrivals[1:], arrivals[:-1])[0, 1] > 0.05


def test_depth_samples_count_the_log():
    scenario = Scenario(2000, 2.2, servers=2, capacity=5, chunk=100)
    log, samples = whole(scenario.log()), whole(scenario.depths(0.3))
    time = samples["time"][:, None]
    came = log["arrival"] <= time
    assert samples["time"] == pytest.approx(np.arange(0, log["arrival"][-1], 0.3))
    assert samples["depth"].tolist() == (came & (log["end"] > time)).sum(axis=1).tolist()
    assert samples["offered"].tolist() == came.sum(axis=1).tolist()
    assert samples["dropped"].tolist() == (came & (log["outcome"] != SERVED)).sum(axis=1).tolist()


def test_queues_merge_in_order_of_time_however_they_are_paced():
    scenarios = [Scenario(1500, rate, number=n, chunk=64) for n, rate in enumerate((1, 1, 9, 0.2))]
    chunks = list(merged([scenario.offered() for scenario in scenarios]))
    arrival = whole(trace for trace, _ in chunks)["arrival"]
    numbers = np.concatenate([numbers for _, numbers in chunks])
    assert (np.diff(arrival) > 0).all()
    assert max(len(trace) for trace, _ in chunks) <= 8 * 64
    for number, scenario in enumerate(scenarios):
        assert arrival[numbers == number].tolist() == whole(scenario.offered())["arrival"].tolist()


def test_a_queue_that_grows_without_end_is_refused(monkeypatch):
    monkeypatch.setattr("bufferscope.synthetic.queue.MOST_HELD", 1000)
    scenario = Scenario(10_000, 3.0, chunk=500)
    for chunks in (scenario.depths(), replace(scenario, vacation=Exponential(1)).log()):
        with pytest.raises(InputError, match="give it a capacity"):
            list(chunks)
