"""JSON Lines: one object a line."""

import re
from dataclasses import dataclass
from typing import Self

from bufferscope.core.errors import InputError
from bufferscope.core.trace import FIELDS
from bufferscope_adapters.formats.batch import Origin
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.formats.reader import Reader
from bufferscope_adapters.formats.records import Records
from bufferscope_adapters.formats.tables.columns import read_columns
from bufferscope_adapters.formats.tables.header import choose_fields, find_fields
from bufferscope_adapters.formats.tables.spelling import Spelling, is_value, learn_spellings
from bufferscope_adapters.formats.text.block import Block
from bufferscope_adapters.formats.text.json_objects import keys_in, values_of
from bufferscope_adapters.formats.text.notices import is_notice

_REMARK = re.compile(rb"\s*(?:#|//|```|[\[\],\s]*$)")
_ONE_DOCUMENT = re.compile(rb"\s*(?:\[\s*\{.*\}\s*,\s*\{|\[\s*\{\s*\n|\{\s*\n)")


@dataclass
class JsonLines(Reader):
    kind: str
    #: By field. A writer may leave a key out until a record needs it, so all are looked for.
    keys: dict[str, str]
    spellings: dict[str, Spelling]
    #: The fields that have had a value.
    seen: list[str]

    @classmethod
    def detect(cls, head: Block, options: ReadOptions) -> Self | None:
        if _ONE_DOCUMENT.match(head.text[:100_000]):
            raise InputError(
                f"{head.place.name} is a JSON array or an indented document; write one object a "
                "line, as `jq -c '.[]'` does"
            )
        names, objects = keys_in(head)
        others = sum(not (_REMARK.match(line) or is_notice(line)) for line in head.lines)
        if not objects or 10 * objects < others or not others or options.log_format:
            return None
        if not head.ended and options.columns.get("outcome", "outcome") in names:
            # The first few jobs may all be lost ones, which need not say how long they are.
            found = find_fields(names, options)
            if not options.rate_given and not any(
                map(found.get, ("service", "size", "end", "duration"))
            ):
                return None
            if not all(found.values()):
                return None
        kind, places = choose_fields(names, options, head.place.name)
        keys = {field: names[place] for field, place in places.items()}
        seen = list(keys)
        for field in (*FIELDS[kind], "queue"):
            if field not in (*options.columns, *keys.values()) and (
                field != "depth" or kind == "slots"
            ):
                keys.setdefault(field, field)
        columns = values_of(head, list(keys.values()))[0]
        samples = {field: cells.texts() for field, cells in zip(keys, columns, strict=True)}
        if not head.ended and not any(map(is_value, samples[seen[0]])):
            return None
        return cls(kind, keys, learn_spellings(keys, samples, options, head.place.name), seen)

    def read(self, block: Block, options: ReadOptions) -> Records:
        columns, lines, others = values_of(block, list(self.keys.values()))
        records = Records(block.place, lines, Origin("jsonl"), self.kind)
        cause = "is not one whole JSON object; correct it or take it out"
        records.skip_lines(block, others, cause, _REMARK.match)
        for field, cells in zip(self.keys, columns, strict=True):
            if field not in self.seen and (cells.ends > cells.starts).any():
                self.seen.append(field)
        seen = {
            field: each
            for field, each in zip(self.keys, columns, strict=True)
            if field in self.seen
        }
        read_columns(records, seen, self.spellings, options)
        return records


READER = JsonLines
