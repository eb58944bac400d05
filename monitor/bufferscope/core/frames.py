"""Takes records in the shapes that users have them: frames, mappings of arrays, single values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bufferscope.core.errors import InputError
from bufferscope.core.trace import FIELDS, INSTANTS, LARGEST, OUTCOMES, SERVED, Trace, kind_of

_CODES = {outcome: code for code, outcome in enumerate(OUTCOMES)}


def as_trace(frame: Any) -> Trace:
    """Columns that are no field of the trace's kind are left out."""
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise InputError(f"expected a DataFrame or a mapping of arrays, not {type(frame).__name__}")
    names = list(frame if isinstance(frame, Mapping) else frame.columns)
    kind = kind_of(names)
    if "queue" in names and len(set(frame["queue"])) > 1:
        raise InputError("an observer follows one queue: group the rows by their queue column")
    columns = {name: _column(name, frame[name]) for name in FIELDS[kind] if name in names}
    if len({values.shape for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(values)}" for name, values in columns.items())
        raise InputError(f"the columns differ in length: {lengths}")
    instants = [name for name in INSTANTS if name in columns]
    for name in instants[1:]:
        if columns[name].dtype != columns[instants[0]].dtype:
            if not np.isnan(columns[name]).all():
                raise InputError(
                    f"{instants[0]} and {name} must both be timestamps or both numbers"
                )
            columns[name] = np.full(len(columns[name]), None).astype(columns[instants[0]].dtype)
    return Trace(kind, columns)


def plain_row(
    arrival: Any, service: Any, fields: dict[str, Any], rate: float | None
) -> list[float] | None:
    """One job's values as numbers, if it is plainly sound. All else is left to the full checks."""
    outcome = _CODES[fields.get("outcome", "served")]
    if service is None:
        if not (outcome or "end" in fields or (rate and "size" in fields)):
            return None
    elif not 0 <= service <= LARGEST:
        return None
    row = [arrival, np.nan if service is None else service]
    for name, value in fields.items():
        if name == "outcome":
            row.append(outcome)
        elif value is None and outcome:
            row.append(np.nan)
        elif (arrival if name in INSTANTS else 0) <= value <= LARGEST:
            row.append(value)
        else:
            return None
    began, ended = fields.get("start"), fields.get("end")
    return None if began is not None and ended is not None and ended < began else row


def _column(name: str, given: Any) -> NDArray[Any]:
    if getattr(getattr(given, "dtype", None), "tz", None) is not None:
        given = (
            given.astype("datetime64[ns, UTC]").array.tz_convert(None)
            if hasattr(given, "array")
            else given.tz_convert(None)
        )
    values = np.asarray(given)
    if values.ndim != 1:
        raise InputError(f"column {name} must be a flat list of values")
    if name == "outcome":
        return _outcomes(values)
    if values.dtype.kind in "OUS":
        values = _parsed(name, values)
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype.kind == "M" and name in INSTANTS:
        return values.astype("datetime64[ns]", copy=False)
    if values.dtype.kind not in "fiub":
        raise InputError(f"column {name} must hold numbers, not {values.dtype}")
    return np.ascontiguousarray(values, dtype=np.float64)


def _parsed(name: str, values: NDArray[Any]) -> NDArray[Any]:
    import pandas as pd

    series = pd.Series(values, dtype=object).infer_objects()
    if series.dtype.kind == "m":
        return series.to_numpy()
    if series.dtype.kind != "M":
        numbers = pd.to_numeric(series, errors="coerce")
        unread = (numbers.isna() & series.notna()).to_numpy()
        if not unread.any():
            return numbers.to_numpy(dtype=np.float64, na_value=np.nan)
    if name in INSTANTS:
        instants = pd.to_datetime(series, errors="coerce", utc=True, format="ISO8601")
        unread = (instants.isna() & series.notna()).to_numpy()
        if not unread.any():
            return instants.dt.tz_convert(None).to_numpy()
    wanted = "a number or an ISO 8601 timestamp" if name in INSTANTS else "a number"
    row = int(unread.argmax()) if series.dtype.kind != "M" else 0
    raise InputError(f"row {row}: {name} is {str(values[row])[:40]!r}, which is not {wanted}")


def _outcomes(values: NDArray[Any]) -> NDArray[np.int8]:
    words, rows = np.unique(values.astype(str), return_inverse=True)
    codes = _CODES | dict.fromkeys(("", "none", "nan", "<na>"), SERVED)
    for index, word in enumerate(words):
        if word.strip().lower() not in codes:
            raise InputError(
                f"row {(rows == index).argmax()}: outcome is {str(word)[:40]!r}; "
                f"use one of {', '.join(OUTCOMES)}"
            )
    return np.array([codes[word.strip().lower()] for word in words], dtype=np.int8)[rows]
