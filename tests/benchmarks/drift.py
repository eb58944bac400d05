"""How soon a lasting change shortens the window, and how seldom steady traffic does."""

import time

import numpy as np

from bufferscope import Observer
from bufferscope.streaming.drift import DriftDetector
from tests.monitor.plain import at, mm1k_loss, modulated, poisson

#: Mean service times: a microsecond, 10 ms and two minutes.
SCALES = (1e-6, 1e-2, 120.0)


def stepped(seed, scale=1.0, before=100_000, after=20_000):
    """M/M/1 whose load steps from 0.6 to 0.9."""
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(scale / np.repeat([0.6, 0.9], [before, after]))
    return {"arrival": gaps.cumsum(), "service": rng.exponential(scale, before + after)}


def with_long_window(jobs, **settings):
    observer = Observer(window=100 * jobs["arrival"][-1], capacities=[5], **settings)
    observer.learn_many(jobs)
    return observer.estimate()


def error_after_step(seed, scale):
    return at(with_long_window(stepped(seed, scale)), 5) / mm1k_loss(0.9, 5) - 1


def _heavy(jobs, seed):
    sizes = np.random.default_rng((seed, 1)).pareto(1.5, jobs) + 1
    return poisson(jobs, 0.7, seed) | {"service": sizes / 3}


def _batches(jobs, seed):
    trace = poisson(jobs, 0.7, seed)
    return trace | {"arrival": trace["arrival"] // 100 * 100}


STEADY = {
    "Poisson": lambda jobs, seed: poisson(jobs, 0.8, seed),
    "bursts of 150 jobs": modulated,
    "bursts of 1,000 jobs": lambda jobs, seed: modulated(jobs, seed, (0.3, 2.0), (2000.0, 500.0)),
    "on and off": lambda jobs, seed: modulated(jobs, seed, (0.01, 5.0), (500.0, 50.0)),
    "Pareto service": _heavy,
    "tied batches": _batches,
}


def drifts_in(jobs, scale=1.0):
    return DriftDetector().learn(jobs["arrival"] * scale, jobs["service"] * scale)


def main():
    print("| Mean service | Runs within 15% | Largest error | Median jobs to notice |")
    print("|---|---|---|---|")
    for index, scale in enumerate(SCALES):
        seeds = range(50 * index, 50 * index + 50)
        errors = np.abs([error_after_step(seed, scale) for seed in seeds])
        delay = np.median([drifts_in(stepped(seed, scale))[-1].at - 100_000 for seed in seeds])
        print(
            f"| {scale:g} s | {(errors < 0.15).sum()} of 50 | {errors.max():.1%} | {delay:,.0f} |"
        )
    print("\n| A million steady jobs | Drifts in 30 runs | Most in one run | ns a job |")
    print("|---|---|---|---|")
    for name, make in STEADY.items():
        counts, spent = [], []
        for seed in range(30):
            jobs, began = make(1_000_000, seed), time.process_time()
            counts.append(len(drifts_in(jobs, SCALES[seed % 3])))
            spent.append(time.process_time() - began)
        print(
            f"| {name} | {sum(counts)} | {max(counts)} | {np.median(spent) * 1e3:.0f} |", flush=True
        )


if __name__ == "__main__":
    main()
