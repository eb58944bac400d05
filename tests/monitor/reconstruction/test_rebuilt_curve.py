"""The curve from scrapes of a plain queue, against that queue at other capacities."""

import functools
import math

import numpy as np
import pytest

from tests.monitor import scraped
from tests.monitor.plain import at, estimate, mm1k_loss
from tests.monitor.scraped import DEPTH, ENVOY, WAITING, Traffic, codes


@functools.cache
def long_bursts():
    return scraped.bursts(1, (60, 180), 300, speed=15)


def assert_near(result, traffic, capacities, within):
    for capacity in capacities:
        truth = traffic.loss(capacity)
        assert at(result, capacity) == pytest.approx(truth, rel=within)
        assert at(result, capacity, "loss_low") <= truth <= at(result, capacity, "loss_high")


@pytest.mark.parametrize(
    "columns", [DEPTH, ENVOY, WAITING, ("waiting", "busy", "offered", "completed")]
)
def test_long_bursts_are_known_at_smaller_and_larger_capacities(columns):
    traffic = long_bursts()
    result = estimate(traffic.scraped(104, columns), servers=None if "busy" in columns else 4)
    assert (result.method, result.servers, result.observed.capacity) == ("reconstruction", 4, 104)
    assert (result.observed.jobs, result.observed.lost) == (
        len(traffic.arrival),
        traffic.run(104)[2].sum(),
    )
    assert result.audit.replay_fits
    assert not codes(result)
    assert_near(result, traffic, (26, 52, 208, 420), 0.15)
    for capacity in (52, 420):
        waits = traffic.waits(capacity)
        assert at(result, capacity, "mean_wait") == pytest.approx(waits.mean(), rel=0.15)
        assert at(result, capacity, "p99_wait") == pytest.approx(np.quantile(waits, 0.99), rel=0.15)


@pytest.mark.parametrize("limit", [10, math.inf])
def test_poisson_traffic_gives_the_closed_form_and_the_relation_stands_beside_it(limit):
    result = estimate(scraped.steady(1, 0.9, 100_000, speed=1, servers=1).scraped(limit, DEPTH, 3))
    assert result.observed.load == pytest.approx(0.9, rel=0.03)
    for capacity in (2, 5, 8, 20):
        assert at(result, capacity) == pytest.approx(mm1k_loss(0.9, capacity), rel=0.2)
    assert at(result, 5, "relation_loss") == pytest.approx(mm1k_loss(0.9, 5), rel=0.1)


def test_jobs_too_many_to_follow_lose_what_erlang_says():
    result = estimate(scraped.steady(1, 0.8, 900, speed=200).scraped(12, every=3))
    assert at(result, 4) == pytest.approx(0.2281, rel=0.15)


@pytest.mark.parametrize("columns", [ENVOY, WAITING])
def test_a_stall_loses_nearly_as_much_with_a_little_more_room(columns):
    traffic = scraped.stalling(1, (60, 120), 400, speed=15)
    result = estimate(traffic.scraped(104, columns), servers=4)
    assert result.behaviour.pauses
    assert_near(result, traffic, (26, 156, 420), 0.15)


def test_short_bursts_widen_the_intervals_and_name_a_faster_scrape():
    traffic = scraped.bursts(1, 2, 30, (0.3, 4), speed=15, seconds=2400)
    slow, fast = (estimate(traffic.scraped(64, every=every)) for every in (15, 1))
    assert "scraping every 2 s" in codes(slow)["bursts_between_scrapes"]
    assert "bursts_between_scrapes" not in codes(fast)
    assert_near(slow, traffic, (16, 128), 0.3)
    assert_near(fast, traffic, (16, 128), 0.15)
    widths = [at(each, 16, "loss_high") / at(each, 16, "loss_low") for each in (slow, fast)]
    assert widths[0] > widths[1]


def test_bursts_in_step_with_the_scrapes_are_no_lasting_backlog():
    traffic = scraped.regular(1, 1, 7.3, seconds=2400)
    result = estimate(traffic.scraped(64))
    assert result.observed.load == pytest.approx(0.756, rel=0.15)
    assert at(result, 256) < 0.001


@pytest.mark.parametrize(("servers", "factor"), [(6, 1), (3, 1), (4, 1.2)])
def test_other_servers_and_more_traffic(servers, factor):
    traffic = long_bursts()
    result = estimate(traffic.scraped(104), with_servers=servers, traffic_factor=factor)
    assert_near(
        result, Traffic(traffic.arrival / factor, traffic.service, servers), (104, 208), 0.15
    )


def test_lasting_overload_is_not_cured_by_a_buffer():
    result = estimate(scraped.steady(1, 1.2, 1800, speed=15).scraped(104), max_loss=0.01)
    assert result.advice.verdict == "no_capacity_fits"
    assert result.curve["loss_high"].min() >= 0.15


def test_histograms_give_the_speed_where_no_gauge_does():
    traffic = scraped.steady(1, 0.7, 1800, speed=15)
    bare = estimate(traffic.scraped(12, WAITING), servers=4)
    timed = estimate(traffic.scraped(12, (*WAITING, "service_sum", "service_count")), servers=4)
    assert bare.observed.load is None
    assert "speed_unknown" in codes(bare)
    assert timed.observed.load == pytest.approx(0.7, rel=0.03)


def test_the_azure_code_trace(azure):
    jobs = azure("code")
    traffic = Traffic(jobs["arrival"], jobs["size"] / 89, 4)
    assert_near(estimate(traffic.scraped(24)), traffic, (12, 48, 96), 0.3)
