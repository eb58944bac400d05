"""The loss and the waits at each capacity, over all the rebuildings that the scrapes allow."""

from dataclasses import dataclass, replace

import numpy as np

from bufferscope.core.settings import Settings
from bufferscope.numerics.arrays import Columns, Floats, ratio
from bufferscope.numerics.intervals import BLOCKS
from bufferscope.reconstruction.fit import Fit, Fitter
from bufferscope.reconstruction.ladder import Ladder
from bufferscope.reconstruction.patterns import SHAPES
from bufferscope.reconstruction.queue import ScrapedQueue
from bufferscope.reconstruction.rebuild import rebuild
from bufferscope.reconstruction.speed import widened
from bufferscope.reconstruction.trial import SERVABLE, SERVING
from bufferscope.reconstruction.waits import Looks, Marks, looks_at

#: How many rebuildings are replayed: the first for a long trace, the second for a short one.
_REBUILDINGS = (5, 16)
#: How many steps the waits are read from: the first where no job was seen to wait.
_MARKS = (1500, 6000)
_STEPS_IN_ALL = 1 << 19
#: So few losses say nothing of how many to expect.
_FEW_LOSSES = 3


@dataclass(frozen=True)
class Rebuilt:
    #: The waiting places that were replayed. Others lie between them.
    places: Floats
    #: Rebuildings by blocks by places, and the jobs of each block.
    lost: Floats
    jobs: Floats
    #: Of the rebuildings, adding up to 1.
    weights: Floats
    #: The delays of the best rebuilding, by places.
    delays: Columns
    looks: Looks


def rebuilt(fitter: Fitter, fits: list[Fit], settings: Settings, most_places: float) -> Rebuilt:
    queue, stage, intervals = fitter.queue, fitter.stage, fitter.queue.intervals
    count = int(np.clip(_STEPS_IN_ALL // stage.steps.sum(), *_REBUILDINGS))
    count = count if fitter.eventful else _REBUILDINGS[0]
    chosen, weights = _chosen(fits, count)
    firsts = np.unique(np.arange(BLOCKS) * len(stage.steps) // BLOCKS)
    ends = np.cumsum(np.repeat(intervals.length / stage.steps, stage.steps))
    blocks = np.append(0, np.cumsum(stage.steps))[firsts]
    places = _rungs(fitter, most_places)
    seen = Ladder(places, queue.width, np.ones(len(places)), queue.timeout, ends, blocks)
    servers = settings.with_servers or queue.servers.count
    # More traffic is the same traffic in less time.
    faster = servers / queue.servers.count / settings.traffic_factor
    when_full = settings.with_when_full or settings.when_full
    timeout = settings.with_timeout or queue.timeout
    asked = Ladder(
        *(
            places,
            1 if queue.batch else servers,
            seen.pace,
            timeout,
            ends / settings.traffic_factor,
        ),
        *(blocks, when_full == "block" and timeout == np.inf),
    )
    own = int(places.searchsorted(min(queue.limit.latest, places[-1])))
    counted = float(intervals.lost.sum()) if not queue.limit.changed else np.nan
    random, losses, first = np.random.default_rng(settings.seed), [], float(intervals.before[0])
    for salt, fit in enumerate(chosen):
        wanted = intervals.lost * np.where(widened(intervals.stalled), 1, fit.in_steps)
        traffic = rebuild(stage, fit.pattern, wanted, fitter.scale, salt)
        clump, pace = fit.pattern.clump, _pace(queue, fit.pattern.speed, places)
        seen, asked = replace(seen, pace=pace), replace(asked, pace=pace)
        marks = Marks.of(traffic, _MARKS[fitter.eventful], random) if salt == 0 else None
        steps = marks.steps if marks else blocks[:0]
        replayed = seen.replay(traffic, first, clump, steps)
        # The losses within steps are the pattern's guess, so the counted ones set their size.
        in_steps, within = replayed.in_steps[:, own].sum(), replayed.within_steps[:, own].sum()
        factor = 1.0
        if np.isfinite(counted) and queue.limit.latest < np.inf:
            factor = min((counted - wanted.sum() + _FEW_LOSSES) / (within + _FEW_LOSSES), 3)
        anchor = ratio(counted, in_steps + factor * within) if counted > 0 else np.nan
        if settings.what_if or asked.holds:
            traffic[[SERVING, SERVABLE]] *= faster
            replayed = asked.replay(traffic, first, clump, steps)
        lost = replayed.in_steps + factor * replayed.within_steps
        if np.isfinite(anchor) and not asked.holds:
            # Far above the counted loss, a shortfall is added and not multiplied.
            share = np.minimum(ratio(counted / anchor, lost.sum(axis=0)), 1)
            lost = lost * (1 + (anchor - 1) * np.nan_to_num(share))
        losses.append(lost)
        if marks:
            # Jobs that are held up wait as long as in a queue with no limit.
            waited = replace(asked, places=places + 1e12) if asked.holds else asked
            evicts = when_full == "drop-oldest"
            looks = looks_at(waited, traffic, fit.pattern, replayed, marks, evicts, random)
            noise = min(fit.pattern.service_noise, 2.0)
            service = (
                random.gamma(1 / noise, noise, len(steps)) * queue.in_service / fit.pattern.speed
            )
            delays = looks.figures(service, settings.deadline) | {"late": replayed.late}
    jobs = np.add.reduceat(intervals.arrivals, firsts)
    return Rebuilt(places, np.array(losses), jobs, weights, delays, looks)


def _chosen(fits: list[Fit], count: int) -> tuple[list[Fit], Floats]:
    """The best, then those that differ most from the ones taken, and the best again if need be."""
    misfit = np.array([fit.misfit for fit in fits])
    likelihood = np.exp(-(misfit - misfit[0]) / (2 + misfit[0] / 2))
    patterns = [fit.pattern for fit in fits]
    # A shape or a speed is no likelier for having been tried in more variants.
    for trait in ([each.shape for each in patterns], [each.speed for each in patterns]):
        _, group, size = np.unique(trait, return_inverse=True, return_counts=True)
        likelihood /= np.sqrt(size[group])
    traits = np.array(
        [
            [
                np.log(each.duration) * bool(each.shape),
                10 * np.log(each.speed),
                each.background,
                np.log(each.strength * each.clump),
                *np.equal(SHAPES, each.shape),
            ]
            for each in patterns
        ]
    )
    apart = np.abs(traits[:, None] - traits).sum(axis=2)
    taken = [0]
    while len(taken) < min(count, len(fits)):
        worth = (apart[:, taken].min(axis=1) + 1e-9) * likelihood**0.25
        worth[taken] = -1
        taken.append(int(worth.argmax()))
    # Each stands for the patterns that are most like it.
    shares = np.bincount(apart[:, taken].argmin(axis=1), likelihood, len(taken))
    turns = np.arange(count) % len(taken)
    weights = shares[turns] / np.bincount(turns)[turns]
    return [fits[taken[turn]] for turn in turns], weights / weights.sum()


def _rungs(fitter: Fitter, most: float) -> Floats:
    """Closest together about the depths that were seen, and always with the observed limit."""
    queue, scale = fitter.queue, fitter.scale
    near = scale * 2.0 ** (np.arange(-8, 11) / 4)
    far = np.geomspace(min(8 * scale, most), most, 10)
    few = np.geomspace(1, max(scale / 4, 4), 7)
    batch = [queue.batch[0] - 1, queue.batch[0]] if queue.batch else []
    own = [queue.limit.latest] if queue.limit.latest < np.inf else []
    rungs = np.concatenate([[0], few, near, far, batch]).round().clip(0, most)
    return np.union1d(rungs, own)


def _pace(queue: ScrapedQueue, speed: float, places: Floats) -> Floats:
    """With fewer places than a batch, each batch is short and waits for its timer."""
    if not queue.batch:
        return np.ones(len(places))
    size, interval = queue.batch
    taking = queue.in_service / speed
    short = np.maximum(places, 1) / size * taking / (taking + interval)
    return np.where(places < size, short, 1.0)
