"""What the user says about how input is written. Imports nothing heavy."""

from dataclasses import dataclass, field
from pathlib import Path

_SYSTEMS = sorted(Path(__file__).parents[1].glob("systems/*/log.py"))
#: Each format's module, which has a `READER`. Detection tries them in this order. The systems'
#: are plug-ins: a folder with a `log.py` adds a format of its name.
TEXT_FORMATS = {log.parent.name: f"systems.{log.parent.name}.log" for log in _SYSTEMS} | {
    name: f"formats.tables.{name}" for name in ("jsonl", "csv")
}
FORMATS = (*reversed(TEXT_FORMATS), "parquet")
UNITS = ("s", "ms", "us", "ns")
#: The fields that can have a unit.
TIMES = ("arrival", "service", "start", "wait", "end", "duration", "time", "limit")
DATE_ORDERS = ("dmy", "mdy", "ymd")
#: As a column's name, this leaves the field unread.
NO_COLUMN = "none"


@dataclass(frozen=True)
class ReadOptions:
    """`None` means detected from the content."""

    format: str | None = None
    #: By field: a column's name, its position from 1, or `NO_COLUMN`.
    columns: dict[str, str] = field(default_factory=dict)
    #: By field: one of `UNITS`.
    units: dict[str, str] = field(default_factory=dict)
    #: nginx's `log_format`, or Envoy's format string.
    log_format: str | None = None
    #: The zone of timestamps that name none. Without it they are taken as UTC.
    time_zone: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    #: `.` or `,`.
    decimal: str | None = None
    #: The HTTP statuses with which a full queue refuses a request.
    loss_statuses: tuple[int, ...] = (429, 503)
    #: Whether the user gave a rate, so that jobs need no service time.
    rate_given: bool = False
    #: Records of any further queue in one stream are skipped.
    max_queues: int = 1000
    #: In seconds. Records with a time outside it are skipped as wild.
    believed: tuple[float, float] | None = None
