"""Names as fixed-size values: a hash where only equality matters, and bytes where it is shown."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from bufferscope.core.headings import BLANKS
from bufferscope.core.trace import CLASS
from bufferscope.numerics.arrays import Floats, Ints
from bufferscope.numerics.compiled import compiled, step

_u = np.uint64
_ODD = np.uint64(0x9E3779B97F4A7C15)
_LONGEST_BLANK = 4
#: Each as one number, in lower case.
_BLANKS = np.array([int.from_bytes(blank.encode(), "little") for blank in sorted(BLANKS)], _u)


def identities(buffer: NDArray[np.uint8], starts: Ints, ends: Ints) -> Floats:
    """For each text in the buffer a whole number, the same in any process; NaN for a blank."""
    values = np.empty(len(starts))
    _hash(buffer, starts, ends, values)
    return values


def identities_of(texts: Sequence[str]) -> Floats:
    """
    >>> a, b, again, blank = identities_of(["a", "b", "a", "N/A"]).tolist()
    >>> a == again != b, blank
    (True, nan)
    """
    encoded = [text.encode("utf-8", "replace") for text in texts]
    lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
    ends = np.cumsum(lengths)
    return identities(np.frombuffer(b"".join(encoded), np.uint8), ends - lengths, ends)


def paired(first: Floats, second: Floats) -> Floats:
    """The identity of two together, which is blank where either is."""
    mixed = (first.view(_u) >> _u(1)) * _ODD
    mixed ^= mixed >> _u(32)
    mixed += second.view(_u)
    mixed *= _ODD
    return np.where(np.isnan(first + second), np.nan, (mixed >> _u(12)).view(np.int64))


def class_names(texts: Iterable[str]) -> NDArray[np.bytes_]:
    """
    >>> class_names(["gold", "2.0", "null"]).tolist()
    [b'gold', b'2', b'']
    """
    names = ("" if text.lower() in BLANKS else as_digits(text) for text in texts)
    cut = (name.encode("utf-8", "replace")[: CLASS.itemsize] for name in names)
    return np.array([name.decode(errors="ignore").encode() for name in cut], CLASS)


def as_digits(text: str) -> str:
    """A whole number less the fraction that a column of floats gave it; other text as it is."""
    return whole[1] if (whole := re.fullmatch(r"(-?[0-9]+)\.0+", text)) else text


@compiled
def _hash(buffer: NDArray[np.uint8], starts: Ints, ends: Ints, values: Floats) -> None:
    for row in range(len(starts)):
        at, end = starts[row], ends[row]
        value, length = _u(end - at), end - at
        while end - at >= 8:
            value = (value ^ _word(buffer, at)) * _ODD
            value ^= value >> _u(32)
            at += 8
        word = lower = _u(0)
        if length > _LONGEST_BLANK and end >= 8:
            word = _word(buffer, end - 8) >> _u(8) >> _u(56 - 8 * (end - at))
            end = at
        while end > at:
            end -= 1
            byte = buffer[_u(end)]
            word = word << _u(8) | _u(byte)
            lower = lower << _u(8) | _u(byte + 32 * (65 <= byte <= 90))
        value = (value ^ word) * _ODD
        value = (value ^ value >> _u(32)) * _ODD
        values[row] = np.int64(value >> _u(12))
        if length <= _LONGEST_BLANK:
            for blank in _BLANKS:
                if blank == lower:
                    values[row] = np.nan


@step
def _word(buffer: NDArray[np.uint8], at: int) -> np.uint64:
    word = _u(0)
    for place in range(8):  # The compiler makes one load of this.
        word |= _u(buffer[_u(at) + _u(place)]) << _u(8 * place)
    return word
