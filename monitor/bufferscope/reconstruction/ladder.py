"""Replays rebuilt traffic, step by step, at a ladder of capacities."""

from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Floats, Ints, ratio
from bufferscope.numerics.compiled import compiled
from bufferscope.reconstruction import steady
from bufferscope.reconstruction.steady import row_of
from bufferscope.reconstruction.trial import ARRIVING, CAME, SERVABLE, SERVING, staying


@dataclass(frozen=True)
class Replayed:
    #: Blocks by capacities: the jobs lost in steps, and within them.
    in_steps: Floats
    within_steps: Floats
    #: By capacity: the share of those that timed out.
    late: Floats
    #: Marked steps by capacities: the depth at the step's end, and the jobs that it lost.
    depth: Floats
    lost: Floats


@dataclass(frozen=True)
class Ladder:
    """The queue that is asked about."""

    places: Floats
    servers: int
    #: By capacity: the share of the usual speed, which is less where no whole batch fits.
    pace: Floats
    timeout: float
    #: When each step ends, and the first step of each block.
    ends: Floats
    blocks: Ints
    #: A job that does not fit is held up, and counted in the place of a lost one.
    holds: bool = False

    def replay(self, traffic: Floats, first_depth: float, clump: float, marks: Ints) -> Replayed:
        ceiling = np.full(len(self.ends), np.inf)
        if self.timeout < np.inf:
            came = np.cumsum(traffic[CAME], dtype=np.float64)
            earlier = np.interp(
                self.ends - self.timeout, np.append(0, self.ends), np.append(0, came)
            )
            opening = first_depth * (self.ends < self.timeout)
            ceiling = self.servers + came - earlier + opening
        edges = np.append(self.blocks, len(self.ends))
        capacities, servers = self.places + self.servers, float(self.servers)
        in_steps, late, loads, depth, lost = _replay(
            traffic, ceiling, capacities, self.pace, servers, first_depth, edges, marks, self.holds
        )
        served = float(traffic[SERVING].mean(dtype=np.float64))
        places = np.minimum(self.places, served * len(self.ends) / self.ends[-1] * self.timeout)
        missed = steady.missed_holding if self.holds else steady.missed_loss
        within = loads @ missed(self.servers, clump, places, served)
        # Swings inside a step lose nothing at a capacity that the steps never come near.
        lower = places - 1.5 * steady.blur(served, clump)
        total = in_steps.sum(axis=0)
        most = np.where(lower > 0, np.interp(lower, self.places, total), np.inf)
        most = np.where(places < self.places, np.inf, most)
        whole = within.sum(axis=0) + 1e-300
        within *= np.minimum(most, whole) / whole
        late = late + within.sum(axis=0) * (places < self.places)
        late = np.nan_to_num(ratio(late, total + within.sum(axis=0)))
        return Replayed(in_steps, within, late, depth, lost * (not self.holds))


def _replay_all(
    traffic: Floats,
    ceiling: Floats,
    capacities: Floats,
    pace: Floats,
    servers: float,
    first_depth: float,
    edges: Ints,
    marks: Ints,
    holds: bool,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    size = len(capacities)
    lost, loads = np.zeros((len(edges) - 1, size)), np.zeros((len(edges) - 1, steady.ROWS))
    depths, losses = np.zeros((len(marks), size)), np.zeros((len(marks), size))
    depth, now, mark = np.minimum(capacities, first_depth), np.zeros(size), 0
    late = np.zeros(size)
    for block in range(len(edges) - 1):
        total = np.zeros(size)
        for each in range(edges[block], edges[block + 1]):
            came, servable = np.float64(traffic[CAME, each]), np.float64(traffic[SERVABLE, each])
            kept, most = staying(servable, servers), min(ceiling[each], 1e300)
            for row in range(size):
                present = depth[row] + came
                after = max(present - servable * pace[row], present * kept)
                depth[row] = min(after, most if holds else capacities[row], most)
                now[row] = after - depth[row]
                late[row] += now[row] if most < capacities[row] else 0.0
                total[row] += min(max(after - capacities[row], 0.0), came) if holds else now[row]
            load = row_of(np.float64(traffic[ARRIVING, each]), np.float64(traffic[SERVING, each]))
            low = int(load)
            loads[block, low] += traffic[ARRIVING, each] * (low + 1 - load)
            loads[block, low + 1] += traffic[ARRIVING, each] * (load - low)
            while mark < len(marks) and marks[mark] == each:
                for row in range(size):
                    depths[mark, row], losses[mark, row] = depth[row], now[row]
                mark += 1
        for row in range(size):
            lost[block, row] = total[row]
    return lost, late, loads, depths, losses


_replay = compiled(_replay_all)
