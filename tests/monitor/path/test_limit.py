"""The observed limit at every moment of a log that is written as jobs end."""

import numpy as np
import pytest

from bufferscope import Observer
from tests.monitor.plain import log_of, modulated, plain_queue

SERVERS, LIMIT = 2, 22


def bursts(jobs, seed, spread=None):
    trace = modulated(jobs, seed, loads=(0.8, 4.0), stays=(60.0, 30.0))
    if spread:
        trace["service"] = np.random.default_rng(seed).lognormal(-(spread**2) / 2, spread, jobs)
    return {name: values * 0.02 for name, values in trace.items()}


def seen_at(log, moment, **settings):
    written = np.where(log["outcome"] == "served", log["end"], log["arrival"]) <= moment
    observer = Observer(capacities=[LIMIT], method="replay", **settings)
    observer.learn_many({name: values[written] for name, values in log.items()})
    return observer.estimate().observed.capacity


@pytest.mark.parametrize(
    ("digits", "spread", "window"), [(None, None, None), (3, None, 3600), (3, 1.2, 10)]
)
def test_a_fixed_limit_is_never_wrong(digits, spread, window):
    log = log_of(bursts(2500, 1, spread), SERVERS, capacity=LIMIT, digits=digits)
    refusals = log["arrival"][log["outcome"] == "dropped"]
    moments = np.append(refusals[:5], np.random.default_rng(0).choice(refusals, 35)) + 0.002
    seen = [seen_at(log, moment, window=window) for moment in np.sort(moments)]
    known = seen.index(LIMIT)
    assert seen == [None] * known + [LIMIT] * (len(seen) - known)
    assert known < 12


def test_servers_that_hang_do_not_lower_it():
    trace = bursts(3000, 2)
    trace["service"][2000:] = 1000.0
    log = log_of(trace, SERVERS, capacity=LIMIT, digits=3)
    assert seen_at(log, trace["arrival"][-1]) == LIMIT


@pytest.mark.parametrize("early", [True, False])
def test_one_burst_with_wrong_stamps_does_not_move_it(early):
    """A proxy that stalls dates a burst by when it woke, and so before or after its turn."""
    log = log_of(bursts(2000, 5), SERVERS, capacity=LIMIT, digits=3)
    now, served = log["end"][log["outcome"] == "served"].max() + 1, LIMIT + (4 if early else -4)
    times = {
        "arrival": np.append(np.full(served + 50, now), now + 5),
        "start": np.append(now + np.arange(served + 50) // SERVERS * 0.02, now + 5),
    }
    outcome = np.repeat(["served", "dropped", "served"], [served, 50, 1])
    times["start"][outcome == "dropped"] = np.nan
    more = {name: each.round(3) for name, each in (times | {"end": times["start"] + 0.02}).items()}
    log = {name: np.append(log[name], (more | {"outcome": outcome})[name]) for name in log}
    assert seen_at(log, np.inf) == LIMIT


def test_a_limit_that_was_replaced_stays_so_when_the_next_is_passed():
    logs = []
    for at, limit in enumerate((30, 10, 20)):
        trace = bursts(1000, at)
        trace["arrival"] += 30 * at
        logs.append(log_of(trace, SERVERS, capacity=limit, digits=3))
    log = {name: np.concatenate([each[name] for each in logs]) for name in logs[0]}
    served = (log["outcome"] == "served") | (log["arrival"] < 60)
    log = {name: values[served] for name, values in log.items()}
    assert (seen_at(log, 59), seen_at(log, np.inf)) == (10, None)


@pytest.mark.parametrize("digits", [None, 3])
@pytest.mark.parametrize("later", [8, 20, 40])
def test_a_new_limit_is_followed_and_the_old_one_never_comes_back(later, digits):
    first, second = bursts(2000, 3), bursts(2000, 4)
    second["arrival"] += first["arrival"][-1] + 1
    logs = [
        log_of(trace, SERVERS, capacity=limit, digits=digits)
        for trace, limit in ((first, LIMIT), (second, later))
    ]
    assert plain_queue(**second, servers=SERVERS, capacity=later)[2].any()
    log = {name: np.concatenate([each[name] for each in logs]) for name in logs[0]}
    moments = np.linspace(second["arrival"][0], second["arrival"][-1], 25)
    seen = [seen_at(log, moment) for moment in moments]
    assert set(seen) <= {LIMIT, None, later}
    assert LIMIT not in seen[seen.index(later) :]
    assert seen[-5:] == [later] * 5
