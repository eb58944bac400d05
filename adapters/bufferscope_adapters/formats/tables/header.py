"""Which of a table's columns holds which field."""

import re
import unicodedata
from collections.abc import Sequence

from bufferscope.core.errors import InputError
from bufferscope.core.trace import FIELDS, kind_of
from bufferscope_adapters.formats.messages import shown
from bufferscope_adapters.formats.options import NO_COLUMN, TIMES, ReadOptions
from bufferscope_adapters.formats.values.numbers import SECONDS

ALL_FIELDS = (*dict.fromkeys(name for names in FIELDS.values() for name in names), "queue")
_LENGTHS = ("service", "size", "end")
#: Words that a heading may have after its field's name.
_PADDING = ("time", "timestamp", "ts", "in")
_LIKE = {
    "arrival": "time|date|stamp|arriv|start|submit|^ts?$|_at$",
    "service": "servi|durat|elapsed|latency|runtime",
    "size": "generated|output|size|bytes|tokens|length",
}


def words(name: str) -> list[str]:
    """
    >>> words("ServiceTime (ms)"), words("arrival_time")
    (['service', 'time', 'ms'], ['arrival', 'time'])
    """
    name = re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name[:200]))
    return re.findall(r"[^\W_]+", name.casefold())


def unit_in(name: str) -> str | None:
    """The unit of time that a heading ends in."""
    parts = words(name)
    return parts[-1] if len(parts) > 1 and parts[-1] in SECONDS else None


def find_fields(names: Sequence[str], options: ReadOptions) -> dict[str, list[int]]:
    """The columns that best fit each field. More than one is for `choose_fields` to refuse."""
    spelled = [words(name) for name in names]
    found = {
        field: _named(wanted, names, spelled)
        for field, wanted in options.columns.items()
        if wanted != NO_COLUMN or wanted in names
    }
    taken = {place for places in found.values() for place in places}
    for field in ALL_FIELDS:
        if field not in options.columns:
            free = {
                place: parts
                for place, parts in enumerate(spelled)
                if parts[:1] == [field] and place not in taken
            }
            exact = [place for place, parts in free.items() if len(parts) == 1]
            padded = [place for place, parts in free.items() if _is_padding(field, parts[1:])]
            if places := exact or padded:
                found[field] = places
    return found


def choose_fields(
    names: Sequence[str], options: ReadOptions, where: str
) -> tuple[str, dict[str, int]]:
    """The kind of trace, and the column of each of its fields."""
    for field in options.columns.keys() - set(ALL_FIELDS):
        raise InputError(
            f"--column: {shown(field)} is no field; use one of {', '.join(ALL_FIELDS)}"
        )
    found = find_fields(names, options)
    listed = ", ".join(shown(name, 40) for name in names[:24]) + ", ..." * (len(names) > 24)
    if not listed.isascii():
        listed += " (if they look wrong, give --encoding)"
    for field, places in found.items():
        if not places:
            raise InputError(
                f"{where}: there is no column {shown(options.columns[field])} for {field}; the "
                f"columns are {listed}; give --column {field}=NAME, or a position from 1"
            )
    lengths = (
        f"{_suggested('service', names, found)}, or {_suggested('size', names, found)} with --rate"
    )
    timed = options.rate_given or found.keys() & set(_LENGTHS)
    try:
        kind = kind_of(found)
    except InputError:
        raise InputError(
            f"{where}: there is no arrival column; the columns are {listed}. Give "
            f"{_suggested('arrival', names, found)}{'' if timed else f', and {lengths}'}. (Depth "
            "samples need time and depth instead, and slots departure and arrivals.)"
        ) from None
    for field in options.columns.keys() & found.keys() - {*FIELDS[kind], "queue"}:
        raise InputError(
            f"{where}: this is a trace of {kind}, which has no {field}; check --column"
        )
    if kind == "jobs" and not timed:
        raise InputError(
            f"{where}: there is no service, size or end column; the columns are {listed}. Give "
            f"{lengths}, or --rate alone if all jobs are alike"
        )
    chosen = {field: found[field] for field in (*FIELDS[kind], "queue") if field in found}
    for field, places in chosen.items():
        if len(places) > 1:
            raise InputError(
                f"{where}: columns {places[0] + 1} and {places[1] + 1} could both be {field}; "
                f"choose one, as in --column {field}={places[0] + 1}"
            )
    return kind, {field: places[0] for field, places in chosen.items()}


def _named(wanted: str, names: Sequence[str], spelled: list[list[str]]) -> list[int]:
    if wanted.isascii() and wanted.isdigit() and 1 <= int(wanted[:9]) <= len(names):
        return [int(wanted) - 1]
    letters = "".join(words(wanted))
    return [place for place, name in enumerate(names) if name == wanted] or [
        place for place, parts in enumerate(spelled) if letters and "".join(parts) == letters
    ]


def _is_padding(field: str, rest: list[str]) -> bool:
    if field not in TIMES:
        return (field, rest) in (("queue", ["name"]), ("queue", ["id"]), ("size", ["bytes"]))
    return all(word in _PADDING for word in (rest[:-1] if rest and rest[-1] in SECONDS else rest))


def _suggested(field: str, names: Sequence[str], found: dict[str, list[int]]) -> str:
    taken = {place for places in found.values() for place in places}
    likely = (
        name
        for hint in _LIKE[field].split("|")
        for place, name in enumerate(names)
        if place not in taken
        and re.fullmatch(r"[\w.-]{1,40}", name)
        and re.search(hint, name.lower())
    )
    return f"--column {field}={next(likely, 'NAME')}"
