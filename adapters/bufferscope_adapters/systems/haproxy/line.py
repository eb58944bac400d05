"""Finds the date, names, timers and state in the lines of HAProxy's HTTP and TCP logs.

    10.1.0.7:4120 [02/Jun/2025:09:00:01.250] fe be/s1 0/12/1/20/34 200 512 - - ---- 6/6/5/3/0 0/1
    10.1.0.7:4122 [02/Jun/2025:09:00:01.260] fe be/s1 12/1/34 512 -- 6/6/5/3/0 0/1

Whatever stands before the date or after the counters is passed over.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bufferscope.numerics.arrays import Bools, Ints
from bufferscope.numerics.compiled import compiled
from bufferscope_adapters.formats.text.block import Block, Bytes, find_byte
from bufferscope_adapters.formats.text.cells import Cells
from bufferscope_adapters.formats.values.dates import FIRST_YEAR, LAST_YEAR
from bufferscope_adapters.formats.values.stamps import MONTH_STARTS

#: `0` stands for a digit and `M` for a letter of the month.
_DATE = np.frombuffer(b"[00/MMM/0000:00:00:00.000] ", np.uint8)
#: This much of it names the minute.
_MINUTE = 19
_MONTHS = np.array(
    [int.from_bytes(name) for name in b"Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()]
)
_SPACE, _PLUS, _MINUS, _SLASH, _BRACKET, _LESS, _BACKSLASH = b" +-/[<\\"
_TIME, _REQUEST, _WAIT, _TOTAL, _STATUS, _STATE, _FLAGS, _START, _END = range(9)
_TCP, _SERVERLESS, _EARLY = 1, 2, 4


@dataclass(frozen=True)
class Requests:
    lines: Ints
    #: The lines that are no request.
    others: list[int]
    #: In milliseconds, -1 where not reached: the date, then TR, Tw, and Ta or Tt.
    time: Ints
    request: Ints
    wait: Ints
    total: Ints
    status: Ints
    #: The first two letters of the termination state.
    cause: Ints
    phase: Ints
    tcp: Bools
    #: No server was chosen; and `option logasap` cut the total short.
    serverless: Bools
    early: Bools
    #: The frontend, a space and the backend.
    route: Cells


def find_requests(block: Block) -> Requests:
    count = len(block.ends)
    table, whole = np.empty((_END + 1, count), np.int64), np.zeros(count, bool)
    _scan(block.buffer, block.ends, table, whole)
    lines = np.flatnonzero(whole)
    if len(lines) < len(block):
        table = table.take(lines, axis=1)
    return Requests(
        lines,
        np.flatnonzero(~whole).tolist(),
        *(table[_TIME], table[_REQUEST], table[_WAIT], table[_TOTAL], table[_STATUS]),
        *(table[_STATE] >> 8, table[_STATE] & 255),
        *(table[_FLAGS] & _TCP > 0, table[_FLAGS] & _SERVERLESS > 0, table[_FLAGS] & _EARLY > 0),
        Cells(block.text, table[_START], table[_END]),
    )


@compiled
def _in_minute(buffer: Bytes, at: int) -> int:
    """The milliseconds past its minute of the date that starts here, or -1."""
    digits, sound = 0, True
    for place in range(_MINUTE, len(_DATE)):
        byte = buffer[np.uint64(at + place)]
        if _DATE[place] == 48:
            sound &= (byte >= 48) & (byte <= 57)
            digits = digits * 10 + (byte & 15)
        else:
            sound &= byte == _DATE[place]
    return digits if sound and digits < 61_000 else -1


@compiled
def _minute(buffer: Bytes, at: int) -> int:
    """That minute, in milliseconds since 1970, or -1."""
    digits, name, sound = 0, 0, True
    for place in range(_MINUTE):
        byte = buffer[np.uint64(at + place)]
        if _DATE[place] == 48:
            sound &= 48 <= byte <= 57
            digits = digits * 10 + (byte & 15)
        elif _DATE[place] == 77:
            name = name * 256 + byte
        else:
            sound &= byte == _DATE[place]
    month = 0
    while month < 12 and _MONTHS[month] != name:
        month += 1
    day, year = digits // 10**8, digits // 10**4 % 10**4
    hour, minute = digits // 100 % 100, digits % 100
    if not (sound and month < 12 and 1970 <= year <= LAST_YEAR and hour < 24 and minute < 60):
        return -1
    month += (year - FIRST_YEAR) * 12
    if not 1 <= day <= MONTH_STARTS[month + 1] - MONTH_STARTS[month]:
        return -1
    return int((((MONTH_STARTS[month] + day - 1) * 24 + hour) * 60 + minute) * 60_000)


@compiled
def _word_end(buffer: Bytes, at: int, end: int) -> int:
    while at < end and buffer[np.uint64(at)] != _SPACE:
        at += 1
    return at


@compiled
def _scan(buffer: Bytes, ends: Ints, table: Ints, whole: Any) -> None:
    address, known, minute = int(np.intp(buffer.ctypes.data)), -1, 0
    for line in range(len(ends)):
        at, end, time = ends[line - 1] + 1 if line else 0, ends[line], -1
        while time < 0:
            at = find_byte(address, _BRACKET, at, end)
            if at + len(_DATE) >= end:
                break
            if buffer[np.uint64(at + 3)] == _SLASH:
                rest = _in_minute(buffer, at)
                # Most lines are of the same minute as the one before.
                differs = known < 0
                for place in range(_MINUTE):
                    differs |= (
                        buffer[np.uint64(at + place)] != buffer[np.uint64(max(known, 0) + place)]
                    )
                if differs:
                    minute = _minute(buffer, at)
                    known = at
                time = minute + rest if minute >= 0 and rest >= 0 else -1
            at += 1
        if time < 0:
            continue
        start = at + len(_DATE) - 1
        at = _word_end(buffer, start, end) + 1
        while at < end and buffer[np.uint64(at)] != _SLASH and buffer[np.uint64(at)] != _SPACE:
            at += 1
        if at >= end or buffer[at] != _SLASH:
            continue
        table[_TIME, line], table[_START, line], table[_END, line] = time, start, at
        # `<NOSRV>`, `<STATS>` and the like; inside Docker's JSON the bracket is escaped.
        flags = _SERVERLESS * (buffer[at + 1] == _LESS or buffer[at + 1] == _BACKSLASH)
        at = _word_end(buffer, at, end)

        # The timers, and after them the status or the byte count.
        count = first = second = total = value = 0
        sound, slashes = True, True
        while at < end and sound:
            at += 1
            sign = buffer[np.uint64(at)]
            at += (sign == _MINUS) | (sign == _PLUS)
            digits, value = at, 0
            while 48 <= buffer[np.uint64(at)] <= 57:
                value = value * 10 + (buffer[np.uint64(at)] & 15)
                at += 1
            value = -1 if sign == _MINUS else value
            sound = digits < at < end
            if not slashes:
                break
            first, second = value if count == 0 else first, value if count == 1 else second
            total, count, slashes = value, count + 1, buffer[np.uint64(at)] == _SLASH
            sound &= at - digits <= 11 and (slashes or buffer[np.uint64(at)] == _SPACE)
            flags |= _EARLY * (sign == _PLUS)
        if not sound or at >= end or buffer[at] != _SPACE or (count != 3 and count != 5):
            continue
        for _ in range(count - 2 if count == 5 else 0):
            at = _word_end(buffer, at + 1, end)
        state = at + 1
        at = _word_end(buffer, state, end)
        # The counters that follow show that the line was not cut short.
        if at - state != count - 1 or end - at < 10 or not 48 <= buffer[at + 1] <= 57:
            continue
        tcp = count == 3
        table[_REQUEST, line], table[_WAIT, line] = 0 if tcp else first, first if tcp else second
        table[_TOTAL, line], table[_STATUS, line] = total, value
        table[_STATE, line] = np.int64(buffer[state]) << 8 | buffer[state + 1]
        table[_FLAGS, line], whole[line] = flags | _TCP * tcp, True
