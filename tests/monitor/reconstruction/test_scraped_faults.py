"""Scrapes as they really come, and those that cannot be believed."""

import functools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bufferscope import Observer
from bufferscope.core.settings import Settings
from bufferscope.kinds.depths import kept
from bufferscope.observer import restore_observer, save_observer
from tests.monitor import scraped
from tests.monitor.plain import at, estimate
from tests.monitor.scraped import DEPTH, codes

COUNTERS = ("started", "dropped")


@functools.cache
def traffic():
    return scraped.bursts(2, (40, 80), 150, speed=15)


def test_a_limit_that_was_changed_with_a_restart():
    early, late = traffic().scraped(204), traffic().scraped(54)
    late |= {name: late[name] - late[name][120] for name in COUNTERS}
    result = estimate({name: np.append(early[name][:120], late[name][120:]) for name in early})
    assert result.observed.capacity == 54
    assert "a limit that was changed from 200 waiting places" in result.audit.inferred
    assert "1 restart of the counters" in result.audit.inferred
    for capacity in (54, 204):
        assert at(result, capacity) == pytest.approx(traffic().loss(capacity), rel=0.15)


@pytest.mark.parametrize("stated", [None, 5004])
def test_a_limit_that_was_raised_and_not_reached_again(stated):
    early, late = traffic().scraped(54), traffic().scraped()
    late |= {name: late[name] - late[name][120] for name in COUNTERS}
    # The queue is the same under both limits from a scrape at which neither has a backlog.
    row = 120 + np.flatnonzero(late["waiting"][120:] == 0)[0]
    samples = {name: np.append(early[name][:row], late[name][row:]) for name in early}
    result = estimate(samples, capacity=stated)
    assert result.observed.capacity == stated
    assert "a limit that was changed from 50 waiting places" in result.audit.inferred
    assert at(result, 204) == pytest.approx(traffic().loss(204), rel=0.15)


def test_a_limit_that_was_never_reached_before_it_was_lowered():
    early, late = traffic().scraped(), traffic().scraped(54)
    row = 100 + np.flatnonzero(early["waiting"][100:] == 0)[0]
    late |= {name: late[name] - late[name][row] for name in COUNTERS}
    result = estimate({name: np.append(early[name][:row], late[name][row:]) for name in early})
    assert result.observed.capacity == 54
    assert at(result, 204) == pytest.approx(traffic().loss(204), rel=0.15)


def test_a_gap_is_left_out():
    samples = traffic().scraped(54)
    later = np.arange(len(samples["time"])) > 100
    result = estimate(samples | {"time": samples["time"] + 1e5 * later})
    assert "1 gap" in codes(result)["gaps_in_sampling"]
    assert at(result, 204) == pytest.approx(traffic().loss(204), rel=0.15)


def test_values_that_are_read_more_often_than_made_are_no_stalls():
    samples = traffic().scraped(54)
    twice = {name: values.repeat(2) for name, values in samples.items()}
    result = estimate(twice | {"time": 7.5 * np.arange(len(twice["time"]))})
    assert at(result, 204) == pytest.approx(at(estimate(samples), 204))


def test_a_gauge_that_was_averaged_is_rounded():
    samples = traffic().scraped(54)
    assert estimate(samples | {"waiting": samples["waiting"] * 0.999}).observed.capacity == 54


def test_counters_that_lag_behind_the_gauge_count_no_job_twice():
    samples = traffic().scraped(2004)
    samples["started"][1:-1:7] = samples["started"][:-2:7]
    assert estimate(samples).observed.jobs == len(traffic().arrival)


def test_drops_that_no_full_queue_caused_stay_at_every_capacity():
    samples = traffic().scraped()
    result = estimate(samples | {"dropped": np.floor(samples["started"] / 49)})
    assert result.observed.capacity is None
    assert "drops_not_from_limit" in codes(result)
    assert result.curve["loss"][-1] == pytest.approx(0.02, rel=0.05)


def test_losses_that_the_rebuilt_traffic_cannot_predict_fail_the_audit():
    samples = scraped.steady(1, 0.95, speed=15).scraped(14)
    result = estimate(samples)
    assert result.audit.replay_fits
    # A gauge that always reads full, as one of the highest depth since the last scrape would.
    busy = scraped.steady(1, 0.5, speed=15).scraped(14)
    result = estimate(busy | {"waiting": samples["waiting"][: len(busy["time"])]})
    assert result.audit.replay_fits is False
    assert "scrapes_mispredicted" in codes(result)


@pytest.mark.parametrize(
    ("columns", "rows", "stated", "code"),
    [
        (scraped.ENVOY, slice(8), {}, "too_few_samples"),
        (scraped.ENVOY, slice(None), {"capacity": 24}, "limit_unseen"),
        (scraped.ENVOY, slice(None), {"capacity": 204}, "limit_unseen"),
        (("waiting", "busy", "completed"), slice(None), {}, "drops_uncounted"),
        (("waiting",), slice(None), {"method": "reconstruction"}, "no_job_counter"),
        (("depth",), slice(None), {"with_servers": 8}, "no_job_counter"),
        (scraped.WAITING, slice(None), {"with_servers": 8}, "servers_guessed"),
    ],
)
def test_what_the_scrapes_cannot_tell_is_unknown_with_a_reason(columns, rows, stated, code):
    samples = {name: values[rows] for name, values in traffic().scraped(54, columns).items()}
    result = estimate(samples, max_loss=0.01, **stated)
    assert np.isnan(result.curve["loss_high"]).all()
    assert codes(result)[code] in result.advice.reason


def test_counts_for_each_interval_are_left_out():
    samples = traffic().scraped(54)
    result = estimate(samples | {name: np.diff(samples[name], prepend=0) for name in COUNTERS})
    assert (result.method, result.observed.jobs) == ("relation", None)
    assert "counters_left_out" in codes(result)


def test_stated_servers_are_held_against_the_busy_gauge():
    assert "4 servers" in codes(estimate(traffic().scraped(54), servers=16))["servers_differ"]


def test_servers_are_guessed_from_the_depth():
    jobs = scraped.steady(1, 0.9, speed=15, servers=20)
    result = estimate(jobs.scraped(28, DEPTH))
    assert result.servers == pytest.approx(20, rel=0.2)
    assert "servers_guessed" in codes(result)
    assert at(result, 36, "loss_low") <= jobs.loss(36) <= at(result, 36, "loss_high")


def test_a_waiting_gauge_alone_is_right_for_poisson_traffic_and_doubted_for_bursts():
    jobs = scraped.steady(1, 0.9, 7200, speed=15)
    result = estimate(jobs.scraped(24, ("waiting",), 2), servers=4)
    assert "not_poisson" not in codes(result)
    assert at(result, 12) == pytest.approx(jobs.loss(12), rel=0.15)
    result = estimate(traffic().scraped(54, ("waiting",)), servers=4)
    assert "not_poisson" in codes(result)
    assert at(result, 24, "loss_low") <= traffic().loss(24) <= at(result, 24, "loss_high")
    assert np.isnan(at(result, 104, "loss_high"))


@pytest.mark.parametrize("window", [None, 1800])
def test_batches_and_a_save_change_nothing(window):
    samples, observer = traffic().scraped(54, every=0.2), Observer(window=window)
    for rows in np.array_split(np.arange(len(samples["time"])), 7):
        observer.learn_many({name: values[rows] for name, values in samples.items()})
        observer = restore_observer(save_observer(observer), Settings(window=window))
    result = observer.estimate()
    assert result.to_dict() == estimate(samples, window=window).to_dict()
    assert (window or 3600) <= result.observed.duration <= 1.13 * (window or 3600)
    assert result.totals.jobs["dropped"] == samples["dropped"][-1]


def test_only_so_many_samples_are_kept(monkeypatch):
    monkeypatch.setattr(kept, "MOST_SAMPLES", 100)
    result = estimate(traffic().scraped(54))
    assert result.observed.duration == 99 * 15
    assert "samples_left_out" in codes(result)


NAMES = (
    "busy",
    "offered",
    "started",
    "completed",
    "dropped",
    "timed_out",
    "limit",
    "servers",
    "wait_sum",
    "wait_count",
)
STATED = [
    {},
    {"servers": 3},
    {"capacity": 7},
    {"batch": (4, 2)},
    {"timeout": 1},
    {"when_full": "block"},
    {"with_servers": 2},
]


@settings(max_examples=40, deadline=None)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["depth", "waiting"]),
    st.sets(st.sampled_from(NAMES)),
    st.sampled_from(STATED),
)
def test_any_scrapes_give_shares_within_their_bounds(seed, gauge, names, stated):
    random = np.random.default_rng(seed)
    size = random.choice([1, 2, 12, 60])

    def values():
        return random.choice(random.choice([0, 0, 1, 5, 9, 1e3, 1e9], random.integers(1, 4)), size)

    samples = {
        "time": random.choice([0, 1e-3, 15, 15, 15, 15, 1e4], size).cumsum(),
        gauge: values(),
    }
    for name in sorted(names):
        column = values() if name in ("busy", "limit", "servers") else values().cumsum()
        samples[name] = np.where(
            random.random(size) < random.choice([0, 0, 0.1, 0.9]), math.nan, column
        )
    result = estimate(samples, max_loss=0.01, deadline=1, distributions=True, **stated)
    curve = result.curve
    known = np.isfinite(curve["loss"])
    assert (curve["loss_low"] <= curve["loss"] + 1e-12)[known].all()
    assert ((curve["loss"] <= curve["loss_high"] + 1e-12) & (curve["loss_high"] <= 1))[known].all()
    assert known.any() or result.audit.reasons
    assert not (curve["mean_wait"] < 0).any()
