"""Whether the general engine, with all that was inferred, reproduces the log."""

import math
from collections.abc import Iterator

import numpy as np

from bufferscope.audit import replay_fit
from bufferscope.core import wording
from bufferscope.core.behaviour import Behaviour
from bufferscope.core.finding import FIGURES, WAITS, Check, Finding
from bufferscope.core.settings import Settings
from bufferscope.numerics.agreement import FEWEST_JOBS, TOLERANCE, agree
from bufferscope.numerics.arrays import Floats, ratio
from bufferscope.numerics.intervals import jackknife_error
from bufferscope.numerics.tally import Tally
from bufferscope.path.observed import ObservedQueue
from bufferscope.path.traffic import Traffic, slowdown

_START = "a replay at the observed limit"


def check_general(
    queue: Behaviour,
    twin: Tally,
    observed: ObservedQueue,
    tally: Tally,
    traffic: Traffic,
    settings: Settings,
) -> Check:
    """`twin` is the replay at the observed limit. The rest is the log, read as a plain queue's."""
    one_line = not (queue.keyed or queue.batch_size or queue.server_range)
    notes = list(replay_fit.coarse_clock(observed, traffic)) if not queue.batch_size else []
    if one_line:
        notes += replay_fit.too_few_servers(observed, tally, settings)
    if unchecked := replay_fit.cannot_check(observed, True, traffic, notes):
        return unchecked
    causes = list(replay_fit.unsteady_limit(twin.total("loss_levels"), queue.servers))
    if one_line and observed.shows == "ends":
        causes += replay_fit.wrong_servers(observed, tally, settings)
    other_queue = bool(causes)
    if one_line and not (causes or queue.clients or queue.when_full == "block"):
        for finding in replay_fit.arrivals_react(observed, tally, traffic):
            (notes if finding.factor else causes).append(finding)
    if one_line and not queue.slowdown and (factor := slowdown(tally, traffic.service_scv)):
        notes.append(replay_fit.speed_may_vary(factor, settings))
    rounding = min(observed.tick, traffic.mean_service / 4) + traffic.mean_service / 50
    found = list(misfits(twin, observed.shows, rounding))
    if found and not causes:
        reason = "the queue does something that is not modelled, or an option is wrong"
        causes.append(Finding("cause_unknown", reason))
    if found or causes:
        return Check(False, (*causes, *found, *notes), other_queue=other_queue)
    lost = twin.total("logged_refused") + twin.total("logged_timed_out")
    if observed.shows == "starts" or lost:
        return Check(True, tuple(notes))
    return Check(None, (replay_fit.NOTHING_LOGGED, *notes))


def misfits(twin: Tally, shows: str, rounding: float) -> Iterator[Finding]:
    """`rounding` is by how many seconds a mean wait may be out for the clock's sake."""
    if shows == "offered":
        return

    def both(*names: str) -> Floats:
        """Logged and replayed, by block."""
        sides = (
            [twin.blocks[f"{side}{name}"].ravel() for name in names] for side in ("logged_", "")
        )
        return np.array([np.sum(each, axis=0, dtype=np.float64) for each in sides])

    kinds = {"loses": both("refused", "timed_out")}
    if both("timed_out").any(axis=1).all():
        kinds["times out"] = both("timed_out")
    lost = float(kinds["loses"][0].sum())
    for verb, blocks in kinds.items():
        logged, replayed = blocks.sum(axis=1)
        most = max(logged, replayed)
        error = jackknife_error(blocks[1] - blocks[0])
        error = np.clip(error, 2, TOLERANCE * most + 2 * math.sqrt(most) + 2)
        # A few jobs that go the one way or the other make no odds beside many losses.
        if not agree(logged, replayed, error) and abs(logged - replayed) > TOLERANCE * lost:
            reason = f"{_START} {verb} {replayed:,.0f} jobs, but the log {logged:,.0f}"
            yield Finding("loss_does_not_fit", reason, FIGURES)
            break
    served = both("served")
    if shows != "starts" or not served.any(axis=1).all():
        return
    for name, power, how in (("wait", 1, "on average"), ("wait_squares", 2, "in root mean square")):
        sums, jobs = (each.sum(axis=1, keepdims=True) for each in (both(name), served))
        logged, replayed = (sums / jobs).ravel() ** (1 / power)
        without = ratio(sums - both(name), jobs - served).clip(0) ** (1 / power)
        error = np.fmin(jackknife_error(without[0] - without[1]), TOLERANCE * max(logged, replayed))
        if not agree(logged, replayed, error) and abs(logged - replayed) > rounding * power:
            ours, theirs = wording.seconds(replayed), wording.seconds(logged)
            reason = f"{_START} waits {ours} {how}, but the log {theirs}"
            yield Finding("waits_do_not_fit", reason, (WAITS,) if lost >= FEWEST_JOBS else FIGURES)
            break
