"""A column of texts, left where they lie in a block."""

import contextlib
import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bufferscope.core.identities import identities
from bufferscope.numerics.arrays import Floats, Ints
from bufferscope.numerics.compiled import compiled
from bufferscope_adapters.formats.messages import shown, warn_once
from bufferscope_adapters.formats.text.block import Bytes

#: Western text has its accented letters one or two at a time.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")
_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "cp950", "gb18030"]


@dataclass(frozen=True)
class Cells:
    source: bytes
    #: A cell that is absent is empty.
    starts: Ints
    ends: Ints
    #: How special characters are written: `csv`, `json`, or `None` for as they are.
    escapes: str | None = None

    @staticmethod
    def of(texts: Sequence[bytes]) -> "Cells":
        lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        ends = np.cumsum(lengths)
        return Cells(b"".join(texts), ends - lengths, ends)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def buffer(self) -> Bytes:
        return np.frombuffer(self.source, np.uint8)

    def take(self, rows: slice | NDArray[Any]) -> "Cells":
        return Cells(self.source, self.starts[rows], self.ends[rows], self.escapes)

    def text(self, row: int) -> str:
        return self._text(self.source[self.starts[row] : self.ends[row]])

    def texts(self) -> list[str]:
        spans = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return [self._text(self.source[start:end]) for start, end in spans]

    def distinct(self) -> tuple[Ints, list[str]]:
        """Each cell as an index into a list of texts, which are in order of first appearance."""
        slots = np.zeros(1 << (2 * len(self)).bit_length(), np.int32)
        codes, firsts = np.empty((2, len(self)), np.int64)
        count = _intern(self.buffer, self.starts, self.ends, slots, codes, firsts)
        return codes, self.take(firsts[:count]).texts()

    def identities(self) -> Floats:
        """A number for each cell, equal where the texts are, and NaN for a blank."""
        return identities(self.buffer, self.starts, self.ends)

    def _text(self, raw: bytes) -> str:
        text = decoded(raw)
        if self.escapes == "csv":
            text = text.replace('""', '"')
        elif self.escapes == "json" and "\\" in text:
            with contextlib.suppress(ValueError):
                text = json.loads(f'"{text}"', strict=False).encode("utf-8", "replace").decode()
        return text.strip().lstrip("\ufeff")


def decoded(raw: bytes) -> str:
    """The text, by its likeliest code page if it is not UTF-8.

    >>> decoded("café".encode()), decoded("café".encode("cp1252"))
    ('café', 'café')
    """
    try:
        return unicodedata.normalize("NFC", raw.decode())
    except UnicodeDecodeError:
        pass
    if not _NOT_WESTERN.search(raw):
        return raw.decode("cp1252")
    if len(raw) <= 200 and not re.search(rb"[\0-\x1f]", raw):
        from charset_normalizer import from_bytes

        if (guess := from_bytes(raw, cp_isolation=_PAGES).best()) is not None:
            return str(guess)
    return raw.decode("latin-1")


def remark_on_encoding(cells: Cells, row: int, name: str) -> None:
    """Say so if the text of this cell, which will be shown to the user, is a guess."""
    try:
        cells.source[cells.starts[row] : cells.ends[row]].decode()
    except UnicodeDecodeError:
        warn_once(
            f"{name} is not UTF-8, and a name in it was read as {shown(cells.text(row))}; "
            "if that is wrong, give --encoding"
        )


@compiled
def _intern(
    buffer: Bytes, starts: Ints, ends: Ints, slots: NDArray[np.int32], codes: Ints, firsts: Ints
) -> int:
    count, mask = 0, len(slots) - 1
    for row in range(len(starts)):
        start, length = starts[row], ends[row] - starts[row]
        if row and ends[row - 1] - starts[row - 1] == length:
            differs = False
            for at in range(length):
                differs |= buffer[np.uint64(start + at)] != buffer[np.uint64(starts[row - 1] + at)]
            if not differs:
                codes[row] = codes[row - 1]
                continue
        slot = length
        for at in range(start, start + length):
            slot = slot * 1099511628211 + buffer[np.uint64(at)]
        slot = (slot * 6364136223846793005 >> 32) & mask
        while slots[slot]:
            first = firsts[slots[slot] - 1]
            other, same = starts[first], 0
            if ends[first] - other == length:
                while same < length and buffer[other + same] == buffer[start + same]:
                    same += 1
                if same == length:
                    break
            slot = (slot + 1) & mask
        if not slots[slot]:
            firsts[count] = row
            count += 1
            slots[slot] = count
        codes[row] = slots[slot] - 1
    return count
