"""What came, left and was lost between each two scrapes, from whichever counters there are."""

from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Bools, Columns, Floats, ratio

FLOWS = ("offered", "completed", "started")
LOSSES = ("dropped", "timed_out")
#: An interval this many times as long as the usual one is a gap.
_GAP = 5


@dataclass(frozen=True)
class Scrapes:
    """Gauges have a value for each scrape, and all else one for each interval between two."""

    time: Floats
    #: Only the columns that at least half of the scrapes have.
    gauges: Columns
    rises: Columns
    #: Neither a gap nor a restart.
    sound: Bools
    restarts: int
    #: The counters fell so often that they are no running totals, and are left out.
    not_totals: bool = False

    @staticmethod
    def of(samples: Columns) -> "Scrapes":
        count = len(samples["time"])
        held = {n: v for n, v in samples.items() if 2 * np.isfinite(v).sum() >= max(count, 1)}
        # A counter of losses may have no series before its first loss.
        for name in LOSSES:
            if name in samples and len(known := np.flatnonzero(np.isfinite(samples[name]))):
                held[name] = np.where(
                    np.arange(count) < known[0], samples[name][known[0]], samples[name]
                )
        gauge = "depth" if "depth" in held or "waiting" not in held else "waiting"
        held.setdefault(gauge, samples.get(gauge, np.full(count, np.nan)))
        whole = np.append(np.diff(samples["time"]) > 0, True)[:count]
        for name in held.keys() & {gauge, *FLOWS, *LOSSES}:
            whole &= np.isfinite(held[name])
        whole[whole] = ~_stale({name: values[whole] for name, values in held.items()}, gauge)
        time = samples["time"][whole]
        gauges, rises = {}, {}
        restarted = np.zeros(max(len(time) - 1, 0), dtype=bool)
        for name, values in held.items():
            if name in ("depth", "waiting", "busy", "limit", "servers"):
                if np.isfinite(values[whole]).any():
                    gauges[name] = _filled(values[whole]).round()
            elif name != "time" and np.isfinite(values[whole]).any():
                filled = _filled(values[whole])
                rise = np.diff(filled)
                restarted |= (rise < 0) & (name in (*FLOWS, *LOSSES))
                rises[name] = np.where(rise < 0, filled[1:], rise)
        gauges.setdefault(gauge, np.zeros(len(time)))
        length = np.diff(time)
        usual = np.quantile(length, 0.9, method="lower") if len(length) else 0.0
        if restarted.sum() > max(len(time) / 10, 2):
            return Scrapes(time, gauges, {}, length <= _GAP * usual, 0, not_totals=True)
        sound = ~restarted & (length <= _GAP * usual)
        return Scrapes(time, gauges, rises, sound, int(restarted.sum()))

    @property
    def length(self) -> Floats:
        return np.diff(self.time)

    @property
    def gauge(self) -> str:
        """The one that a limit is counted in."""
        return "depth" if "depth" in self.gauges else "waiting"

    @property
    def counts_jobs(self) -> bool:
        return any(self.rises[name][self.sound].any() for name in self.rises.keys() & FLOWS)

    def counted_losses(self) -> Floats | None:
        """Where there is no counter of them, they are what came and neither left nor stayed."""
        if counted := [self.rises[name] for name in LOSSES if name in self.rises]:
            return np.asarray(np.sum(counted, axis=0))
        passed = self._passed()
        if passed is None or "offered" not in self.rises:
            return None
        missing = (self.rises["offered"] - passed) * self.sound
        # Counters and gauges are not read at one instant, so the books may be out for a while.
        total, slack = missing.sum(), -missing.clip(max=0).min(initial=0)
        if total <= 2 * slack + (0 if "busy" in self.gauges or "started" in self.rises else 1):
            return np.zeros(len(missing))
        lost = np.where(missing > slack, missing, 0) if missing.max() > slack else missing.clip(0)
        return np.asarray(lost * total / lost.sum())

    def arrivals(self, lost: Floats) -> Floats:
        passed = self._passed()
        if "offered" in self.rises or passed is None:
            passed = self.rises["offered"] - lost
        passed = np.where(self.sound, passed, passed.clip(0))
        # Counters are not read at one instant, so what one interval lacks is owed by the next.
        return np.asarray(np.diff(np.maximum.accumulate(np.append(0, np.cumsum(passed)))) + lost)

    def as_depths(self, servers: int) -> Columns:
        """The samples as the relation takes them: jobs present, offered and dropped."""
        gauges, lost = self.gauges, self.counted_losses()
        depth = gauges.get("depth")
        if depth is None:
            waiting = gauges["waiting"]
            busy = gauges["busy"] if "busy" in gauges else _busy_by_erlang(waiting, servers)
            depth = np.where(waiting > 0, waiting + servers, np.minimum(busy, servers))
        rises = {} if lost is None else {"dropped": lost}
        if self.counts_jobs:
            rises["offered"] = self.arrivals(rises.get("dropped", 0 * self.length))
        counters = {name: np.append(0, np.cumsum(rise)) for name, rise in rises.items()}
        return {"time": self.time, "depth": depth} | counters

    def mean_of(self, histogram: str) -> float:
        """NaN if there is no such histogram."""
        sums, counts = (self.rises.get(f"{histogram}_{part}") for part in ("sum", "count"))
        if sums is None or counts is None:
            return np.nan
        return float(ratio(sums[self.sound].sum(), counts[self.sound].sum()))

    def _passed(self) -> Floats | None:
        """The jobs that came and were not lost."""
        gauges, rises = self.gauges, self.rises
        busy = gauges.get("busy", 0.0)
        if "started" in rises:
            waiting = gauges["waiting"] if "waiting" in gauges else gauges["depth"] - busy
            return np.asarray(rises["started"] + np.diff(waiting))
        if "completed" in rises:
            depth = gauges["depth"] if "depth" in gauges else gauges["waiting"] + busy
            return np.asarray(rises["completed"] + np.diff(depth))
        return None


def _stale(samples: Columns, gauge: str) -> Bools:
    """The samples that only repeat an earlier one, where values are read more often than made."""
    stale = np.zeros(len(samples["time"]), dtype=bool)
    if not (flows := [samples[name] for name in FLOWS if name in samples]) or len(stale) < 20:
        return stale
    read = samples.keys() & {gauge, *FLOWS, *LOSSES}
    same = np.all([np.diff(samples[name]) == 0 for name in read], axis=0)
    at_work = (samples[gauge] + samples.get("busy", 0))[1:] > 0
    runs = np.diff(np.flatnonzero(~same))
    if len(runs) < 10 or not at_work.any():
        return stale
    # Stalls and lulls come in runs of any length.
    regular = runs[abs(runs - np.median(runs)) <= 1].sum() > 0.95 * runs.sum()
    often = min(same.mean(), same[at_work].mean()) > 0.2
    if regular and often and np.median(np.diff(flows[0])[~same]) >= 20:
        stale[1:] = same
    return stale


def _busy_by_erlang(waiting: Floats, servers: int) -> Floats:
    """Whole numbers of busy servers with the mean that M/M/c has while no job waits."""
    # Past some hundreds, more servers hardly change the share that is busy.
    scale, servers = max(servers / 500, 1), min(servers, 500)
    loads = np.linspace(0.001, 1.5, 600)[:, None]
    logs = np.cumsum(np.log(loads * servers / np.arange(1, servers + 1)), axis=1)
    logs = np.column_stack([np.zeros(len(loads)), logs])
    free = np.exp(logs - logs.max(axis=1, keepdims=True))
    places = min(waiting.max(), 1000)
    queued = free[:, -1] * (loads * (1 - loads**places) / (1 - loads))[:, 0]
    shares = queued / (queued + free.sum(axis=1))
    mean = np.interp(np.mean(waiting > 0), shares, free @ np.arange(servers + 1) / free.sum(axis=1))
    return np.asarray(np.diff(np.floor(np.cumsum(waiting == 0) * mean * scale), prepend=0))


def _filled(values: Floats) -> Floats:
    """Each missing value is the one before it, or the first that there is."""
    known = np.isfinite(values)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]
