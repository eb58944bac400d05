"""An estimate reuses the work of the one before, and must not show it."""

import copy
import pickle

import numpy as np
import pytest

from bufferscope import Observer
from bufferscope.kinds.jobs.model import JobModel
from tests.monitor.plain import estimate, log_of, poisson

JOBS = 12_000
STEADY = poisson(JOBS, 0.85, 0)
LATER = np.arange(JOBS) > 10_000
CASES = {
    "steady": (STEADY, {}),
    "a limit on work": (STEADY, {"policy": "overflow"}),
    "drift": (STEADY | {"service": STEADY["service"] / (1 + 4 * LATER)}, {}),
    "a silence": (STEADY | {"arrival": STEADY["arrival"] + 9000 * LATER}, {}),
    "a log": (log_of(STEADY, capacity=9, digits=3), {}),
    "a timeout": (STEADY, {"timeout": 5.0}),
}


def rows(trace, start, stop):
    return {name: values[start:stop] for name, values in trace.items()}


def whole(estimate):
    return estimate.to_dict(), estimate.totals.shadow_lost.tobytes(), estimate.totals.drifts


@pytest.mark.parametrize("case", CASES)
def test_each_estimate_is_that_of_an_observer_that_was_never_asked_before(case):
    trace, options = CASES[case]
    observer, done = Observer(window=3000, **options), 0
    for stop in (900, 901, 8192, 8193, 9900, 9901, 10_002, 10_003, 10_200, 10_900, 10_901, JOBS):
        observer.learn_many(rows(trace, done, done := stop))
        afresh = estimate(rows(trace, 0, stop), window=3000, **options)
        assert whole(observer.estimate()) == whole(afresh)
    assert whole(pickle.loads(pickle.dumps(observer)).estimate()) == whole(afresh)


def test_copies_that_learn_other_jobs_at_the_same_times_get_their_own_estimates():
    observer = Observer(window=3000)
    observer.learn_many(rows(STEADY, 0, 9000))
    for factor in (1.0, 1.1, 0.2, 1.0):
        trace = STEADY | {"service": STEADY["service"] * np.where(LATER, factor, 1)}
        twin = copy.deepcopy(observer)
        twin.learn_many(rows(trace, 9000, JOBS))
        assert whole(twin.estimate()) == whole(estimate(trace, window=3000))


@pytest.mark.parametrize("case", ["steady", "a log"])
def test_after_one_more_job_only_the_last_pane_is_tallied_again(case, monkeypatch):
    trace, tallied, tally = CASES[case][0], [], JobModel.tally

    def counting(model, chunk):
        tallied.append(len(chunk["arrival"]))
        return tally(model, chunk)

    monkeypatch.setattr(JobModel, "tally", counting)
    observer = Observer(window=3000)
    observer.learn_many(rows(trace, 0, 3000))
    observer.estimate()
    assert sum(tallied) == 3000
    last = tallied[-1]
    tallied.clear()
    observer.learn_many(rows(trace, 3000, 3001))
    observer.estimate()
    assert tallied == [last + 1]
