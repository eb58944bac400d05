"""Reads lines by the format string that wrote them, or by their keys if they are JSON."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.numerics.arrays import Ints
from bufferscope_adapters.formats.text.block import Block
from bufferscope_adapters.formats.text.cells import Cells
from bufferscope_adapters.formats.text.json_objects import values_of
from bufferscope_adapters.formats.text.notices import PREFIX

MAX_FORMAT = 8192


@dataclass
class Template:
    #: The values that are wanted.
    names: list[str]
    #: For text, a pattern with a group of each name's number. For JSON, each name's key.
    pattern: str | None = None
    keys: list[str] = field(default_factory=list)

    def values(self, block: Block) -> tuple[dict[str, Cells], Ints, list[int]]:
        """The cells by name; the line of each row; and the other lines."""
        if self.pattern is None:
            columns, lines, others = values_of(block, self.keys)
            return dict(zip(self.names, columns, strict=True)), lines, others
        pattern = _compiled(self.pattern)
        groups = [pattern.groupindex[f"v{number}"] for number in range(len(self.names))]
        matches = list(map(pattern.fullmatch, block.lines))
        found = [match for match in matches if match]
        whole = np.fromiter(map(bool, matches), bool, len(matches))
        cells = {
            name: Cells.of([match[group] or b"" for match in found])
            for name, group in zip(self.names, groups, strict=True)
        }
        return cells, np.flatnonzero(whole), np.flatnonzero(~whole).tolist()


def text_template(parts: Sequence[str], names: list[str], shapes: dict[str, str]) -> Template:
    """`parts` are literal texts and variables by turns. `shapes` has patterns for known ones.

    No variable gives back what it has matched, so that no line takes long to refuse.
    """
    if sum(map(len, parts)) > MAX_FORMAT:
        raise InputError(f"--log-format is longer than {MAX_FORMAT:,} characters")
    pieces, named = [_literal(parts[0].lstrip())], set()
    for place in range(1, len(parts), 2):
        name, last = parts[place], place + 2 == len(parts)
        after = parts[place + 1].rstrip() if last else parts[place + 1]
        if name in shapes:
            shape = shapes[name]
        elif after.startswith('"'):
            shape = r'(?:[^"\\]++|\\.)*+'
        else:
            shape = f".*?(?={re.escape(after)})" if after else ".*" if last else ""
        number = names.index(name) if name in names and name not in named else None
        named.add(name)
        pieces += [f"(?>{shape})" if number is None else f"(?P<v{number}>(?>{shape}))"]
        pieces += [_literal(after)]
    return Template(names, "".join(pieces) + r"\s*")


def _literal(text: str) -> str:
    # Syslog writes a tab as #011.
    return re.escape(text).replace("\\\t", r"(?:\t|#011)")


@functools.lru_cache(maxsize=64)
def _compiled(pattern: str) -> re.Pattern[bytes]:
    return re.compile(PREFIX + b"??" + pattern.encode("utf-8", "replace"), re.DOTALL)
