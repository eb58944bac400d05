"""Reads the policy's relation from the observed path, where the path allows it."""

import math

import numpy as np

from bufferscope.core.grid import MAX_LEVELS, Grid
from bufferscope.core.policy import POLICIES
from bufferscope.core.settings import Settings
from bufferscope.kinds.jobs.shadow_sets import path_capacities
from bufferscope.numerics.arrays import accumulated
from bufferscope.numerics.tally import Tally
from bufferscope.path.observed import ObservedQueue
from bufferscope.path.traffic import Traffic
from bufferscope.path.workload.path import WorkloadPath
from bufferscope.relations.count import count_relation
from bufferscope.relations.relation import Relation, only, revisited
from bufferscope.relations.workload import workload_relation


def read_relation(
    settings: Settings,
    observed: ObservedQueue,
    grid: Grid,
    workload: WorkloadPath | None,
    tally: Tally,
    traffic: Traffic,
) -> Relation:
    """The relation at `path_capacities`, with NaN and a reason wherever it cannot be read."""
    capacities = path_capacities(settings, grid, observed.servers)
    limit = tally.least["limit"]
    if obstacle := _obstacle(settings, observed, tally, traffic):
        nothing = np.full((1 + len(tally.blocks["records"]), len(capacities)), np.nan)
        return Relation({"loss": nothing[0]}, nothing[1:], (obstacle,))
    readable = capacities <= limit * (1 + 1e-9)
    if workload is not None:
        relation = workload_relation(tally, workload, capacities, limit)
    else:
        largest = MAX_LEVELS * settings.distributions
        relation = count_relation(tally, capacities, observed.servers, largest)
        below = accumulated(tally.total("path_admitted"), len(capacities))
        readable &= (capacities >= observed.servers) & revisited(below, traffic.jobs, capacities)
    reasons = relation.reasons
    if settings.method == "relation" and not readable[grid.shown(math.inf)].all():
        reasons += (
            "the relation reads only capacities from the servers up to the observed limit, and "
            "only those that the path kept returning below: use method replay for the others",
        )
    return Relation(only(readable, relation.figures), relation.loss_without_block, reasons)


def _obstacle(
    settings: Settings, observed: ObservedQueue, tally: Tally, traffic: Traffic
) -> str | None:
    if not POLICIES[settings.policy].has_relation:
        return f"policy {settings.policy} has no relation, so the replay is not checked against one"
    if tally.least["limit"] < 0:
        return (
            f"the relation for policy {settings.policy} needs a path that lost jobs under no other "
            "rule" + (": use method replay" if settings.method == "relation" else "")
        )
    if not traffic.duration > 0:
        return "the relation needs arrivals at more than one moment"
    if traffic.work_rate >= observed.servers and not tally.total("lost"):
        return "the relation needs a queue that keeps emptying, but this trace is an overload" + (
            ": give --capacity, or use method replay" if settings.method == "relation" else ""
        )
    return None
