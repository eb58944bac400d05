"""Columns of timestamps, as nanoseconds since 1970."""

import re
import unicodedata
from decimal import Decimal

import numpy as np

from bufferscope.core.headings import BLANKS, SECONDS
from bufferscope.numerics.arrays import Bools, Ints
from bufferscope.numerics.compiled import compiled
from bufferscope_adapters.formats.text.block import Bytes
from bufferscope_adapters.formats.text.cells import Cells
from bufferscope_adapters.formats.values.dates import FIRST_YEAR, LAST_YEAR, SECOND, read_date

NAT = np.iinfo(np.int64).min
#: The day since 1970 on which each month begins, from January of the first year.
MONTH_STARTS = (
    np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="datetime64[M]")
    .astype("datetime64[D]")
    .astype(np.int64)
)
_ZONELESS, _ZONED, _OTHER = range(3)
#: `0` stands for a digit, and `T` for itself or a space.
_ISO = np.frombuffer(b"0000-00-00T00:00:00", np.uint8)
_SECONDS = re.compile(r"(?<![-+\d])(\d\d?:\d\d):([0-5]\d)(?:[.,](\d+))?(?![\d:])", re.ASCII)
_COMPACT = re.compile(r"\A((?:19|20)\d{6})(?=\d{6}(?:\.|\Z))", re.ASCII)
_COUNT = re.compile(r"\d{1,19}(\.\d*)?", re.ASCII)


def read_stamps(cells: Cells, order: str | None) -> tuple[Ints, Bools, Bools | None]:
    """The times, which of them name no zone, and which cells are neither a time nor blank."""
    times, kinds = np.empty(len(cells), np.int64), np.empty(len(cells), np.int8)
    if not _scan(cells.buffer, cells.starts, cells.ends, times, kinds):
        return times, kinds == _ZONELESS, None
    rows = np.flatnonzero(kinds == _OTHER)
    codes, texts = cells.take(rows).distinct()
    stamps = [(NAT, True) if text.lower() in BLANKS else read_stamp(text, order) for text in texts]
    times[rows] = np.array([stamp[0] if stamp else NAT for stamp in stamps], np.int64)[codes]
    kinds[rows] = np.array([stamp[1] if stamp else _OTHER for stamp in stamps], np.int8)[codes]
    return times, kinds == _ZONELESS, kinds == _OTHER


def read_stamp(text: str, order: str | None) -> tuple[int, bool] | None:
    """As `read_date`, but the work is done once a minute and not once a record.

    >>> read_stamp("2 Jan 1970 00:00:01.5 UTC", None), read_stamp("19700101000002", None)
    ((86401500000000, True), (2000000000, False))
    """
    if len(text) > 100:
        return None
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    clock = _SECONDS.search(text)
    if not clock or not read_date(
        minute := f"{text[: clock.end(1)]}:00{text[clock.end() :]}", order
    ):
        return read_date(_COMPACT.sub(r"\1T", text), order)
    time, zoned = read_date(minute, order) or (0, False)
    return time + int(clock[2]) * SECOND + int((clock[3] or "")[:9].ljust(9, "0")), zoned


def read_epochs(cells: Cells, unit: str) -> tuple[Ints, Bools | None]:
    """Times since 1970 that have more digits than a float, and which cells are unreadable."""
    times, scale = np.empty(len(cells), np.int64), SECONDS[unit] * SECOND
    if not _scan_epochs(cells.buffer, cells.starts, cells.ends, int(scale), times):
        return times, None
    unreadable = np.zeros(len(cells), bool)
    for row in np.flatnonzero(times == NAT).tolist():
        text = cells.text(row)
        if _COUNT.fullmatch(text) and Decimal(text) * scale < 2**62:
            times[row] = int(Decimal(text) * scale)
        else:
            unreadable[row] = text.lower() not in BLANKS
    return times, unreadable


@compiled
def _scan_epochs(buffer: Bytes, starts: Ints, ends: Ints, scale: int, times: Ints) -> int:
    others, most = 0, 2**62 // scale // 10
    for row in range(len(starts)):
        at, end, time, place = starts[row], ends[row], 0, scale
        while at < end and 48 <= buffer[at] <= 57 and time < most:
            time = time * 10 + buffer[at] - 48
            at += 1
        time *= scale
        if starts[row] < at < end and buffer[at] == 46:
            at += 1
            while at < end and 48 <= buffer[at] <= 57:
                place //= 10
                time += (buffer[at] - 48) * place
                at += 1
        times[row] = time if starts[row] < at == end else NAT
        others += at < end
    return others


@compiled
def _scan(buffer: Bytes, starts: Ints, ends: Ints, times: Ints, kinds: np.ndarray) -> int:
    """Read ISO 8601 in its usual forms. Returns how many other texts it left."""
    others = 0
    for row in range(len(starts)):
        at, end = starts[row], ends[row]
        times[row], kinds[row] = NAT, _ZONED
        if at == end:
            continue
        sound, digits = end - at >= len(_ISO), 0
        if sound:
            for place in range(len(_ISO)):
                byte = buffer[np.uint64(at + place)]
                if _ISO[place] == 48:
                    sound &= 48 <= byte <= 57
                    digits = digits * 10 + (byte & 15)
                else:
                    sound &= byte == _ISO[place] or (place == 10 and byte == 32)
            at += len(_ISO)
        fraction, scale = 0, SECOND
        if at + 1 < end and buffer[at] | 2 == 46:
            at += 1
            while at < end and 48 <= buffer[np.uint64(at)] <= 57:
                if scale > 1:
                    scale //= 10
                    fraction += (buffer[np.uint64(at)] & 15) * scale
                at += 1
            sound &= scale < SECOND
        zoned, east = at < end, 0
        if sound and end - at == 6 and buffer[at + 3] == 58 and 43 <= buffer[at] <= 45:
            for place in (1, 2, 4, 5):
                sound &= 48 <= buffer[at + place] <= 57
                east = east * 10 + (buffer[at + place] & 15)
            sound &= east < 2000 and east % 100 < 60 and buffer[at] != 44
            east = (east // 100 * 60 + east % 100) * (44 - buffer[at])
        elif zoned:
            sound &= end - at == 1 and buffer[at] == 90
        year, month, day = digits // 10**10, digits // 10**8 % 100, digits // 10**6 % 100
        hour, minute, second = digits // 10**4 % 100, digits // 100 % 100, digits % 100
        sound &= FIRST_YEAR <= year <= LAST_YEAR and 1 <= month <= 12
        month = (year - FIRST_YEAR) * 12 + month - 1 if sound else 0
        sound &= 1 <= day <= MONTH_STARTS[month + 1] - MONTH_STARTS[month]
        if sound and hour < 24 and minute < 60 and second < 60:
            minutes = ((MONTH_STARTS[month] + day - 1) * 24 + hour) * 60 + minute - east
            times[row] = (minutes * 60 + second) * SECOND + fraction
            kinds[row] = _ZONED if zoned else _ZONELESS
        else:
            kinds[row] = _OTHER
            others += 1
    return others
