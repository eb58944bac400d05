"""Finds the values of some keys in lines that are each a JSON object."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from bufferscope.numerics.arrays import Ints
from bufferscope.numerics.compiled import compiled
from bufferscope_adapters.formats.text.block import Block, Bytes
from bufferscope_adapters.formats.text.cells import Cells, decoded
from bufferscope_adapters.formats.text.notices import without_prefix

MAX_DEPTH = 64
_SPACE, _QUOTE, _COMMA, _POINT, _COLON, _BACKSLASH = b' ",.:\\'
#: A square bracket differs from its curly one only in the bit of value 32.
_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST = b"{}[]"
_PRIME = 1099511628211


def keys_in(head: Block) -> tuple[list[str], int]:
    """The keys of the first lines, nested ones as `outer.inner`, and how many are objects."""
    keys: dict[str, None] = {}
    objects = 0
    for line in head.lines:
        text = without_prefix(line).strip(b" \t,[]\x1e")
        if text.startswith(b"{"):
            try:
                found = json.JSONDecoder(strict=False).decode(decoded(text).replace(",}", "}"))
            except (ValueError, RecursionError):
                continue
            keys.update(dict.fromkeys(_paths(found, "", 1)))
            objects += 1
    return list(keys), objects


def _paths(found: dict[str, Any], prefix: str, depth: int) -> list[str]:
    paths = []
    for key, value in found.items():
        if isinstance(value, dict) and depth < MAX_DEPTH:
            paths += _paths(value, f"{prefix}{key}.", depth + 1)
        else:
            paths.append(prefix + key)
    return paths


def values_of(block: Block, keys: Sequence[str]) -> tuple[list[Cells], Ints, list[int]]:
    """A column for each key; the line of each row; and the other lines."""
    slots = {
        _hash(written): slot
        for slot, key in enumerate(keys)
        for written in (json.dumps(key, ensure_ascii=False), json.dumps(key))
    }
    wanted = np.array([list(slots), list(slots.values())], np.int64)
    spans, whole = np.zeros((2 * len(keys), len(block)), np.int64), np.zeros(len(block), bool)
    _scan(block.buffer, block.ends, wanted, np.zeros(MAX_DEPTH + 1, np.int64), spans, whole)
    lines = np.flatnonzero(whole)
    if len(lines) < len(block):
        spans = spans.take(lines, axis=1)
    cells = [
        Cells(block.text, spans[2 * slot], spans[2 * slot + 1], "json") for slot in range(len(keys))
    ]
    return cells, lines, np.flatnonzero(~whole).tolist()


def _hash(quoted: str) -> int:
    value = 0
    for byte in quoted[1:-1].encode("utf-8", "replace"):
        value = (value * _PRIME + byte + 2**63) % 2**64 - 2**63
    return value


@compiled
def _scan(buffer: Bytes, ends: Ints, wanted: Ints, paths: Ints, spans: Ints, whole: Any) -> None:
    """`paths` holds, for each open bracket, the hash of the keys that lead to it; -1 in a list."""
    for line in range(len(ends)):
        at, end = ends[line - 1] + 1 if line else 0, ends[line]
        if buffer[at] == 35 or buffer[at] == 47:
            continue
        while at < end and buffer[np.uint64(at)] != _OPEN:
            at += 1
        depth, key, keyed = 0, 0, False
        while at < end:
            byte, start = buffer[np.uint64(at)], at
            at += 1
            if byte <= _SPACE or byte == _COLON or (byte == _COMMA and not keyed):
                continue
            listed = depth > 0 and paths[depth] == -1
            if byte | 32 == _CLOSE:
                if keyed or listed != (byte == _CLOSE_LIST):
                    break
                depth -= 1
                if depth == 0:
                    while at < end and (
                        buffer[at] <= _SPACE or buffer[at] == _COMMA or buffer[at] == _CLOSE_LIST
                    ):
                        at += 1
                    whole[line] = at == end
                    break
                continue
            stop = at
            if byte == _QUOTE:
                start, text = at, paths[depth]
                while at < end and buffer[np.uint64(at)] != _QUOTE:
                    if buffer[np.uint64(at)] == _BACKSLASH:
                        text = text * _PRIME + _BACKSLASH
                        at += 1
                    text = text * _PRIME + buffer[np.uint64(at)]
                    at += 1
                stop, at = at, at + 1
                if not (keyed or listed):
                    key, keyed = text, True
                    continue
            elif byte == _COMMA or not (keyed or listed or depth == 0):
                break
            elif byte | 32 == _OPEN:
                if depth == MAX_DEPTH:
                    break
                inner = key * _PRIME + _POINT if keyed else np.int64(depth > 0)
                depth += 1
                paths[depth] = -1 if byte == _OPEN_LIST else inner
            else:
                byte = buffer[np.uint64(at)]
                while byte > _SPACE and byte != _COMMA and byte | 32 != _CLOSE:
                    at += 1
                    byte = buffer[np.uint64(at)]
                stop = start if at - start == 4 and buffer[start] == 110 else at
            if keyed:
                for index in range(wanted.shape[1]):
                    if wanted[0, index] == key:
                        spans[2 * wanted[1, index], line] = start
                        spans[2 * wanted[1, index] + 1, line] = stop
                keyed = False
