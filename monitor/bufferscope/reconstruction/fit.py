"""Finds the patterns of traffic that the scrapes allow."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bufferscope.numerics.arrays import Floats, Ints, ratio
from bufferscope.reconstruction import steady
from bufferscope.reconstruction.patterns import (
    BURSTS,
    EVEN_BURSTS,
    MOST_STEPS,
    PAUSES,
    REGULAR,
    STEADY,
    WAVES,
    Pattern,
    dispersion,
    random_table,
)
from bufferscope.reconstruction.queue import ScrapedQueue
from bufferscope.reconstruction.speed import widened
from bufferscope.reconstruction.trial import IN_STEPS, SEEN, WITHIN_STEPS, Stage, predict

#: A rebuilding has about this many steps in all, and in an interval between these two.
_STEPS, _STEPS_EACH = 1 << 16, (32, 128)
#: The steps that are played to try a strength, and to judge a pattern.
_TRIED, _JUDGED = 12_000, 48_000
#: The strengths that are searched. For steady traffic it is the `clump`.
_STRENGTHS = {
    STEADY: (0.05, 3000.0),
    EVEN_BURSTS: (0.1, 100.0),
    BURSTS: (0.1, 100.0),
    REGULAR: (0.1, 100.0),
    WAVES: (0.03, 5.0),
    PAUSES: (0.001, 3.0),
}
#: No pattern is the real one, so each figure may be out by this share beyond chance.
_TOLERANCE = 0.05
#: Patterns are kept while their misfit, a sum of squared standard scores, is this near the least.
_ALLOWED = 8.0
#: The columns of `figures`.
LOST, WAITING, LOST_ROOT, LOST_WHEN_BUSY, ANY_WAITING, DEEP, FULL = range(7)
#: Added to the misfit of all but steady traffic that is just as random as its counts.
_PLAINNESS = 4.0


@dataclass(frozen=True)
class Fit:
    pattern: Pattern
    misfit: float
    #: The share of its losses that fall in steps, and not within them.
    in_steps: float


@dataclass(frozen=True)
class Sample:
    """Some intervals, of which several may be the same, and how many each stands for."""

    rows: Ints
    weights: Floats


@dataclass
class Fitter:
    queue: ScrapedQueue
    seed: int
    stage: Stage = field(init=False)

    def __post_init__(self) -> None:
        queue, intervals = self.queue, self.queue.intervals
        usual = float(np.median(intervals.length))
        # Steps need be no shorter than a job's turn.
        busiest = max(queue.speed.rate * usual, np.quantile(intervals.arrivals, 0.99))
        each = min(np.clip(_STEPS / len(intervals.length), *_STEPS_EACH), max(busiest, 2))
        steps = (intervals.length / usual * each).round().clip(1, MOST_STEPS).astype(np.int64)
        self.scrape, self.step = usual, float(intervals.length.sum() / steps.sum())
        self.stage = Stage(
            intervals, steps, float(queue.width), queue.timeout, random_table(self.seed)
        )
        lost = np.nan_to_num(intervals.lost)
        # Of several limits, the fit is to the one under which most happened.
        limits, which = np.unique(intervals.capacity, return_inverse=True)
        capacity = limits[np.bincount(which, np.sqrt(lost) + 1e-3).argmax()]
        usable = (intervals.capacity == capacity) & ~widened(intervals.stalled)
        self.rows = np.flatnonzero(usable if usable.any() else intervals.length > 0)
        self.places = float(capacity - queue.width)
        self.waiting = (intervals.after - queue.width).clip(0)
        self.counts_losses = bool(np.isfinite(intervals.lost).all())
        top = max(self.waiting.max(), 1.0)
        self.scale = max(self.places, 1.0) if lost.any() and self.places < np.inf else top
        self.first = (intervals.before - queue.width - queue.sawtooth).clip(0) / self.scale
        before, after = intervals.arrivals[:-1], intervals.arrivals[1:]
        expected = before * intervals.length[1:] / intervals.length[:-1]
        squares = ((after - expected) ** 2 / (after + expected + 1e-9))[after + expected > 0]
        # The median of a squared normal is 0.455. Arrivals may always be as random as Poisson ones.
        self.dispersion = max(float(np.median(squares)) / 0.455 if len(squares) else 0.0, 1.0)
        self.busy = intervals.arrivals > np.quantile(intervals.arrivals, 0.75)
        self.draining = (self.first > 0.1) & intervals.stalled.any()
        self.calm = (intervals.arrivals <= np.median(intervals.arrivals)) & (self.first < 0.4)
        self.observed = self.figures(np.arange(len(lost)), lost, self.waiting[:, None])
        self.eventful = bool(self.observed.any())
        self.target = LOST if lost[self.rows].any() else WAITING
        self._missed: dict[tuple[float, float], Floats] = {}

    def fits(self, rows: Ints) -> list[Fit]:
        """The patterns that these intervals allow, the best first."""
        # Where no job waited or was lost, it takes little to see which patterns would have shown.
        part = 1 if self.eventful else 8
        tried, judged = self.sample(rows, _TRIED // part), self.sample(rows, _JUDGED // part)
        speed = self.queue.speed

        def fitted(pattern: Pattern, stretch: float = 0.0) -> Fit:
            return self.judged(self._tuned(pattern, tried, stretch), judged)

        plain = Pattern(STEADY, self.scrape, 1.0, 0.0, 1.0, float(speed.dispersion), speed.rate)
        faster = (1.02, 1.15, 1.35, 2.5, 5, 15)
        known = speed.error < np.inf
        factors = np.exp(np.array([-1.5, 1.5]) * min(speed.error, 1)) if known else np.array(faster)
        found = [fitted(plain), self.judged(plain, judged)]
        # Among several servers, turns come at random over short times, whatever a job takes.
        if self.queue.width > 1 and abs(plain.service_noise - 1) > 0.3:
            found.append(self.judged(plain._replace(service_noise=1.0), judged))
            plain = plain._replace(service_noise=min(plain.service_noise, plain.service_noise**0.5))
        if self.dispersion > 1.5:
            found.append(self.judged(plain._replace(arrival_noise=self.dispersion), judged))
        if found[0].pattern.clump < plain.clump and known:
            calm = 0.7 * found[0].pattern.clump / plain.clump
            plain = plain._replace(arrival_noise=calm, service_noise=plain.service_noise * calm)
        for factor in (1.0,) if known else (1.7, 5) if self.queue.batch else (1.06, 1.7):
            found += [
                fitted(each) for each in self._shapes(plain._replace(speed=factor * speed.rate))
            ]
        found.sort(key=lambda fit: fit.misfit)
        leaders = [fit.pattern for fit in found if fit.pattern.shape != STEADY][:3]
        leaders = leaders if self.eventful else leaders[:1]
        for pattern in (plain, *leaders):
            found += [fitted(pattern._replace(speed=speed.rate * each)) for each in factors]
        if not speed.saturated.any():
            # Nothing shows how much service times vary.
            found += [fitted(each._replace(service_noise=0.1)) for each in leaders]
        found.sort(key=lambda fit: fit.misfit)
        if self.target == WAITING:
            # Sampled depths fix the strength only roughly, unlike counted losses.
            found += [fitted(fit.pattern, side) for fit in found[:3] for side in (-1.5, 2.0)]
        return _allowed(found)

    def judged_again(self, fits: list[Fit]) -> list[Fit]:
        """The same patterns in the light of all the intervals."""
        sample = self.sample(self.rows, _JUDGED)
        return _allowed([self.judged(fit.pattern, sample) for fit in fits])

    def sample(self, rows: Ints, steps: int) -> Sample:
        """The intervals in which much happened are taken more often."""
        intervals = self.queue.intervals
        count = int(np.clip(steps * len(rows) / self.stage.steps[rows].sum(), 1, 12 * len(rows)))
        parts = (np.ones(len(rows)), intervals.arrivals[rows] ** 3, self.observed[rows, LOST_ROOT])
        chance = sum(part / part.sum() for part in parts if part.any())
        edges = np.cumsum(chance / np.sum(chance))
        picked = edges.searchsorted((np.arange(count) + 0.5) / count).clip(max=len(rows) - 1)
        return Sample(rows[picked], np.sum(chance) / np.asarray(chance)[picked] / count)

    def figures(self, rows: Ints, lost: Floats, waiting: Floats) -> Floats:
        """What a pattern is judged by, for each interval. `waiting` has a column for each look."""
        sawtooth = self.queue.sawtooth
        root = np.sqrt(lost + 1) - 1
        depth = (waiting - sawtooth).clip(0) / max(self.scale - sawtooth, 1)
        looks = (depth, waiting > sawtooth + 0.5, depth > 0.4, depth > 0.85)
        mean, *shares = (each.mean(axis=1) for each in looks)
        # How depth and losses go with the depth a scrape earlier shows how long bursts last.
        first, last = self.first[rows], depth[:, -1]
        together = (
            root * self.busy[rows],
            *shares,
            shares[0] * self.calm[rows],
            first * last,
            first * root,
            last * root,
        )
        return np.column_stack([lost, mean, root, *together])

    def predicted(self, pattern: Pattern, rows: Ints) -> Floats:
        servers, clump = self.queue.width, pattern.clump
        places = min(self.places, pattern.speed * self.queue.timeout)
        if (key := (clump, pattern.speed)) not in self._missed:
            missed = steady.missed_loss(
                servers, clump, np.array([places]), pattern.speed * self.step
            )
            self._missed[key] = missed[: steady.ROWS * (places < np.inf), 0].copy()
        tails = steady.tails(servers, clump)
        result = predict(self.stage, pattern, rows, self._missed[key], tails, min(places, 1e15))
        # More looks than the last lessen the noise, but beside a stall a queue mostly drains.
        draining = self.draining[rows]
        result[draining, SEEN:] = result[draining, -1:]
        return result

    def scores(self, result: Floats, sample: Sample) -> tuple[Floats, Floats, Floats]:
        """For each figure: its predicted and its scraped total, and the error of their gap."""
        lost = (result[:, IN_STEPS] + result[:, WITHIN_STEPS]) * self.counts_losses
        figures = self.figures(sample.rows, lost, result[:, SEEN:])
        observed, weights = self.observed[sample.rows], sample.weights
        predicted, scraped = weights @ figures, weights @ observed
        # Each interval's own chance counts once, however often it was played.
        variance = (weights * np.maximum(weights, 1)) @ (figures - observed) ** 2
        least = np.where(np.arange(len(scraped)) == WAITING, 1 / self.scale, 1.0)
        # Steps blur the depth, the more so the smaller the queue.
        blurred = math.sqrt(self.queue.speed.rate * self.step) / self.scale
        tolerance = np.full(len(scraped), _TOLERANCE)
        tolerance[[WAITING, DEEP, FULL, -3, -1]] += (
            min(blurred, 0.3) * np.array([1, 1, 2, 1, 1]) / 2
        )
        error = np.sqrt(variance + (tolerance * np.maximum(predicted, scraped)) ** 2 + least**2)
        return predicted, scraped, error

    def judged(self, pattern: Pattern, sample: Sample) -> Fit:
        result = self.predicted(pattern, sample.rows)
        predicted, scraped, error = self.scores(result, sample)
        misfit = float((((predicted - scraped) / error) ** 2).sum())
        misfit += (math.log(pattern.speed / self.queue.speed.rate) / self.queue.speed.error) ** 2
        counted = (1, self.dispersion) if len(self.rows) >= 100 else (1,)
        as_counted = any(abs(math.log(pattern.arrival_noise / each)) < 0.15 for each in counted)
        misfit += _PLAINNESS * (pattern.shape != STEADY or not as_counted)
        misfit += self._against_counts(pattern)
        in_steps, within = sample.weights @ result[:, :SEEN]
        share = float(np.nan_to_num(ratio(in_steps, in_steps + within), nan=1.0))
        return Fit(pattern, misfit + self._against_histograms(pattern, result, sample), share)

    def _against_counts(self, pattern: Pattern) -> float:
        """Random bursts inside intervals make their counts differ. Only regular ones do not."""
        quiet = float(np.median(self.queue.intervals.quiet))
        implied = dispersion(pattern, self.scrape, quiet)
        return min((max(math.log(implied / self.dispersion) - 0.2, 0) / 0.25) ** 2, 0.75 * _ALLOWED)

    def _against_histograms(self, pattern: Pattern, result: Floats, sample: Sample) -> float:
        """By Little's law, the waits add up to the area under the waiting gauge, seen or not."""
        queue, intervals, scrapes = self.queue, self.queue.intervals, self.queue.scrapes
        wait, unsure = scrapes.mean_of("wait"), 0.0
        if np.isnan(wait) and "duration_count" in scrapes.rises:
            # Refusals may be among the durations, as zeros.
            total = scrapes.rises.get("duration_sum", intervals.length * np.nan).sum()
            service = queue.width / pattern.speed
            wait, unsure = total / max(intervals.served.sum(), 1) - service, 0.1 * service
        whole = len(self.rows) == len(intervals.length) and scrapes.sound.all()
        if np.isnan(wait) or not whole or queue.batch or queue.timeout < np.inf:
            return 0.0
        areas = result[:, SEEN:].mean(axis=1) * intervals.length[sample.rows] * sample.weights
        served = sample.weights @ intervals.served[sample.rows] + 1
        chance = len(areas) * areas.var() * max(len(areas) / len(self.rows), 1) / served**2
        own = areas.sum() / served
        return float((own - wait) ** 2 / (chance + (0.1 * max(own, wait)) ** 2 + unsure**2 + 1e-18))

    def _shapes(self, plain: Pattern) -> Iterator[Pattern]:
        most = 5 if self.eventful else 2
        count = int(np.clip(round(math.log(self.scrape / self.step, 3)) + 1, 1, most))
        for duration in np.geomspace(self.scrape, self.step, count).tolist():
            timed = plain._replace(duration=duration)
            yield timed._replace(shape=BURSTS, background=1.0)
            yield timed._replace(shape=BURSTS, background=0.3)
            yield timed._replace(shape=EVEN_BURSTS, background=0.75)
            yield timed._replace(shape=WAVES)
            if duration > 2 * self.step:
                yield timed._replace(shape=PAUSES, duration=duration / 2)
                if self.dispersion < 5:
                    yield timed._replace(shape=REGULAR, duration=duration / 2, background=0.4)

    def _tuned(self, pattern: Pattern, sample: Sample, stretch: float) -> Pattern:
        """With the strength that gives the counted losses, or else the scraped mean depth."""
        scraped = self.observed[sample.rows, self.target]
        unit = 1.0 if self.target == LOST else 1 / self.scale
        wanted = sample.weights @ scraped
        wanted += stretch * math.sqrt(sample.weights @ scraped**2 + unit**2 * (stretch > 0))

        def having(log_strength: float) -> Pattern:
            strength = math.exp(log_strength)
            if pattern.shape != STEADY:
                return pattern._replace(strength=strength)
            service = min(float(self.queue.speed.dispersion), max(2 * strength - 1, strength / 5))
            return pattern._replace(arrival_noise=2 * strength - service, service_noise=service)

        def gap(log_strength: float) -> float:
            result = self.predicted(having(log_strength), sample.rows)
            if self.target == LOST:
                got = result[:, IN_STEPS] + result[:, WITHIN_STEPS]
            else:
                waiting = (result[:, SEEN:] - self.queue.sawtooth).clip(0).mean(axis=1)
                got = waiting / max(self.scale - self.queue.sawtooth, 1)
            floor = 0.02 * wanted + 0.2 * unit if wanted > 0 else 0.2 * unit
            return math.log((sample.weights @ got + floor) / (max(wanted, 0) + floor))

        low, high = np.log(_STRENGTHS[pattern.shape])
        below = above = math.nan
        at = math.log(pattern.clump) if pattern.shape == STEADY else (low + high) / 2
        for _ in range(7):
            if abs(miss := gap(at)) < 0.03:
                break
            low, below, high, above = (
                (at, miss, high, above) if miss < 0 else (low, below, at, miss)
            )
            share = 0.5 if math.isnan(below + above) else below / (below - above)
            at = low + (high - low) * min(max(share, 0.15), 0.85)
        return having(at)


def _allowed(fits: list[Fit]) -> list[Fit]:
    fits = sorted(fits, key=lambda fit: fit.misfit)
    return [fit for fit in fits if fit.misfit <= 1.5 * fits[0].misfit + _ALLOWED]
