"""Delimited or aligned text, with or without a header."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.core.headings import SECONDS, unit_in, words
from bufferscope_adapters.formats.batch import Origin
from bufferscope_adapters.formats.messages import shown
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.formats.reader import Reader
from bufferscope_adapters.formats.records import LONG_LINE, Records
from bufferscope_adapters.formats.tables.columns import read_columns
from bufferscope_adapters.formats.tables.header import choose_fields
from bufferscope_adapters.formats.tables.layout import COMMENT, Layout, find_layout
from bufferscope_adapters.formats.tables.spelling import Spelling, is_value, learn_spellings
from bufferscope_adapters.formats.text.block import Block
from bufferscope_adapters.formats.text.delimited import BAD_QUOTE, Fields, split
from bufferscope_adapters.formats.text.lines import TOO_LONG

#: Comments, rules drawn with dashes, and Markdown's fences.
_REMARK = re.compile(rb"\s*+(?:" + COMMENT.pattern + rb"|//|%|```|[-=+|:_ ,;\t]*$)")
#: Fewer lines than this, with no header above them, may be only a title.
_FEWEST_ROWS = 5


@dataclass
class Csv(Reader):
    delimiter: str
    kind: str
    #: By field: its column, from 0, and how that is written.
    places: dict[str, int]
    spellings: dict[str, Spelling]
    #: The header, and the fewest fields that a row may have; 0 if there has been no row.
    names: list[str]
    narrowest: int
    #: The lines of the stream above the first row.
    preamble: int = 0

    @classmethod
    def detect(cls, head: Block, options: ReadOptions) -> Self | None:
        if options.log_format or not (layout := find_layout(head, options)):
            return None
        if layout.header is None and not any(map(str.isdigit, options.columns.values())):
            if not head.ended and len(head) - layout.first < _FEWEST_ROWS:
                return None
            raise InputError(
                f"{head.place.of(layout.first)}: there is no header to say what the columns are; "
                "add one, or give positions, as in --column arrival=1 --column service=2"
            )
        return cls._laid_out(layout, head, options)

    def carry_over(self, head: Block, options: ReadOptions) -> Self | None:
        layout = find_layout(head, options)
        if layout and layout.header is not None:
            orders = (spelling.date_order for spelling in self.spellings.values())
            order = next(filter(None, orders), options.date_order)
            return self._laid_out(layout, head, replace(options, date_order=order))
        if not (layout or head.ended):
            return None
        if not self.narrowest:
            return self._laid_out(Layout(self.delimiter, self.names, [], None, 0), head, options)
        return replace(self, preamble=0)

    @classmethod
    def _laid_out(cls, layout: Layout, head: Block, options: ReadOptions) -> Self | None:
        name = head.place.name
        where = head.place.of(layout.first if layout.header is None else layout.header)
        kind, places = choose_fields(layout.names, options, where)
        fields = split(head.after(layout.first), layout.delimiter, list(places.values()))
        usual = Counter(fields.widths[fields.widths > 0].tolist()).most_common(1)
        narrowest = min(usual[0][0], len(layout.names)) if usual else 0
        whole = (fields.widths >= narrowest) & (fields.filled <= len(layout.names))
        samples = {
            field: cells.take(whole).texts()
            for field, cells in zip(places, fields.cells, strict=True)
        }
        if not head.ended and not any(map(is_value, next(iter(samples.values())))):
            return None
        labels = {field: _label(layout, place) for field, place in places.items()}
        spellings = learn_spellings(
            labels, samples, options, name, semicolons=layout.delimiter == ";"
        )
        preamble = head.place.before + layout.first
        return cls(layout.delimiter, kind, places, spellings, layout.names, narrowest, preamble)

    def read(self, block: Block, options: ReadOptions) -> Records:
        if self.preamble > block.place.before and not block.place.from_byte:
            block = block.after(min(self.preamble - block.place.before, len(block)))
        fields = split(block, self.delimiter, list(self.places.values()))
        records = Records(block.place, fields.lines, Origin("csv"), self.kind, held=fields.held)
        misshapen = (fields.widths < max(self.narrowest, 1)) | (fields.filled > len(self.names))
        records.excuses = lambda row: self._is_remark(block, fields, row)
        if TOO_LONG in block.text:
            lengths = np.diff(block.ends, prepend=-1)[fields.lines]
            marked = (lengths == 2) & (block.buffer[block.ends[fields.lines] - 1] == 0)
            records.skip(marked, "line_too_long", LONG_LINE)
        records.skip(misshapen, "malformed_line", lambda row: self._cause(block, fields, row))
        cells = dict(zip(self.places, fields.cells, strict=True))
        read_columns(records, cells, self.spellings, options)
        return records

    def _is_remark(self, block: Block, fields: Fields, row: int) -> bool:
        """Whether a row that cannot be read is a comment, or the header of a file joined on."""
        heading = self.names[next(iter(self.places.values()))]
        line = block.line(int(fields.lines[row]))
        return bool(_REMARK.match(line)) or (
            fields.cells[0].text(row).strip('"') == heading and not heading.isdigit()
        )

    def _cause(self, block: Block, fields: Fields, row: int) -> str:
        line = shown(block.line(int(fields.lines[row]))[:200].decode(errors="replace"))
        if fields.widths[row] == BAD_QUOTE:
            return f"{line} opens a quote that is not closed; close it"
        count = max(fields.filled[row], min(fields.widths[row], self.narrowest))
        if count < len(self.names):
            return f"{line} has only {count} of {len(self.names)} fields; fill in the rest"
        return (
            f"{line} has {count} fields, not {len(self.names)}; put quotes round any value that "
            "holds the delimiter, such as a number with a decimal comma"
        )


def _label(layout: Layout, place: int) -> str:
    """A column's heading, with the unit that stands beneath it."""
    name = layout.names[place]
    unit = "".join(words(layout.units[place])) if place < len(layout.units) else ""
    return f"{name} ({unit})" if unit in SECONDS and not unit_in(name) else name


READER = Csv
