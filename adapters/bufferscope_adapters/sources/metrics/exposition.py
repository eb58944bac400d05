"""Prometheus's text format and OpenMetrics, as an exporter serves them or a file holds them."""

import re
from array import array
from collections.abc import Collection, Iterable

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope_adapters.sources.metrics.selector import (
    METRIC_NAME,
    NAME,
    Labels,
    Selector,
)
from bufferscope_adapters.sources.metrics.store import LAST_TIME, MAX_SERIES, Series

#: The most samples, of the metrics that are wanted, that one file may hold.
MAX_SAMPLES = 30_000_000
#: OpenMetrics counts seconds and the text format milliseconds. Seconds never reach this.
_MILLISECONDS_FROM = 1e11
_NAME = re.compile(METRIC_NAME.encode())
_SAMPLE = re.compile(
    rb'([^\s{]+(?:\s*\{(?:[^"}]|"(?:[^"\\]|\\.)*+")*+\})?)\s*(\S+)(?:\s+([^\s#]+))?\s*(?:#.*)?'
)
_LOOKS_LIKE = re.compile(
    rf'# (?:HELP|TYPE) {METRIC_NAME} |{METRIC_NAME}\{{\w+=".*\}} +[-+0-9.eEInfNa]+(?: +[0-9.e+]+)?$'
    r"|[A-Za-z]\w*[_:][\w:]+ [-+0-9.eE]+ [0-9]{10}(?:[0-9]{3}|\.[0-9]+)?$"
)


def looks_like_exposition(lines: Iterable[str]) -> bool:
    """Judges by the first line that is not blank or a plain comment."""
    for line in map(str.strip, lines):
        if _LOOKS_LIKE.match(line):
            return True
        if line and not line.startswith("#"):
            return False
    return False


def series_labels(text: str) -> Labels:
    """The labels, with the name, of a series that is written as `name{label="value"}`."""
    selector = Selector.parse(text)
    if any(matcher.operator != "=" for matcher in selector.matchers):
        raise ValueError(f"{text[:80]!r} is a query and not a series")
    return {NAME: selector.name} | {each.label: each.value for each in selector.matchers}


def read_exposition(
    source: str, lines: Iterable[bytes], wanted: Collection[str], now: int | None = None
) -> tuple[list[Series], set[str]]:
    """The series of the `wanted` metrics, and the names of all. `now` is the time of a scrape.

    prometheus_client's parser works out every label of every line, and takes 20 times as long.
    """
    kept = {name.encode() for name in wanted}
    names: set[bytes] = set()
    found: dict[bytes, tuple[Labels, array[float], array[float]]] = {}
    count = 0
    for number, line in enumerate(lines, 1):
        line = line.strip()
        if not (name := _NAME.match(line)):
            continue
        if len(names) < MAX_SERIES:
            names.add(name[0])
        if name[0] not in kept:
            continue
        try:
            spelled, time, value = _sample(line, now)
            if spelled not in found:
                labels = series_labels(spelled.decode(errors="replace"))
                found[spelled] = labels, array("d"), array("d")
        except ValueError as error:
            raise InputError(f"{source}, line {number}: {error}") from None
        _, times, values = found[spelled]
        times.append(time)
        values.append(value)
        count += 1
        if count > MAX_SAMPLES or len(found) > MAX_SERIES:
            raise InputError(
                f"{source} has over {MAX_SAMPLES:,} samples or {MAX_SERIES:,} series of queues; "
                "load it into a Prometheus, or name one --system"
            )
    series = [
        Series.of(labels, np.rint(times).astype(np.int64), np.array(values))
        for labels, times, values in found.values()
    ]
    return series, {name.decode() for name in names}


def _sample(line: bytes, now: int | None) -> tuple[bytes, float, float]:
    match = _SAMPLE.fullmatch(line)
    try:
        if not match:
            raise ValueError
        value, time = float(match[2]), float(match[3] or "nan")
    except ValueError:
        raise ValueError("it is not a series, a number and a time") from None
    if now is not None:
        return match[1], now, value
    if not match[3]:
        raise ValueError(
            "the sample has no time, and one scrape shows no history; "
            "give the exporter's address to `bufferscope watch`"
        )
    time = time if time >= _MILLISECONDS_FROM else time * 1000
    if not 0 <= time <= LAST_TIME:
        raise ValueError("its time is neither seconds nor milliseconds since 1970")
    return match[1], time, value
