"""Whole lines of a stream, and where they stand in it."""

import functools
from dataclasses import dataclass

import numpy as np
from numba import types
from numpy.typing import NDArray

from bufferscope.numerics.arrays import Ints
from bufferscope.numerics.compiled import compiled

Bytes = NDArray[np.uint8]
_LINE_FEED = ord("\n")
_memchr = types.ExternalFunction("memchr", types.intp(types.intp, types.intc, types.intp))


@compiled
def find_byte(address: int, byte: int, start: int, stop: int) -> int:
    """The first position of a byte in the buffer at that address, or `stop`."""
    found = _memchr(address + start, np.intc(byte), max(stop - start, 0))
    return found - address if found else stop


@compiled
def _find_line_feeds(buffer: Bytes, ends: Ints) -> int:
    """How many there are; as many as fit go in `ends`."""
    address, count = int(np.intp(buffer.ctypes.data)), 0
    at = find_byte(address, _LINE_FEED, 0, len(buffer))
    while at < len(buffer):
        if count < len(ends):
            ends[count] = at
        at, count = find_byte(address, _LINE_FEED, at + 1, len(buffer)), count + 1
    return count


@dataclass(frozen=True)
class Place:
    """Names a block's lines in messages."""

    name: str
    #: The lines of the stream that come before.
    before: int = 0
    #: Where counting began, if not at the start of the file.
    from_byte: int = 0
    noun: str = "line"

    def of(self, line: int) -> str:
        after = f" after byte {self.from_byte}" if self.from_byte else ""
        return f"{self.name}, {self.noun} {self.before + line + 1}{after}"


@dataclass(frozen=True)
class Block:
    #: Every line ends in a line feed, so no scan needs to look out for the end of the text.
    text: bytes
    place: Place
    #: Whether the input has ended, or gone quiet, after these lines.
    ended: bool = False
    quiet: bool = False

    def __len__(self) -> int:
        return self._count

    @functools.cached_property
    def _count(self) -> int:
        # On short lines counting is faster than finding, and delimited text needs no more.
        if "ends" in vars(self):
            return len(self.ends)
        return int(np.count_nonzero(self.buffer == ord("\n")))

    @functools.cached_property
    def buffer(self) -> Bytes:
        return np.frombuffer(self.text, np.uint8)

    @functools.cached_property
    def ends(self) -> Ints:
        """The position of each line feed."""
        ends = np.empty(len(self.text) // 32 + 1, np.int64)
        count = _find_line_feeds(self.buffer, ends)
        if count > len(ends):
            _find_line_feeds(self.buffer, ends := np.empty(count, np.int64))
        return ends[:count]

    @functools.cached_property
    def lines(self) -> list[bytes]:
        return self.text.split(b"\n")[:-1]

    def start(self, line: int) -> int:
        if line == len(self):
            return len(self.text)
        return int(self.ends[line - 1]) + 1 if line else 0

    def line(self, line: int) -> bytes:
        return self.text[self.start(line) : self.ends[line]]

    def head(self, lines: int) -> "Block":
        """The first lines alone. What follows them can make no difference to these."""
        if len(self) < lines:
            return self
        return Block(self.text[: self.start(lines)], self.place, ended=True)

    def after(self, lines: int) -> "Block":
        place = Place(self.place.name, self.place.before + lines, self.place.from_byte)
        return Block(self.text[self.start(lines) :], place, self.ended, self.quiet)
