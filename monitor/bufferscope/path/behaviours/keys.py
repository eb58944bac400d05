"""Whether each key has a queue of its own."""

import numpy as np

from bufferscope.core.policy import COUNT
from bufferscope.core.trace import KEYED
from bufferscope.path.behaviours.log import Log
from bufferscope.path.inference.server_count import ServerCount
from bufferscope.path.queue import REFUSE, Queue

_FEWEST_MISTAKES = 10


def servers_for_each_key(log: Log, servers: int, given: int | None) -> int | None:
    """The servers of each key's queue, if such queues explain the log far better than one does."""
    keys = log.labels("key")
    if keys is None or not np.nanmax(keys) > np.nanmin(keys):
        return None
    if KEYED in log.columns:
        return given or _servers(log.unrolled())
    if log.shows == "offered" or (together := _mistakes(log, servers)) < _FEWEST_MISTAKES:
        return None
    apart = log.unrolled()
    each = given or _servers(apart)
    return each if _mistakes(apart, each) < together / 4 else None


def _servers(log: Log) -> int:
    count, served = ServerCount(), log.take(log.served)
    if log.shows == "starts":
        any_lost = not log.served.all()
        count.learn_starts(served.arrival, served.wait, served.service, log.tick, any_lost=any_lost)
    elif log.shows == "ends":
        count.learn_ends(served.arrival, served.columns["end"], log.tick)
    return count.servers


def _mistakes(log: Log, servers: int) -> int:
    """The jobs whose refusal or wait one queue with these servers does not account for."""
    held = np.where(log.timed_out, log.wait, np.nan)
    limits = np.where(log.served, np.inf, REFUSE)
    end = log.columns["end"]
    walk = Queue(0).walk(log.arrival, log.service, servers, COUNT, limits, held, end)
    typical = float(np.abs(walk.service[log.served]).mean()) if log.served.any() else 0.0
    off = np.abs(walk.wait - log.wait) > 2 * log.tick + typical / 2 + walk.wait / 4
    wrong = np.count_nonzero(log.served & (off | (walk.service < -2 * log.tick - 1e-9)))
    # A limit at each level gets wrong the refused jobs below it and the served ones from it up.
    size = walk.most_found + 2
    refused = np.bincount(walk.found[log.dropped], minlength=size)
    served = np.bincount(walk.found[log.served], minlength=size)
    return int(wrong + (refused.cumsum() - refused + served[::-1].cumsum()[::-1]).min())
