"""Envoy's and Istio's access logs, as text or JSON: a queue for each cluster."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.core.trace import DROPPED, SERVED, TIMED_OUT
from bufferscope.numerics.arrays import Bools, Floats
from bufferscope_adapters.formats.batch import DEFAULT_QUEUE, Origin
from bufferscope_adapters.formats.messages import shown
from bufferscope_adapters.formats.options import NO_COLUMN, ReadOptions
from bufferscope_adapters.formats.reader import Reader
from bufferscope_adapters.formats.records import Records
from bufferscope_adapters.formats.text.block import Block
from bufferscope_adapters.formats.text.cells import Cells
from bufferscope_adapters.formats.text.json_objects import keys_in
from bufferscope_adapters.formats.text.notices import is_notice, mostly
from bufferscope_adapters.formats.text.template import Template, text_template
from bufferscope_adapters.formats.values.numbers import read_numbers
from bufferscope_adapters.formats.values.stamps import NAT, read_epochs, read_stamps
from bufferscope_adapters.systems.routes import Routes

_WAIT = "upstream_connection_pool_ready_duration"
_NEEDED = ("start_time", "duration", "response_flags")
_NAMES = (*_NEEDED, "authority", "upstream_host", "upstream_cluster", _WAIT)
#: Envoy's default format, and each of Istio's, which add fields after the flags and at the end.
_USUAL = Template(
    ["start_time", "response_flags", "duration", "authority", "upstream_host", "upstream_cluster"],
    r'\[(?P<v0>\d{4}-[^\]]{15,35})\] (?>".*?" \d{1,3} )(?P<v1>[\w,-]++) '
    r'(?>.{0,2000}?(?<= )\d++ \d++ (?P<v2>\d++) [\d-]++ ")'
    r'(?>.*?" "){2}[^"]*+" "(?P<v3>[^"]*+)" "(?P<v4>[^"]*+)"(?: (?P<v5>\S++).*+)?\s*',
)
_OPERATOR = re.compile(r"%([A-Z][A-Z0-9_]*(?:\([^)]*\))?)(?::\d+)?%")
_SHAPES = {"duration": r"\d+|-", _WAIT: r"\d+|-", "response_flags": r"[\w-]+(?:,[A-Z]+\b)*"}
#: Response flags by their short names and their long ones.
_OVERFLOW = {"uo", "upstreamoverflow"}
#: With no upstream host, these mean that the request was still pending when it ended.
_GAVE_UP = {"ut", "dc", "si", "dt", "umsdr", "upstreamrequesttimeout", "streamidletimeout"}
_GAVE_UP |= {"downstreamconnectiontermination", "durationtimeout"}
_ABSENT = ("", "-")
_ONE_CLUSTER = "one cluster, since the log names none; if there are more, add %UPSTREAM_CLUSTER%"


@dataclass
class Envoy(Reader):
    template: Template
    routes: Routes = field(default_factory=Routes)

    @classmethod
    def detect(cls, head: Block, options: ReadOptions) -> Self | None:
        if options.log_format and _OPERATOR.search(options.log_format):
            template = _template(options.log_format)
        elif b'"response_flags"' in head.text:
            keys = {_name(key): key for key in keys_in(head)[0]}
            if not keys.keys() >= set(_NEEDED):
                return None
            names = [name for name in _NAMES if name in keys]
            template = Template(names, keys=[keys[name] for name in names])
        else:
            template = _USUAL
        values, lines, _ = template.values(head)
        if not mostly(head, len(lines)):
            return None
        if options.columns.get("queue", NO_COLUMN) not in (NO_COLUMN, *template.names):
            raise InputError(
                f"--column queue: in this log it can be {', '.join(template.names[3:])} or none"
            )
        reader = cls(template)
        if values.keys() >= {"authority", "upstream_cluster"}:
            ways, queues = values["authority"].texts(), values["upstream_cluster"].texts()
            for way, queue in zip(ways, queues, strict=True):
                if queue not in _ABSENT:
                    reader.routes.learn(way, queue.rstrip(";"))
        return reader

    def read(self, block: Block, options: ReadOptions) -> Records:
        values, lines, others = self.template.values(block)
        records = Records(block.place, lines, Origin("envoy", at_completion=True))
        cause = "is not a line of Envoy's access log; give its format string as --log-format"
        records.skip_lines(block, others, cause, is_notice)
        # Other JSON in the same stream, such as the proxy's own messages.
        records.pass_over(_absent(values["start_time"]) & _absent(values["duration"]))

        dropped = _flagged(values["response_flags"], _OVERFLOW)
        hostless = np.zeros(len(lines), bool)
        if "upstream_host" in values:
            hostless = _absent(values["upstream_host"]) & ~dropped
        timed_out = hostless & _flagged(values["response_flags"], _GAVE_UP)
        # No route, no healthy host, a rate limit or a direct response: it never met a queue.
        records.pass_over(hostless & ~timed_out)

        arrival = read_stamps(values["start_time"], options.date_order)[0]
        if (arrival == NAT).any():
            arrival = np.where(arrival == NAT, read_epochs(values["start_time"], "s")[0], arrival)
        duration = _milliseconds(values["duration"])
        records.skip_values(arrival == NAT, "start_time", values["start_time"])
        records.skip_values(~((duration >= 0) & (duration < 1e11)), "duration", values["duration"])
        self._name_queues(records, values, dropped | timed_out, options)
        stay = np.rint(np.where(records.sound, duration, 0) * 1e6).astype(np.int64)
        records.columns = {
            "arrival": arrival.view("datetime64[ns]"),
            "end": (arrival + stay).view("datetime64[ns]"),
            "outcome": np.select([dropped, timed_out], [DROPPED, TIMED_OUT], SERVED).astype(
                np.int8
            ),
        }
        if _WAIT in values:
            records.columns["wait"] = _milliseconds(values[_WAIT]) / 1e3
        return records

    def _name_queues(
        self, records: Records, values: dict[str, Cells], lost: Bools, options: ReadOptions
    ) -> None:
        chosen = options.columns.get("queue", "upstream_cluster")
        if chosen != "upstream_cluster":
            if chosen != NO_COLUMN:
                records.name_queues(values[chosen])
            return
        unnamed = Origin("envoy", inferred=(_ONE_CLUSTER,), at_completion=True)
        records.other_origins = {DEFAULT_QUEUE: unnamed}
        if chosen not in values:
            return
        queue_codes, queues = values[chosen].distinct()
        way_codes, ways = values.get("authority", values[chosen]).distinct()
        both, codes = np.unique(way_codes * len(queues) + queue_codes, return_inverse=True)
        queues = [DEFAULT_QUEUE if name in _ABSENT else name.rstrip(";") for name in queues]
        pairs = [(ways[code // len(queues)], queues[code % len(queues)]) for code in both.tolist()]
        # Older versions name no cluster until they have chosen a host.
        records.skip(
            self.routes.follow(records, codes, pairs, lost & _absent(values[chosen])),
            "unknown_queue",
            lambda row: (
                f"a lost request names no cluster, and {shown(ways[way_codes[row]])} has several; "
                "give --column queue=authority to take them as one"
            ),
        )


def _name(key: str) -> str:
    """The name here of an operator or of a JSON key.

    >>> _name("REQ(:AUTHORITY)"), _name("UPSTREAM_CLUSTER_RAW"), _name("duration_ms")
    ('authority', 'upstream_cluster', 'duration')
    """
    name = re.sub(r"(?:req|request_header)\(:(\w+)\)", r"\1", key.lower())
    return re.sub(r"^:|\(.*\)|_(?:raw|long|ms|local)$", "", name)


def _template(log_format: str) -> Template:
    text = log_format.strip().removesuffix("\\n").replace('\\"', '"').replace("\\t", "\t")
    parts = _OPERATOR.split(text)
    parts[1::2] = map(_name, parts[1::2])
    if missing := [f"%{name.upper()}%" for name in _NEEDED if name not in parts[1::2]]:
        raise InputError(f"--log-format lacks {' and '.join(missing)}; add it to Envoy's format")
    return text_template(parts, [name for name in _NAMES if name in parts[1::2]], _SHAPES)


def _milliseconds(cells: Cells) -> Floats:
    return read_numbers(cells, ".", None)[0]


def _absent(cells: Cells) -> Bools:
    absent: Bools = cells.ends == cells.starts
    single = np.flatnonzero(cells.ends - cells.starts == 1)
    absent[single] = cells.buffer[cells.starts[single]] == ord("-")
    return absent


def _flagged(cells: Cells, flags: set[str]) -> Bools:
    codes, texts = cells.distinct()
    raised = [re.findall(r"\w+", unicodedata.normalize("NFKC", text).lower()) for text in texts]
    return np.array([not flags.isdisjoint(each) for each in raised], bool)[codes]


READER = Envoy
