"""Scrapes of queues that are not plain, against the event simulator."""

import functools

import numpy as np
import pytest

from tests.monitor import scraped
from tests.monitor.event_queue import Rules
from tests.monitor.plain import at, estimate
from tests.monitor.scraped import ENVOY, codes, simulated, true_figures

TIMED = (*ENVOY, "timed_out")
STARTS = ("waiting", "started", "dropped")


@functools.cache
def traffic():
    return scraped.bursts(1, (40, 80), 150, speed=10, seconds=1800)


def assert_alike(result, rules, places, names=("loss", "mean_wait"), jobs=None, **changes):
    truth = true_figures(jobs or traffic(), rules, places=places, **changes)
    for name in names:
        within = 0.25 if name.endswith("wait") else 0.15
        assert at(result, result.in_service + places, name) == pytest.approx(
            truth[name], rel=within
        )


def test_evicting_the_oldest():
    rules = Rules(places=100, when_full="drop-oldest")
    result = estimate(simulated(traffic(), rules), when_full="drop-oldest")
    for places in (25, 200):
        assert_alike(result, rules, places, ("loss", "mean_wait", "p99_wait"))


def test_a_timeout_stays_in_force_and_the_advice_names_a_longer_one():
    rules = Rules(places=100, timeout=12)
    result = estimate(simulated(traffic(), rules, TIMED), timeout=12, max_loss=0.15)
    assert_alike(result, rules, 25, ("refused",))
    assert_alike(result, rules, 1024, ("loss", "timed_out", "mean_wait"))
    advice = result.advice
    assert advice.verdict == "no_capacity_fits"
    cured = Rules(places=advice.capacity_with_timeout - 4, timeout=advice.timeout)
    assert true_figures(traffic(), cured)["loss"] <= 0.15


def test_a_timeout_is_inferred_and_another_can_be_asked_about():
    rules = Rules(timeout=4)
    result = estimate(samples := simulated(traffic(), rules, TIMED))
    assert result.behaviour.timeout == pytest.approx(4, rel=0.25)
    assert "timeout_guessed" in codes(result)
    assert result.observed.capacity is None
    assert_alike(estimate(samples, timeout=4, with_timeout=12), rules, 1024, timeout=12)


def test_a_blocked_producer_loses_nothing_and_is_held_up():
    rules = Rules(places=5000, when_full="block")
    samples = simulated(traffic(), rules, ("waiting", "busy", "started"))
    result = estimate(samples, when_full="block")
    assert not result.curve["loss"].any()
    for places in (25, 256):
        assert_alike(result, rules, places, ("blocked", "mean_wait"))
    full = estimate(samples | {"waiting": samples["waiting"].clip(max=100)}, when_full="block")
    assert np.isnan(full.curve["loss_high"]).all()
    assert "held up" in codes(full)["drops_uncounted"]


def test_batches_whose_back_end_stalls():
    jobs = scraped.steady(1, 1, 1800, speed=15, servers=1)
    jobs.service[:] = np.where(jobs.arrival % 500 > 490, 60, 0.05)
    rules = Rules(servers=1, places=256, batch=128, interval=5, when_full="drop-oldest")
    result = estimate(simulated(jobs, rules, STARTS), batch=(128, 5), when_full="drop-oldest")
    assert result.observed.capacity == 128 + 256
    for places in (128, 512):
        assert_alike(result, rules, places, jobs=jobs)


def test_the_sawtooth_of_batches_is_no_backlog():
    jobs = scraped.steady(1, 1, 1800, speed=15, servers=1)
    jobs.service[:] = 0.05
    samples = simulated(jobs, Rules(servers=1, batch=512, interval=5), STARTS)
    result = estimate(samples, batch=(512, 5))
    assert at(result, 512 + 256) < 0.005
    assert at(result, 512 + 32) == pytest.approx(1 - 32 / 75, rel=0.2)


def test_clients_that_react_are_left_to_a_log():
    result = estimate(traffic().scraped(104), retries=2)
    assert np.isnan([at(result, 52), at(result, 208)]).all()
    assert "clients_react" in codes(result)
