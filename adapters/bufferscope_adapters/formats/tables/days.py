"""Times whose date stands in another column."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from bufferscope.core.headings import BLANKS, words
from bufferscope.core.trace import INSTANTS
from bufferscope.numerics.arrays import Columns
from bufferscope_adapters.formats.text.cells import Cells
from bufferscope_adapters.formats.values.dates import is_date

#: The first values of the column at some place.
Sample = Callable[[int], list[str]]
#: By field, the name under which its date is read.
DAYS = {field: f"{field} day" for field in INSTANTS}
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?(Z| ?[-+]\d\d:?\d\d)?")
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00(\.0+)?)?$")


def find_days(names: Sequence[str], places: dict[str, int], sample: Sample) -> dict[str, int]:
    """For each field that has only times of day, the column of its dates, if just one can be."""
    found = {}
    for field in [field for field in DAYS if field in places and DAYS[field] not in places]:
        if mostly(CLOCK.fullmatch, sample(places[field])):
            dated = [
                place
                for place, name in enumerate(names)
                if {"date", "day"} & set(words(name)) and mostly(is_day, sample(place))
            ]
            first = words(names[places[field]])[:1]
            dated = [place for place in dated if words(names[place])[:1] == first] or dated
            if len(dated) == 1:
                found[DAYS[field]] = dated[0]
    return found


def with_days(cells: dict[str, Cells]) -> dict[str, Cells]:
    """The cells, with each date put before its time."""
    cells = dict(cells)
    for field in [field for field, day in DAYS.items() if day in cells]:
        codes, texts = cells.pop(DAYS[field]).distinct()
        days = [_MIDNIGHT.sub("", text).encode() + b" " for text in texts]
        times = cells[field]
        spans = zip(codes.tolist(), times.starts.tolist(), times.ends.tolist(), strict=True)
        cells[field] = Cells.of(
            [days[code] + times.source[a:b] if b - a > 3 else b"" for code, a, b in spans]
        )
    return cells


def past_midnight(columns: Columns, cells: dict[str, Cells]) -> None:
    """Move to the next day a start or an end that has its arrival's date and precedes it."""
    first = cells.get(DAYS["arrival"])
    for field in ("start", "end"):
        own = cells.get(DAYS[field])
        if first and own and np.array_equal(first.starts, own.starts):
            wrapped = columns["arrival"] - columns[field] > np.timedelta64(1, "h")
            columns[field] = columns[field] + wrapped * np.timedelta64(1, "D")


def is_day(text: str) -> bool:
    day = _MIDNIGHT.sub("", text)
    return ":" not in day and (is_date(day) or is_date(f"{day} 00:00"))


def mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    texts = [text for text in texts if text.lower() not in BLANKS][:100]
    return 10 * sum(bool(test(text)) for text in texts) > 8 * len(texts)
