"""The bursty jobs of `scenarios`, through Ciw, with each behaviour that Ciw has."""

import math

import ciw
import numpy as np

from tests.monitor.scenarios import CLASSES, SERVERS, bursty

PLACES = 16
#: Each with the parts of `Behaviour` that must be inferred.
CASES = {
    "timeout": {"timeout"},
    "impatience": {"patience"},
    "last in, first out": {"order"},
    "priorities": {"order", "classes"},
}


class OwnValue(ciw.dists.Distribution):
    def __init__(self, values):
        self.values = values.tolist()

    def sample(self, t=None, ind=None):
        return self.values[ind.id_number - 1]


def ciw_log(case, count, seed, places=PLACES):
    jobs = bursty(count, seed)
    kinds = jobs["class"] * (case == "priorities")
    names = CLASSES[: kinds.max() + 1].tolist()
    options = {}
    if case in ("timeout", "impatience"):
        patience = 0.9 * np.random.default_rng(seed).weibull(1.5, count)
        patience = OwnValue(patience if case == "impatience" else np.full(count, 0.25))
        options["reneging_time_distributions"] = {name: [patience] for name in names}
    if case == "last in, first out":
        options["service_disciplines"] = [ciw.disciplines.LIFO]
    gaps = [np.diff(jobs["arrival"][kinds == kind], prepend=0) for kind in range(len(names))]
    network = ciw.create_network(
        arrival_distributions={
            name: [ciw.dists.Sequential([*each.tolist(), math.inf])]
            for name, each in zip(names, gaps, strict=True)
        },
        service_distributions={name: [OwnValue(jobs["service"])] for name in names},
        priority_classes={name: rank for rank, name in enumerate(names)},
        number_of_servers=[SERVERS],
        queue_capacities=[places],
        **options,
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(jobs["arrival"][-1] + jobs["service"].sum())
    records = sorted(simulation.get_all_records(), key=lambda record: record.arrival_date)
    outcomes = {"service": "served", "rejection": "dropped", "renege": "timed_out"}
    return {
        "arrival": np.array([each.arrival_date for each in records]),
        "start": np.array([each.service_start_date for each in records], dtype=float),
        "end": np.array([each.exit_date for each in records], dtype=float),
        "outcome": np.array([outcomes[each.record_type] for each in records]),
        "class": np.array([each.customer_class for each in records]),
    }


def ciw_figures(log):
    served = log["outcome"] == "served"
    return {"loss": 1 - served.mean(), "mean_wait": (log["start"] - log["arrival"])[served].mean()}
