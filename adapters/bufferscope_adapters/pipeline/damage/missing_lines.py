"""What it means for the estimates that a logger says it has dropped lines."""

from collections.abc import Iterable

from bufferscope.core import wording
from bufferscope.core.finding import FIGURES, Finding
from bufferscope_adapters.formats.batch import Skipped

#: Past this share of the lines, the figures are withheld.
_TOO_MANY = 0.01


def lines_dropped_in(skipped: Iterable[Skipped]) -> int:
    return sum(skip.count for skip in skipped if skip.reason == "dropped_message")


def missing_lines(dropped: float, records: float) -> tuple[Finding, ...]:
    if dropped < 1:
        return ()
    share = dropped / (dropped + records)
    reason = (
        f"{wording.percent(share)} of the lines were dropped on their way to the log, and that "
        "happens in bursts, where the losses are; give the logger more room: a ring for HAProxy's "
        "`log tcp@`, TCP in place of UDP, or a higher rate limit in journald or rsyslog"
    )
    return (Finding("missing_lines", reason, FIGURES if share > _TOO_MANY else ()),)
