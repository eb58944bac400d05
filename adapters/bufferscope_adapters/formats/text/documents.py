"""Turns a JSON array, or indented objects, into one object a line, however long it is."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from bufferscope.numerics.arrays import Ints
from bufferscope.numerics.compiled import compiled
from bufferscope_adapters.formats.text.vectors import Bytes

#: Where the records are is told from this many bytes.
_LOOKED_AT = 1 << 20
_TOKEN = re.compile(rb'"((?:[^"\\\n]|\\.)*+)"?(\s*+:)?|[\[\]{}]|\n')
_START = re.compile(rb"\s*+(?:\[\s*+)?")
_OF_A_RECORD = re.compile(
    rb"(?i)arriv|servic|wait|durat|start|end$|time|^ts?$|(?:_a|(?-i:A))t$|depth|departure|^size"
)
_FEED, _SPACE, _QUOTE, _COMMA, _BACKSLASH, _OPEN, _CLOSE = b'\n ",\\{}'
_DEPTH, _IN_STRING, _ESCAPED, _KEY, _INSIDE, _WRITTEN = range(6)
_NO_DOCUMENT = -1


@dataclass
class Document:
    #: The brackets round each record, once known; and the key of their list, if it has one.
    depth: int | None = None
    key: str | None = None
    #: The bytes so far, until the depth is known.
    start: str = ""
    state: list[int] = field(default_factory=lambda: [0] * (_WRITTEN + 1))

    @property
    def found(self) -> bool:
        return self.depth is not None and self.depth != _NO_DOCUMENT

    def take(self, text: bytes, columns: Collection[str], *, final: bool) -> bytes:
        """`columns` are the keys that the user has named."""
        if self.depth is None:
            text, self.start = self.start.encode("latin-1") + text, ""
            whole = final or len(text) >= _LOOKED_AT
            self.depth, self.key = _records_in(text[:_LOOKED_AT], columns, whole)
        if self.depth is None:
            self.start = text.decode("latin-1")
            return b""
        if not self.found:
            return text
        state, lines = np.array(self.state), np.empty(2 * len(text) + 1, np.uint8)
        state[_INSIDE] |= self.depth == 0
        key = -1 if self.key is None else _key_hash(self.key.encode("latin-1"))
        size = _split(np.frombuffer(text, np.uint8), self.depth, key, state, lines)
        self.state = state.tolist()
        # One that is cut short between two records ends in a line that says so.
        cut = final and state[_DEPTH] > 0 and not state[_WRITTEN]
        return lines[:size].tobytes() + b"(the JSON ends before its last bracket)" * bool(cut)


def _records_in(
    text: bytes, columns: Collection[str], whole: bool
) -> tuple[int | None, str | None]:
    """The depth and the key of the records. The depth is `None` if it is too early to tell."""
    opening = _START.match(text)
    assert opening is not None
    listed, first = b"[" in opening[0], opening.end()
    if first == len(text):
        return (_NO_DOCUMENT if whole else None), None
    if text[first] != _OPEN:
        return _NO_DOCUMENT, None
    shape = _Shape.of(text, first)
    if shape.broken and not listed:
        return _NO_DOCUMENT, None
    if not (shape.closed or shape.broken or whole):
        return None, None
    own = sum(
        bool(_OF_A_RECORD.search(key)) + 2 * (key.decode("latin-1") in columns)
        for key in shape.keys
    )
    for (depth, key), size in shape.lists.most_common(1):
        if 3 * size >= shape.size and (own < 2 or shape.size > _LOOKED_AT // 2):
            return depth + listed, key.decode("latin-1")
    return (1 if listed else 0 if shape.indented else _NO_DOCUMENT), None


@dataclass
class _Shape:
    """Of one object, as far as there is text."""

    size: int = 0
    closed: bool = False
    indented: bool = False
    #: It is a line of JSON Lines that was cut short.
    broken: bool = False
    #: Its own keys; and the bytes of each list of objects in it, by depth and key.
    keys: list[bytes] = field(default_factory=list)
    lists: Counter[tuple[int, bytes]] = field(default_factory=Counter)

    @staticmethod
    def of(text: bytes, first: int) -> "_Shape":
        shape, opened, key = _Shape(), list[tuple[bytes, bytes, int]](), None
        for token in _TOKEN.finditer(text, first):
            mark, shape.size = token[0], token.end() - first
            outermost = next((at for at, each in enumerate(opened) if each[0] == b"["), None)
            if mark == b"\n":
                if not shape.indented and text[first : token.start()].rstrip()[-1] not in b"{[,":
                    shape.broken = True
                    break
                shape.indented = True
                continue
            if token[2] and len(opened) == 1:
                shape.keys.append(token[1])
            if mark in (b"{", b"["):
                shape.broken = bool(opened) and opened[-1][0] == b"{" and key is None
                opened.append((mark, key or b"", token.start()))
            elif mark in (b"}", b"]"):
                opened.pop()
            if outermost is not None and len(opened) > outermost and mark in (b"{", b"}"):
                _, name, began = opened[outermost]
                shape.lists[outermost + 1, name] = token.end() - began
            key, shape.closed = token[1] if token[2] else None, not opened
            if shape.closed or shape.broken or len(opened) > 200:
                shape.broken |= bool(opened)
                break
        return shape


def _key_hash(key: bytes) -> int:
    value = 0
    for byte in key:
        value = (value * 257 + byte) % 2**48
    return value


@compiled
def _split(buffer: Bytes, target: int, key: int, state: Ints, lines: Bytes) -> int:
    """Copy what is inside the lists at the `target` depth that have the key, without blanks."""
    depth, in_string, escaped = state[_DEPTH], state[_IN_STRING], state[_ESCAPED]
    last_key, inside, written, size = state[_KEY], state[_INSIDE], state[_WRITTEN], 0
    for byte in buffer:
        copied, ends = inside, False
        if in_string:
            in_string = int(byte != _FEED and (escaped or byte != _QUOTE))
            escaped = int(byte == _BACKSLASH and not escaped)
            last_key = (last_key * 257 + byte) % 2**48 if in_string else last_key
            copied &= byte != _FEED
        elif byte <= _SPACE:
            continue
        elif byte == _QUOTE:
            in_string, escaped, last_key = 1, 0, 0
        elif byte | 32 == _OPEN:
            depth += 1
            if depth == target:
                inside = int(byte != _OPEN and (key < 0 or last_key == key))
        elif byte | 32 == _CLOSE:
            if depth == target > 0:
                copied = inside = 0
            depth = max(depth - 1, 0)
            ends = depth <= target
        elif byte == _COMMA and depth == target:
            copied, ends = 0, True
        if copied:
            lines[size] = byte
            size, written = size + 1, 1
        if ends and written:
            lines[size] = _FEED
            size, written = size + 1, 0
    state[_DEPTH], state[_IN_STRING], state[_ESCAPED] = depth, in_string, escaped
    state[_KEY], state[_INSIDE], state[_WRITTEN] = last_key, inside, written
    return size
