"""Queues whose arrivals and speed depend on the workload, and what their logs say directly."""

import math

import numpy as np

from bufferscope import Observer
from bufferscope.core.distributions import Deterministic, Exponential, Lognormal
from bufferscope.core.trace import SERVED, joined
from bufferscope.synthetic.scenario import Scenario

REACTIVE = {
    "faster under load": {"arrival_rate": 1.5, "server_speed": lambda x: 1 + x},
    "slower under load": {
        "arrival_rate": 0.6,
        "server_speed": lambda x: np.where(x <= 2, 1.0, 0.7),
        "service": Deterministic(1.0),
    },
    "discouraged": {"arrival_rate": lambda x: 1.6 * np.exp(-0.3 * x), "service": Lognormal(1, 2)},
    "retrying": {"arrival_rate": lambda x: np.where(x <= 1.5, 0.5, 0.85)},
    "discouraged and faster": {
        "arrival_rate": lambda x: 2 / (1 + 0.5 * x),
        "server_speed": lambda x: 1 + 0.5 * x,
    },
    "vacations": {"arrival_rate": 0.7, "vacation": Exponential(2.0)},
}


def log(jobs, seed=0, **model):
    return joined(list(Scenario(jobs, seed=seed, **model).log()))


def observe(trace, **settings):
    observer = Observer(**settings)
    observer.learn_many(trace)
    return observer.estimate()


def logged_figures(trace):
    """What one server's log shows, by counting."""
    arrival, start, end, outcome = map(trace.columns.get, ("arrival", "start", "end", "outcome"))
    served, duration = ~np.isnan(start), arrival[-1] - arrival[0]
    arrival, start, end = arrival[served], start[served], end[served]
    gaps = (arrival[1:] - end[:-1]).clip(0)
    return {
        "loss": np.mean(outcome != SERVED),
        "throughput": len(arrival) / duration,
        "mean_wait": np.mean(start - arrival),
        "p99_wait": np.quantile(start - arrival, 0.99),
        "mean_jobs": np.sum(end - arrival) / duration,
        "idle": gaps.sum() / duration,
        "busy_period_mean": (duration - gaps.sum()) / np.count_nonzero(gaps),
    }


def relative_errors(model, policy, capacities, jobs, observed=math.inf, method="relation"):
    """By figure: the estimate from one log over what a run at each capacity gave, less 1."""
    settings = {"policy": policy, "capacities": capacities, "rate": 1, "servers": 1}
    trace = log(jobs, **model, policy=policy, capacity=observed)
    result = observe(trace, method=method, capacity=observed, **settings)
    truths = [logged_figures(log(jobs, 1, **model, policy=policy, capacity=k)) for k in capacities]
    errors = {name: result.curve[name] / [t[name] for t in truths] - 1 for name in truths[0]}
    return errors, result
