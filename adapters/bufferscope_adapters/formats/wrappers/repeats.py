"""The lines with which a syslog daemon says that a message came again."""

import re
from dataclasses import replace

import numpy as np

from bufferscope.numerics.arrays import Ints
from bufferscope_adapters.formats.text.block import Block

_QUOTED = re.compile(rb"message repeated (\d{1,9}) times?: \[ ?(.*?)\]?\s*", re.DOTALL)
_LAST = re.compile(rb"(?<= )(?:--- )?last message repeated (\d{1,9}) times?(?: ---)?\Z")
_LAST_ENDINGS = (b" times", b" time", b"s ---", b"e ---")
_ENDS_ONE = np.isin(np.arange(256), [each[-1] for each in _LAST_ENDINGS])


def restated(raw: Block, previous: bytes) -> tuple[Block, Ints | None]:
    """With the line before in place of each `last message repeated`, and each line's count."""
    lines = np.flatnonzero(_ENDS_ONE[raw.buffer[raw.ends - 1]])
    ends = raw.ends[lines]
    marked = np.concatenate([lines[_having(raw, each, ends - len(each))] for each in _LAST_ENDINGS])
    found = {line: _LAST.search(raw.line(line)[-80:]) for line in np.sort(marked).tolist()}
    if not any(found.values()):
        return raw, None
    texts, counts = list(raw.lines), np.ones(len(raw), np.int64)
    for line, match in found.items():
        if match and (before := texts[line - 1] if line else previous):
            texts[line], counts[line] = before, int(match[1])
    return raw.with_lines(texts), counts


def last_stated(raw: Block, count: int, previous: bytes) -> bytes:
    """The line that a `last message repeated` after the first `count` would stand for."""
    lines = (raw.line(line) for line in reversed(range(count)))
    return next((line for line in lines if not _LAST.search(line[-80:])), previous)


def unquoted(block: Block) -> Block:
    """With the message itself in place of each of rsyslog's `message repeated`."""
    assert block.wrapping is not None
    marked = _having(block, b"message repeated ", block.starts).tolist()
    found = {line: match for line in marked if (match := _QUOTED.fullmatch(block.line(line)))}
    if not found:
        return block
    lines, counts = list(block.lines), block.wrapping.repeats
    counts = np.ones(len(block), np.int64) if counts is None else counts.copy()
    for line, match in found.items():
        lines[line], counts[line] = match[2], int(match[1])
    return block.wrapped(replace(block.wrapping, repeats=counts)).with_lines(lines)


def _having(block: Block, text: bytes, places: Ints) -> Ints:
    """Which of the places have the text."""
    lines = np.flatnonzero(block.buffer.take(places, mode="clip") == text[0])
    for offset, byte in enumerate(text[1:], 1):
        if len(lines):
            lines = lines[block.buffer.take(places[lines] + offset, mode="clip") == byte]
    return lines
