"""Reads the cells of a table, whether it came as CSV, JSON Lines or Parquet."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bufferscope.core.trace import DROPPED, OUTCOMES, SERVED, TIMED_OUT
from bufferscope.numerics.arrays import Bools, Ints
from bufferscope_adapters.formats.messages import shown
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.formats.records import Records, spelled
from bufferscope_adapters.formats.tables.header import words
from bufferscope_adapters.formats.tables.spelling import DATE, EPOCH, Spelling
from bufferscope_adapters.formats.text.cells import Cells
from bufferscope_adapters.formats.values.dates import possible_orders
from bufferscope_adapters.formats.values.numbers import BLANKS, is_number, read_numbers
from bufferscope_adapters.formats.values.stamps import read_epochs, read_stamps
from bufferscope_adapters.formats.values.zones import REPEATED, LocalClock

_OUTCOMES = {
    word: outcome
    for outcome, names in {
        SERVED: "served ok success done completed accepted admitted",
        DROPPED: "dropped drop rejected refused lost blocked",
        TIMED_OUT: "timedout timeout expired reneged abandoned",
    }.items()
    for word in names.split()
}


def read_column(
    records: Records, field: str, cells: Cells, spelling: Spelling, options: ReadOptions
) -> None:
    """Add one field to the records, and skip the rows in which it is unreadable."""
    if field == "queue":
        records.name_queues(cells)
        return
    values: NDArray[Any]
    if field == "outcome":
        codes, texts = cells.distinct()
        values = np.array([_outcome(text, options) for text in texts], np.int8)[codes]
        unreadable: Bools | None = values < 0
    elif spelling.form == DATE:
        times, local, unreadable = read_stamps(cells, spelling.date_order)
        values = in_utc(records, times, local, spelling.clock, options)
    elif spelling.form == EPOCH:
        times, unreadable = read_epochs(cells, spelling.unit or "s")
        values = times.view("datetime64[ns]")
    else:
        values, unreadable = read_numbers(cells, spelling.decimal, spelling.unit)
    records.columns[field] = values
    records.skip(
        unreadable, "unreadable_value", lambda row: _cause(field, cells.text(row), spelling)
    )


def in_utc(
    records: Records,
    times: Ints,
    local: Bools,
    clock: LocalClock,
    options: ReadOptions,
    stays: Ints | None = None,
) -> NDArray[np.datetime64]:
    """The times as timestamps, with those that are `local` moved from the user's zone."""
    stamps = times.view("datetime64[ns]")
    if options.time_zone is None:
        records.zoneless |= bool(local.any())
    else:
        written = stamps.copy()
        doubtful = clock.to_utc(times, local, options.time_zone, stays)
        records.skip(doubtful, "ambiguous_time", lambda row: f"{spelled(written[row])} {REPEATED}")
    return stamps


def _outcome(text: str, options: ReadOptions) -> int:
    if text.lower() in BLANKS:
        return SERVED
    if len(text) == 3 and text.isascii() and text.isdigit() and "100" <= text < "600":
        return DROPPED if int(text) in options.loss_statuses else SERVED
    return _OUTCOMES.get("".join(words(text)), -1)


def _cause(field: str, text: str, spelling: Spelling) -> str:
    value = f"{field} is {shown(text)}"
    if field == "outcome":
        return f"{value}; write one of {', '.join(OUTCOMES)}, or give --column outcome=none"
    if spelling.form == DATE:
        if possible_orders(text):
            return f"{value}, unlike the dates before it; give --date-order"
        return f"{value}, which is not a timestamp; write one such as 2024-01-31T12:00:00.250Z"
    if is_number(text) and ("," in text or "." in text) and not text[-1].isalpha():
        return f"{value}, whose decimal mark is in doubt; give --decimal point or comma"
    return f"{value}, which is not a number; correct it, or choose another column with --column"
