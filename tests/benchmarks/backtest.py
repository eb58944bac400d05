"""The controller on traffic that alternates between two regimes, beside fixed capacities."""

import time

import numpy as np

from bufferscope import Observer
from bufferscope.core.settings import Settings
from bufferscope.core.trace import Trace
from bufferscope_adapters.control.backtest import backtest
from bufferscope_adapters.control.rules import Rules

DEADLINE = 0.5
#: Each regime's mean service and load.
REGIMES = ((0.01, 0.95), (0.05, 1.3))


def alternating(phases, seed, first=0, seconds=600):
    """One trace of Poisson arrivals and exponential service for each phase."""
    rng, parts = np.random.default_rng(seed), []
    for phase in range(phases):
        service, load = REGIMES[(first + phase) % 2]
        jobs = rng.poisson(seconds * load / service)
        arrival = (phase + np.sort(rng.random(jobs))) * seconds
        parts.append({"arrival": arrival, "service": rng.exponential(service, jobs)})
    return parts


def joined(parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def hindsight(jobs, **settings):
    observer = Observer(**settings)
    observer.learn_many(jobs)
    return observer.estimate()


def run(jobs, rules=None, **settings):
    """A back-test with the defaults of the command line."""
    whole, live = hindsight(jobs, **settings), Settings(window=3600, **settings)
    return backtest(Trace("jobs", jobs), whole, live, rules or Rules())


def best_for_each_phase(parts):
    shares = [hindsight(part, deadline=DEADLINE).curve["on_time"].max() for part in parts]
    return np.average(shares, weights=[len(part["arrival"]) for part in parts])


def main():
    print("| Phases | First | Seeds | Controller (least) | Fixed | By phase | Changes | CPU s |")
    print("|---|---|---|---|---|---|---|---|")
    for phases, first, seeds in ((2, 0, 10), (6, 0, 5), (6, 1, 3), (18, 0, 1)):
        rows = []
        for seed in range(seeds):
            parts, began = alternating(phases, seed, first), time.process_time()
            result = run(joined(parts), deadline=DEADLINE)
            took = time.process_time() - began
            shares = (
                result.controller.on_time,
                result.best_fixed.on_time,
                best_for_each_phase(parts),
            )
            rows.append((*shares, len(result.changes), took))
        ours, fixed, ideal, changes, took = np.mean(rows, axis=0)
        print(
            f"| {phases} | {('fast', 'slow')[first]} | {seeds} | {ours:.1%} ({min(rows)[0]:.1%}) "
            f"| {fixed:.1%} | {ideal:.1%} | {changes:.0f} | {took:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
