"""Looks at 8 or 32 bytes at once, for the compiled scanners.

A buffer is given by its address and its size, which is at least `WIDTH`. Nothing past its end is
read: near the end, the last bytes are loaded and shifted down.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
WIDTH = 32
_BYTE, _WORD = ir.IntType(8), ir.IntType(64)
_VECTOR = ir.VectorType(_BYTE, WIDTH)


def padded(text: bytes) -> Bytes:
    """The text as a buffer that is long enough to scan."""
    return np.frombuffer(text.ljust(WIDTH), np.uint8)


def _load(builder: Any, kind: Any, width: int, address: Any, size: Any, at: Any) -> tuple[Any, Any]:
    """The bytes from `at`, or the last ones; and how many of them come before `at`."""
    last = builder.sub(size, _WORD(width))
    start = builder.select(builder.icmp_signed("<", at, last), at, last)
    pointer = builder.inttoptr(builder.add(address, start), kind.as_pointer())
    return builder.load(pointer, align=1), builder.sub(at, start)


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), builder.trunc(value, _BYTE), _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


@intrinsic  # type: ignore[untyped-decorator]
def word_at(_context: Any, _address: Any, _size: Any, _at: Any) -> Any:
    """Eight bytes as one number, the first of them lowest."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word, before = _load(builder, _WORD, 8, *arguments)
        return builder.lshr(word, builder.mul(before, _WORD(8)))

    return types.int64(*[types.int64] * 3), generate


@intrinsic  # type: ignore[untyped-decorator]
def sure_word(_context: Any, _address: Any) -> Any:
    """The same at an address that must have eight bytes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _WORD.as_pointer()), align=1)

    return types.int64(types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def within(_context: Any, _address: Any, _size: Any, _at: Any, _low: Any, _high: Any) -> Any:
    """A bit for each of the next `WIDTH` bytes, set where it is from `low` to `high`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        *place, low, high = arguments
        vector, before = _load(builder, _VECTOR, WIDTH, *place)
        above = builder.sub(vector, _spread(builder, low))
        inside = builder.icmp_unsigned("<=", above, _spread(builder, builder.sub(high, low)))
        bits = builder.zext(builder.bitcast(inside, ir.IntType(WIDTH)), _WORD)
        return builder.lshr(bits, before)

    return types.int64(*[types.int64] * 5), generate


@intrinsic  # type: ignore[untyped-decorator]
def field_length(_context: Any, _address: Any, _low: Any, _high: Any, _stop: Any) -> Any:
    """How many of the `WIDTH` bytes there, which must exist, are in range and before a `stop`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address, low, high, stop = arguments
        vector = builder.load(builder.inttoptr(address, _VECTOR.as_pointer()), align=1)
        above = builder.sub(vector, _spread(builder, low))
        outside = builder.icmp_unsigned(">", above, _spread(builder, builder.sub(high, low)))
        marks = builder.or_(outside, builder.icmp_unsigned("==", vector, _spread(builder, stop)))
        bits = builder.bitcast(marks, ir.IntType(WIDTH))
        return builder.zext(builder.cttz(bits, ir.IntType(1)(0)), _WORD)

    return types.int64(*[types.int64] * 4), generate


@intrinsic  # type: ignore[untyped-decorator]
def copy_vector(_context: Any, _target: Any, _source: Any) -> Any:
    """Copy `WIDTH` bytes from one address to another. Both must have that many."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        target, source = (builder.inttoptr(each, _VECTOR.as_pointer()) for each in arguments)
        builder.store(builder.load(source, align=1), target, align=1)
        return arguments[0]

    return types.int64(types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def lowest_bit(_context: Any, _bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate
