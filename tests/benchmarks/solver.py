"""How long `solve` takes, and how near it comes to the closed forms and the reference values."""

import statistics
import time
from functools import partial

import numpy as np

from bufferscope.core.grid import count_grid, workload_grid
from bufferscope.solver import (
    Deterministic,
    Empirical,
    Exponential,
    Lognormal,
    Pareto,
    busy_period,
    busy_period_maximum,
    first_exit,
    solve,
)
from tests.monitor.solver import closed_forms
from tests.monitor.solver.quick import solved_figures
from tests.monitor.solver.test_excursions import REFERENCE, reference_figures

POLICIES = ("count", "wait", "overflow", "fit")
LOADS = (0.8, 1.0, 1.5)
_DRAWS = np.random.default_rng(0).lognormal(-0.5, 1, 100_000)
SERVICES = {
    "exponential": Exponential(1),
    "constant": Deterministic(1),
    "lognormal, SCV 4": Lognormal(1, 4),
    "Pareto, shape 2.5": Pareto(1, 2.5),
    "100,000 samples": Empirical(_DRAWS),
}


def seconds(call):
    """The median CPU time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return statistics.median(times)


def stated(service, policy, load):
    return solve(load / service.mean, service, policy=policy, capacities=range(1, 201))


def measured(service, policy, load):
    grid = count_grid(1, None) if policy == "count" else workload_grid(1, "seconds", None)
    return solved_figures(load / service.mean, service, policy, grid.capacities)


def errors(policy, load):
    """The largest relative errors against the closed forms, where a job is 0.5 s of work."""
    rate, service, limits = 2 * load, Exponential(0.5), [0.1, 1, 3.3, 20]
    asked = {"policy": policy, "capacities": limits}
    fixed = solve(rate, service, **asked).curve
    drawn = solve(rate, service, **asked, random_limit=Exponential(1)).curve
    pairs = {"steady": [], "busy": [], "exits": []}
    for row, limit in enumerate(limits):
        exact = closed_forms.fixed_limit(policy, rate, 2, limit)
        pairs["steady"] += [(fixed[name][row], value) for name, value in exact.items()]
        random = closed_forms.exponential_limit(policy, rate, 2, 1 / limit)
        pairs["steady"] += [(drawn[name][row], value) for name, value in random.items()]
        busy = partial(busy_period, rate, service, limit, policy=policy, discount=0.5)
        pairs["busy"] += zip(
            vars(busy(random_limit=Exponential(1))).values(),
            closed_forms.busy_period_under_exponential_limit(policy, rate, 2, 1 / limit, 0.5),
            strict=True,
        )
        pairs["busy"] += [(busy().transform, closed_forms.transform(policy, rate, 2, limit, 0.5))]
        pairs["busy"] += [(busy().mean, exact["busy_period_mean"])]
        pairs["exits"] += [
            (busy_period_maximum(rate, service, limit), closed_forms.maximum_above(rate, 2, limit)),
            (
                first_exit(rate, service, limit, start=limit / 3),
                closed_forms.exit_above(rate, 2, limit / 3, limit),
            ),
        ]
    return [np.max([abs(ours / exact - 1) for ours, exact in each]) for each in pairs.values()]


def print_timings(heading, rows):
    print(f"| {heading} | {' | '.join(POLICIES)} |\n|---|---|---|---|---|")
    for name, call in rows.items():
        slowest = [max(seconds(partial(call, p, load)) for load in LOADS) for p in POLICIES]
        print(f"| {name} | {' | '.join(f'{each:.2f} s' for each in slowest)} |")
    print()


def main():
    print(f"CPU time after start-up: the slowest of the loads {LOADS}.\n")
    rows = {name: partial(stated, service) for name, service in SERVICES.items()}
    print_timings("200 capacities", rows)
    histogram = Empirical(np.quantile(_DRAWS, (np.arange(600) + 0.5) / 600))
    print_timings("An observer's grid", {"600 atoms": partial(measured, histogram)})
    print("| Load | Steady state | Busy period | Maximum and first exit |\n|---|---|---|---|")
    for load in LOADS:
        worst = np.max([errors(policy, load) for policy in POLICIES[1:]], axis=0)
        print(f"| {load} | {' | '.join(f'{each:.0e}' for each in worst)} |")
    off = [np.divide(reference_figures(policy, limit), row) - 1 for policy, limit, row in REFERENCE]
    print(f"\nThe simulated reference values are met within {np.abs(off).max():.2%}.")


if __name__ == "__main__":
    main()
