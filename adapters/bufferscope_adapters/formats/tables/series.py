"""Notices that depth samples with no queue column are of several series."""

from collections.abc import Sequence
from itertools import pairwise

from bufferscope.core.finding import FIGURES, Finding
from bufferscope_adapters.formats.messages import shown
from bufferscope_adapters.formats.tables.days import Sample
from bufferscope_adapters.formats.tables.hints import MOST_COLUMNS, is_plain
from bufferscope_adapters.formats.tables.spelling import is_value

ANY_COLUMN = "--column queue=NAME"


def several_series(sign: str, parting: str) -> Finding:
    reason = f"{sign}, so these seem to be several series; part them with {parting}"
    return Finding("several_series", reason, FIGURES)


def find_series(
    names: Sequence[str], taken: Sequence[int], sample: Sample
) -> tuple[str, tuple[Finding, ...]]:
    """The option that would part several series, and a finding if the first rows show some.

    The first of the columns that are `taken` is the time.
    """
    labels = {
        name: texts
        for place, name in enumerate(names[:MOST_COLUMNS])
        if place not in taken and is_plain(name)
        if any(texts := sample(place)) and not any(map(is_value, texts[:20]))
    }
    varied = [name for name, texts in labels.items() if 1 < len(set(texts)) <= len(texts) / 3]
    for name in varied:
        texts, times = labels[name], sample(taken[0])
        tied = len(set(times)) < 0.6 * len(times) and len(
            set(zip(times, texts, strict=False))
        ) == len(times)
        if tied or sum(a != b for a, b in pairwise(texts)) > 0.9 * len(texts) - 1:
            sign = f"the values of {shown(name)} take turns"
            return (parting := f"--column queue={name}"), (several_series(sign, parting),)
    likely = varied or list(labels)
    return (f"--column queue={likely[0]}" if len(likely) == 1 else ANY_COLUMN), ()
