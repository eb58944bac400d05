"""Typed batches of records: jobs, slots or depth samples."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bufferscope.core.errors import InputError
from bufferscope.numerics.arrays import Bools, Columns

FIELDS = {
    "jobs": ("arrival", "service", "size", "start", "wait", "end", "outcome", "limit"),
    "slots": ("depth", "departure", "arrivals", "controlled"),
    "depths": ("time", "depth", "offered", "dropped"),
}
#: Fields that are points in time. The first of a kind's that is present orders its records.
INSTANTS = ("arrival", "time", "start", "end")
OUTCOMES = ("served", "dropped", "timed_out")
SERVED, DROPPED, TIMED_OUT = range(len(OUTCOMES))
#: No time, size or count is larger. Sums of squares of such values still fit a float.
LARGEST = 1e30


@dataclass(frozen=True)
class Trace:
    """Records of one kind from one queue, a column for each field that they have.

    Instants are either all float seconds or all `datetime64[ns]` in UTC; `outcome` is int8, an
    index into `OUTCOMES`; all else is float64, in seconds where it is a duration. NaN and NaT
    stand for a missing value.
    """

    kind: str
    columns: Columns

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def times(self) -> NDArray[Any] | None:
        """The column by which the records must be ordered. Slots have only their position."""
        return self.columns.get("arrival", self.columns.get("time"))

    def take(self, rows: slice | NDArray[Any]) -> "Trace":
        return Trace(self.kind, {name: values[rows] for name, values in self.columns.items()})

    def faults(self) -> Iterator[tuple[str, Bools]]:
        """Each way in which some records make no sense, with the records that it marks."""
        for reason, marked in _checks(self.kind, self.columns):
            if marked.any():
                yield reason, marked


def kind_of(fields: Collection[str]) -> str:
    """The kind of trace that has these fields."""
    if "arrival" in fields:
        return "jobs"
    if "departure" in fields and "arrivals" in fields:
        return "slots"
    if "time" in fields and "depth" in fields:
        return "depths"
    raise InputError(
        "the columns make no trace: jobs need arrival with service, size or end; "
        "slots need departure and arrivals; depth samples need time and depth"
    )


def joined(traces: Sequence[Trace]) -> Trace:
    """The traces one after another. A field that only some have is missing in the others."""
    if len(traces) == 1:
        return traces[0]
    if len({trace.kind for trace in traces}) > 1:
        raise InputError("one queue cannot mix jobs, slots and depth samples")
    if len({trace.times.dtype.kind for trace in traces if trace.times is not None}) > 1:
        raise InputError("one queue cannot mix timestamps with plain numbers of seconds")
    return Trace(traces[0].kind, joined_columns([trace.columns for trace in traces]))


def joined_columns(parts: Sequence[Columns]) -> Columns:
    types = {name: values.dtype for part in parts for name, values in part.items()}
    blanks: dict[str, Any] = {"f": np.nan, "M": np.datetime64("NaT", "ns"), "i": SERVED}
    return {
        name: np.concatenate(
            [
                part[name]
                if name in part
                else np.full(len(next(iter(part.values()))), blanks[dtype.kind], dtype)
                for part in parts
            ]
        )
        for name, dtype in types.items()
    }


def _checks(kind: str, columns: Columns) -> Iterator[tuple[str, Bools]]:
    required = {"jobs": ("arrival",), "slots": FIELDS["slots"], "depths": ("time", "depth")}[kind]
    gaps = set()
    for name, values in columns.items():
        if name == "outcome" or not len(values):
            continue
        least = -LARGEST if name in INSTANTS else 0
        # Two reductions clear a sound column, which is nearly every one, without making masks.
        if values.dtype.kind == "f" and values.min() >= least and values.max() <= LARGEST:
            continue
        gaps.add(name)
        if name in required:
            yield f"missing {name}", np.isnan(values)
        if values.dtype.kind == "f" and name != "limit":
            yield f"{name} out of range", np.abs(values) > LARGEST
        if name not in INSTANTS:
            yield f"negative {name}", values < 0
    if kind == "jobs":
        yield from _job_checks(columns, gaps)
        return
    for name in FIELDS["slots"]:
        if name in columns:
            yield f"{name} is not a whole number", columns[name] > np.floor(columns[name])
    if kind == "slots":
        yield "departure is not 0 or 1", columns["departure"] > 1


def _job_checks(columns: Columns, gaps: set[str]) -> Iterator[tuple[str, Bools]]:
    for early, late in (("arrival", "start"), ("arrival", "end"), ("start", "end")):
        if early in columns and late in columns:
            yield f"{late} before {early}", columns[late] < columns[early]
    lengths = [name for name in ("service", "size", "end") if name in columns]
    if lengths and gaps.issuperset(lengths):
        unknown = np.logical_and.reduce([np.isnan(columns[name]) for name in lengths])
        if "outcome" in columns:
            unknown &= columns["outcome"] == SERVED
        yield f"missing {lengths[0]}", unknown
