"""Finds the fields of delimited text."""

from dataclasses import dataclass

import numpy as np

from bufferscope.numerics.arrays import Ints
from bufferscope.numerics.compiled import compiled
from bufferscope_adapters.formats.text.block import Block
from bufferscope_adapters.formats.text.cells import Cells
from bufferscope_adapters.formats.text.vectors import Bytes

#: A quoted field may run over this many lines. Past that, its quote is taken to be a stray one.
MAX_QUOTED_LINES = 100
#: In place of a row's number of fields.
BAD_QUOTE = -1
_TAB, _FEED, _SPACE, _QUOTE, _HASH = b'\t\n "#'


@dataclass(frozen=True)
class Fields:
    #: The columns that were asked for.
    cells: list[Cells]
    #: For each row: its first line, its number of fields, and that number less empty last ones.
    lines: Ints
    widths: Ints
    filled: Ints
    #: Lines at the end whose quoted field is still open.
    held: int


def split(block: Block, delimiter: str, places: list[int]) -> Fields:
    """Rows with nothing in them, and comments that begin with `# ` or `##`, are left out.

    As a delimiter, one space stands for any run of blanks, and two for a run of two or more.
    """
    slots = np.full(max(places, default=0) + 1, -1)
    slots[places] = np.arange(len(places))
    spans = np.empty((2 * len(places) + 3, len(block)), np.int64)
    gap = len(delimiter) if delimiter.startswith(" ") else 0
    closed = block.quiet or block.ended
    rows, read = _split(
        block.buffer[: len(block.text)], ord(delimiter[0]), gap, slots, closed, spans
    )
    *edges, lines, widths, filled = spans[:, :rows]
    cells = [
        Cells(block.text, edges[2 * slot], edges[2 * slot + 1], "csv")
        for slot in slots[places].tolist()
    ]
    return Fields(cells, lines, widths, filled, len(block) - read)


def realigned(
    block: Block, fields: Fields, places: list[int], width: int, ruler: tuple[int, ...]
) -> Fields:
    """Aligned text, with a second try at each row that has not `width` fields.

    A wide value narrows its gap to one space. With a `ruler`, a value may also be empty.
    """
    if (fields.widths == width).all():
        return fields
    tries = [split(block, " ", places)]
    if ruler:
        tries.append(_ruled(block, fields, places, ruler))
    for other in tries:
        if np.array_equal(other.lines, fields.lines):
            rows = (fields.widths != width) & (other.widths == width)
            for own, cells in zip(fields.cells, other.cells, strict=True):
                own.starts[rows], own.ends[rows] = cells.starts[rows], cells.ends[rows]
            fields.widths[rows] = fields.filled[rows] = width
    return fields


def _ruled(block: Block, fields: Fields, places: list[int], ruler: tuple[int, ...]) -> Fields:
    """Of rows that have a space before each of the ruler's columns."""
    starts, ends = block.starts[fields.lines], block.ends[fields.lines]
    edges = np.minimum(starts + np.array([*ruler, len(block.text)])[:, None], ends)
    fits = (block.buffer[edges[1:-1] - 1] == _SPACE) | (edges[1:-1] == ends)
    cells = []
    for place in places:
        first, last = edges[place].copy(), edges[place + 1].copy()
        while (blank := (first < last) & (block.buffer[first] == _SPACE)).any():
            first += blank
        while (blank := (first < last) & (block.buffer[last - 1] == _SPACE)).any():
            last -= blank
        cells.append(Cells(block.text, first, last))
    widths = fits.all(axis=0) * (edges[len(ruler) // 2] < ends) * len(ruler)
    return Fields(cells, fields.lines, widths, widths, fields.held)


@compiled
def _split(
    buffer: Bytes, delimiter: int, gap: int, slots: Ints, closed: bool, spans: Ints
) -> tuple[int, int]:
    at = line = row = 0
    blank = _TAB if delimiter != _TAB else _SPACE
    while at < len(buffer):
        begin, crossed, width, filled = at, 0, 0, 0
        for slot in range(len(spans) - 3):
            spans[slot, row] = 0
        comment = buffer[np.uint64(at)] == _HASH and buffer[at + 1] <= _HASH
        while not comment:
            byte = buffer[np.uint64(at)]
            while (byte == _SPACE) | (byte == blank):
                at += 1
                byte = buffer[np.uint64(at)]
            start = at
            if byte == _QUOTE:
                start = at = at + 1
                while at < len(buffer) and crossed < MAX_QUOTED_LINES:
                    if buffer[at] == _QUOTE:
                        if buffer[at + 1] != _QUOTE:
                            break
                        at += 1
                    crossed += buffer[at] == _FEED
                    at += 1
                if at == len(buffer) and crossed < MAX_QUOTED_LINES and not closed:
                    return row, line
                if at == len(buffer) or crossed >= MAX_QUOTED_LINES:
                    width = BAD_QUOTE
                    break
                end = at
                at += 1
                while not gap and (buffer[at] == _SPACE or buffer[at] == blank):
                    at += 1
                byte = buffer[at]
                if byte != delimiter and byte != _FEED and byte != blank:
                    if crossed:
                        width = BAD_QUOTE
                        break
                    # As in `"big" jobs`: the quotes are only part of the text.
                    start -= 1
                    end = -1
            else:
                end = -1
            if end < 0:
                if gap:
                    at = _end_of_word(buffer, at, gap)
                    byte = buffer[at]
                else:
                    while byte != delimiter and byte != _FEED:
                        at += 1
                        byte = buffer[np.uint64(at)]
                end = at
                while end > start and buffer[np.uint64(end - 1)] == _SPACE:
                    end -= 1
            if width < len(slots) and slots[width] >= 0:
                spans[2 * slots[width], row], spans[2 * slots[width] + 1, row] = start, end
            width += 1
            if end > start:
                filled = width
            if byte == _FEED:
                break
            at += 1
        if comment or width == BAD_QUOTE:
            at, crossed = begin, 0
            while buffer[at] != _FEED:
                at += 1
        if filled or width == BAD_QUOTE:
            spans[-3, row], spans[-2, row], spans[-1, row] = line, width, filled
            row += 1
        at, line = at + 1, line + crossed + 1
    return row, line


@compiled
def _end_of_word(buffer: Bytes, at: int, gap: int) -> int:
    """A single space does not part a date from its time."""
    marks = 0
    while buffer[at] != _FEED and buffer[at] != _TAB:
        byte = buffer[at]
        if byte == _SPACE:
            if buffer[at + 1] <= _SPACE:
                break
            hour = at + 3 < len(buffer) and (buffer[at + 2] == 58 or buffer[at + 3] == 58)
            if gap == 1 and not (marks == 2 and hour):
                break
        marks += 3 if byte == 58 else 45 <= byte <= 47
        at += 1
    return at
