"""The workload relations' accuracy and cost, and the speed of `simulate`."""

import os
import subprocess
import time

import numpy as np

from tests.monitor.dams import REACTIVE, log, logged_figures, observe
from tests.monitor.plain import estimate, poisson
from tests.monitor.relations.test_workload import RUNS, worst_errors
from tests.programs import BUFFERSCOPE

POLICIES = ("wait", "overflow")


def against_the_replay():
    yield "A million Poisson jobs; worst of 5 seeds", "loss", "work loss", "mean wait", "p99 wait"
    for name, policy in RUNS:
        runs = [worst_errors(name, policy, seed) for seed in range(5)]
        columns = ("loss", "work_loss", "mean_wait", "p99_wait")
        yield f"`{policy}`, {name}", *(f"{max(run[c] for run in runs):.1%}" for c in columns)


def against_direct_runs():
    yield "Reacting queue", "worst loss error, a million jobs", "intervals that cover, 20,000 jobs"
    capacities = [0.5, 1.2, 2, 3.7]
    for name, model in REACTIVE.items():
        for policy in POLICIES:
            runs = (log(2_000_000, 100, **model, policy=policy, capacity=k) for k in capacities)
            true = np.array([logged_figures(run)["loss"] for run in runs])
            settings = {"policy": policy, "capacities": capacities, "rate": 1, "method": "relation"}
            error = np.abs(observe(log(1_000_000, **model), **settings).curve["loss"] / true - 1)
            curves = [observe(log(20_000, seed, **model), **settings).curve for seed in range(25)]
            covered = np.mean([(c["loss_low"] <= true) & (true <= c["loss_high"]) for c in curves])
            yield f"`{policy}`, {name}", f"{error.max():.1%}", f"{covered:.0%}"


def cost():
    yield "`--method relation`, CPU ns a job", "10 capacities", "10,000 capacities"
    steady, varying = poisson(1_000_000, 0.9, 0), log(1_000_000, **REACTIVE["faster under load"])
    for name, trace in (("M/M/1", steady), ("varying speed", varying)):
        for policy in POLICIES:
            grids = (np.linspace(0.01, 50, count) for count in (10, 10_000))
            yield f"`{policy}`, {name}", *(f"{_nanoseconds(trace, policy, g):.0f}" for g in grids)


def _nanoseconds(trace, policy, capacities):
    times = []
    for _ in range(5):
        start = time.process_time()
        estimate(trace, policy=policy, method="relation", capacities=capacities)
        times.append(time.process_time() - start)
    return np.median(times) * 1000


def simulating():
    yield "`simulate --jobs 1e7`", "CPU seconds", "peak MB"
    for options in ("--format csv", "--format jsonl", "--format parquet", "--capacity 5"):
        command = [BUFFERSCOPE, "simulate", "--jobs", "1e7", *options.split()]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        seconds = usage.ru_utime + usage.ru_stime
        yield f"`{options}`", f"{seconds:.1f}", f"{usage.ru_maxrss / 1024:.0f}"


def main():
    # A child's peak memory starts from its parent's, so those runs go first.
    for table in (simulating, cost, against_the_replay, against_direct_runs):
        for number, row in enumerate(table()):
            print(
                "| " + " | ".join(row) + " |" + ("" if number else "\n" + "|---" * len(row) + "|")
            )
        print(flush=True)


if __name__ == "__main__":
    main()
