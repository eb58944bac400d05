"""The curves as CSV, one row for each queue and capacity."""

import json
from typing import Any

from bufferscope.core.estimate import CURVE_COLUMNS
from bufferscope_adapters.outputs.snapshot import Snapshot
from bufferscope_adapters.outputs.text import distinct, printable

#: A spreadsheet takes a cell that starts with one of these, also in full width, for a formula.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")
#: With a semicolon, which is the separator where commas are decimal marks.
_NEEDS_QUOTES = frozenset(',;"\n\t')


def render_csv(snapshot: Snapshot) -> str:
    """Every column that any queue's curve has, but for distributions. Unknown cells are empty."""
    curves = [estimate.curve for estimate in snapshot.estimates.values()]
    every = dict.fromkeys([*CURVE_COLUMNS, *(name for curve in curves for name in curve)])
    columns = [name for name in every if not name.endswith("distribution")]
    names = distinct(snapshot.estimates, inert)
    lines = [",".join(map(csv_cell, ["queue", "policy", *columns]))]
    for queue, estimate in snapshot.estimates.items():
        start = f"{csv_cell(names[queue])},{estimate.policy},"
        lines += [
            start + ",".join(csv_cell(row.get(name)) for name in columns)
            for row in estimate.to_dict()["curve"]
        ]
    return "\n".join(lines) + "\n"


def inert(name: str) -> str:
    text = printable(name, keep="\n\t")
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def csv_cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(value)
    text = value if isinstance(value, str) else json.dumps(value)
    return text if _NEEDS_QUOTES.isdisjoint(text) else '"' + text.replace('"', '""') + '"'
