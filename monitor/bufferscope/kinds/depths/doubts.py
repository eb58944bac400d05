"""The audit of a reconstruction."""

import math
from collections.abc import Iterator

import numpy as np

from bufferscope.core import wording
from bufferscope.core.behaviour import ASSUMED
from bufferscope.core.finding import (
    ELSEWHERE,
    FIGURES,
    LOSS,
    WHAT_IF,
    Check,
    Finding,
)
from bufferscope.core.settings import Settings
from bufferscope.numerics.arrays import ratio
from bufferscope.reconstruction.curve import Rebuilt
from bufferscope.reconstruction.fit import LOST, WAITING, Fit, Fitter
from bufferscope.reconstruction.patterns import STEADY
from bufferscope.reconstruction.queue import ScrapedQueue
from bufferscope.reconstruction.servers import servers_of
from bufferscope.reconstruction.speed import widened

FEWEST_INTERVALS = 10
#: Of each three runs of this many intervals, the last is held back from the fit.
_RUN = 4
#: A prediction fails if it is this many standard errors out, and also by this factor.
_SCORE, _FACTOR = 4.0, 1.3
#: Past this factor the figures are withheld, and not only widened.
_HOPELESS = 3.0
#: Rebuildings that differ by this factor call for faster scrapes.
_WIDE = 1.5


def obstacle(queue: ScrapedQueue, settings: Settings) -> Finding | None:
    """Why no traffic can be rebuilt, if none can."""
    limit, gauges = queue.limit, queue.scrapes.gauges
    if len(queue.intervals.length) < FEWEST_INTERVALS:
        reason = f"it takes at least {FEWEST_INTERVALS + 1} samples in a row to rebuild the traffic"
        return Finding("too_few_samples", reason, FIGURES)
    if not (queue.intervals.arrivals.any() and queue.intervals.served.any()):
        reason = "no job was seen both to come and to be served, so there is nothing to rebuild"
        return Finding("nothing_served", reason, FIGURES)
    if (
        settings.capacity
        and queue.waiting[-len(queue.waiting) // 4 :].max() > 1.05 * limit.latest + 1
    ):
        top = queue.waiting.max() + queue.in_service
        reason = f"the depth reaches {top:,.0f}, above the stated limit: check --capacity"
        return Finding("limit_unseen", reason, FIGURES)
    top = queue.waiting.max()
    short = 0 < top < 0.9 * limit.places.min() - 1 < math.inf and not queue.batch
    if short and ((queue.waiting[1:] == top) & (queue.refused > 0)).sum() >= 5:
        reason = (
            f"jobs were dropped with {top:,.0f} waiting and never more, which is less than the "
            "stated limit: check --capacity"
        )
        return Finding("limit_unseen", reason, FIGURES)
    hidden = not settings.capacity and "limit" not in gauges and limit.latest < math.inf
    if hidden and (queue.waiting > 0).sum() < 3 and not _fills_its_servers(queue):
        reason = "jobs were dropped, but no sample shows the limit: give --capacity"
        return Finding("limit_unseen", reason, FIGURES)
    if settings.when_full == "block" and (queue.waiting >= 0.98 * limit.places).any():
        reason = "the queue was full, and nothing counts the jobs that it held up: that takes a log"
        return Finding("drops_uncounted", reason, FIGURES)
    # The losses follow from what was offered only at a known speed.
    derivable = "offered" in queue.scrapes.rises and queue.speed.error < math.inf
    if np.isnan(queue.intervals.lost).any() and not derivable:
        reason = (
            "the queue was full, and nothing counts the jobs that it refused then: that takes a "
            "counter of the jobs dropped, or a log"
        )
        return Finding("drops_uncounted", reason, FIGURES)
    return None


def _fills_its_servers(queue: ScrapedQueue) -> bool:
    """Whether a queue with no waiting places was seen full."""
    shown = queue.scrapes.gauges.keys() & {"depth", "busy"} and not queue.waiting.any()
    return bool(shown) and (queue.depth >= queue.width).sum() >= 10


def held_back(fitter: Fitter) -> tuple[list[Fit], Check]:
    """The patterns that fit two thirds of the scrapes, and whether they predict the rest."""
    rows = fitter.rows
    held = np.arange(len(rows)) // _RUN % 3 == 2
    eventful = fitter.observed[rows, fitter.target] > 0
    apart = min(eventful[held].sum(), eventful[~held].sum()) >= 5
    # With too few events to hold some back, the patterns can still fail the very scrapes they fit.
    fits = fitter.fits(rows[~held] if apart else rows)
    if not fitter.eventful:
        return fits, Check()
    sample = fitter.sample(rows[held] if apart else rows, 48_000)
    scores = [fitter.scores(fitter.predicted(fit.pattern, sample.rows), sample) for fit in fits[:3]]
    worst = []
    for predicted, scraped, error in scores:
        factor = np.maximum(predicted, scraped) / np.maximum(np.minimum(predicted, scraped), error)
        out = np.where(np.abs(predicted - scraped) > _SCORE * error, factor, 1.0)
        # The finer figures matter less to the curve.
        out = np.where(np.isin(np.arange(len(out)), (LOST, WAITING)), out, np.sqrt(out))
        figure = int(out.argmax())
        worst.append((out[figure], figure, predicted[figure], scraped[figure]))
    factor, figure, guess, truth = min(worst)
    fits = fitter.judged_again(fits) if apart else fits
    if factor < _FACTOR:
        return fits, Check(True if apart else None)
    what = {LOST: "losses", WAITING: "depth"}.get(figure, "spread of depths and losses")
    reason = (
        f"tried on the scrapes, the rebuilt traffic gives {ratio(guess, truth):.2g} "
        f"times the real {what}: check --servers, --capacity and how the queue behaves"
    )
    finding = Finding("scrapes_mispredicted", reason, (LOSS,), ELSEWHERE, float(factor))
    if factor > _HOPELESS:
        finding = Finding(finding.code, reason, FIGURES, ELSEWHERE)
    return fits, Check(False, (finding,))


def doubts(queue: ScrapedQueue, settings: Settings) -> Iterator[Finding]:
    scrapes, limit = queue.scrapes, queue.limit
    if limit.doubt > 0.05 * limit.latest + 1:
        yield Finding(
            "limit_unseen",
            f"few scrapes caught the queue full, so its limit may be up to {limit.doubt:,.0f} "
            "higher, and the intervals allow for that: give --capacity",
        )
    if settings.retries or settings.clients or settings.with_retries:
        yield Finding(
            "clients_react",
            "clients that retry or wait for their answers would send other traffic at another "
            "capacity, and samples do not show how: that takes a log",
            FIGURES,
            ELSEWHERE,
        )
    if queue.timeout < math.inf and not settings.timeout:
        yield Finding(
            "timeout_guessed",
            "samples show only roughly how long jobs wait before they leave: give --timeout",
            (LOSS,),
            ELSEWHERE,
            1.5,
        )
    if queue.batch:
        reason = "batches are rebuilt as an even flow, which is rough within a batch of the limit"
        yield Finding("batches_as_flow", reason, (LOSS,), ELSEWHERE, 1.25)
    if queue.unexplained:
        yield Finding(
            "drops_not_from_limit",
            f"{wording.counted(round(queue.unexplained), 'job')} were dropped while the queue "
            "cannot have been full, so they are taken to be lost at any capacity",
            (LOSS,),
            ELSEWHERE,
            1.5,
        )
    if settings.servers and not queue.batch:
        seen = servers_of(scrapes, Settings()) if "busy" in scrapes.gauges else queue.servers
        if (
            seen.source != ASSUMED
            and not seen.at_least
            and not 0.8 <= seen.count / settings.servers <= 1.25
        ):
            reason = f"the gauges show {wording.counted(seen.count, 'server')}: check --servers"
            yield Finding("servers_differ", reason, (LOSS,), ELSEWHERE, 1.5)
    if queue.servers.guessed:
        reason = (
            "no gauge shows the servers, so they and the waiting places are a guess: give --servers"
        )
        yield Finding("servers_guessed", reason, (LOSS,), ELSEWHERE, 1.5)
    if settings.with_servers and (queue.servers.guessed or queue.servers.source == ASSUMED):
        reason = "to ask about other servers, say how many there are now: give --servers"
        yield Finding("servers_guessed", reason, FIGURES, (WHAT_IF,))
    if queue.servers.at_least and settings.what_if:
        reason = (
            "no job was seen to wait, so the samples do not show all the servers: give --servers"
        )
        yield Finding("servers_at_least", reason, FIGURES, (WHAT_IF,))
    if queue.speed.error == math.inf:
        yield Finding(
            "speed_unknown",
            "nothing shows how fast the servers can work, so the intervals span the speeds that "
            "fit; a gauge of busy servers, or a histogram of service times, would narrow them",
        )
    if queue.lost is None and np.isnan(queue.intervals.lost).any():
        reason = "the queue was full and nothing counts its losses, so they are only rebuilt"
        yield Finding("drops_uncounted", reason, (LOSS,), factor=1.5)
    if gaps := int((~scrapes.sound).sum() - scrapes.restarts):
        missed = wording.seconds(float(scrapes.length[~scrapes.sound].sum()))
        yield Finding(
            "gaps_in_sampling", f"left out {missed} in {wording.counted(gaps, 'gap')} in sampling"
        )


def too_coarse(fitter: Fitter, fits: list[Fit], result: Rebuilt) -> Iterator[Finding]:
    """Says which scrape would settle what the rebuildings disagree on."""
    lost = result.lost.sum(axis=1)
    near = (result.places >= fitter.scale / 4) & (result.places <= 4 * fitter.scale)
    near &= lost.max(axis=0) > 1e-3 * result.jobs.sum()
    differ = (lost.max(axis=0) > _WIDE * lost.min(axis=0))[near].any()
    if not differ and (fits[0].pattern.shape == STEADY or fitter.scrape < 2):
        return
    intervals = fitter.queue.intervals
    lasting = np.nansum(intervals.lost[widened(intervals.saturated)])
    if lasting > 0.8 * np.nansum(intervals.lost) or not fitter.eventful:
        return
    # A scrape must see the queue at least twice while it drains.
    draining = fitter.scale / fits[0].pattern.speed
    if draining > 2 * fitter.scrape:
        return
    rounds = [
        each for each in (1, 2, 5, 10, 15, 30, 60) if each <= min(draining, fitter.scrape) / 2
    ]
    cure = f"scraping every {rounds[-1]} s, or a log" if rounds else "only a log"
    yield Finding(
        "bursts_between_scrapes",
        f"the queue can fill and drain between two scrapes {wording.seconds(fitter.scrape)} apart, "
        f"so the intervals are wide; {cure} of each job's arrival and end would settle it",
    )
