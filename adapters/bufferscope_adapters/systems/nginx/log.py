"""nginx's `limit_req`: one server whose service takes 1/R, with `burst` waiting places."""

import re
import shlex
from dataclasses import dataclass
from typing import Self

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.core.trace import DROPPED, SERVED
from bufferscope.numerics.arrays import Ints
from bufferscope_adapters.formats.batch import Origin
from bufferscope_adapters.formats.messages import shown, warn_once
from bufferscope_adapters.formats.options import NO_COLUMN, ReadOptions
from bufferscope_adapters.formats.reader import Reader
from bufferscope_adapters.formats.records import Records
from bufferscope_adapters.formats.text.block import Block
from bufferscope_adapters.formats.text.cells import Cells
from bufferscope_adapters.formats.text.json_objects import keys_in
from bufferscope_adapters.formats.text.notices import is_notice, mostly
from bufferscope_adapters.formats.text.template import Template, text_template
from bufferscope_adapters.formats.values.numbers import read_numbers
from bufferscope_adapters.systems.nginx.rate import DELAYED, PASSED, REJECTED, infer_rate, spelled

LOG_FORMAT = "$msec $request_time $status $limit_req_status $upstream_response_time $request_uri"
#: Lines are held until the rate is known, which is looked for in this many at a time.
RATE_LINES = 50_000
_RATE_BYTES = 32 << 20
_CURE = (
    f"add `log_format queue '{LOG_FORMAT}';` and `access_log /var/log/nginx/queue.log queue;` "
    "to nginx's configuration, or give a format with those fields as --log-format"
)
_COMBINED = re.compile(rb'(?m) \[\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [-+]\d{4}\] "[^"\n]*" \d{3} [\d-]')
_LIST = r"[^\s,\"|;]*+(?:(?:, | : )[^\s,\"|;]++)*+"
_SHAPES = {
    "msec": r"\d{1,10}\.\d{3}",
    "request_time": r"\d{1,9}\.\d{3}",
    "status": r"\d{3}",
    "limit_req_status": "(?:PASSED|DELAYED|REJECTED)(?:_DRY_RUN)?|-|",
    "time_local": r"\S+ [-+]\d{4}",
    "time_iso8601": r"[\dT:-]{19}(?:[-+]\d\d:\d\d|Z)",
    "request": r'[A-Z]+ [^\s"\\]+ HTTP/[\d.]+|(?:[^"\\]++|\\.)*+',
} | {
    f"upstream_{name}": _LIST
    for name in ("addr", "status", "response_time", "connect_time", "header_time", "bytes_sent")
}
_VERDICTS = {"PASSED": PASSED, "DELAYED": DELAYED, "REJECTED": REJECTED}
_UNLIMITED, _UNKNOWN = -1, -2


@dataclass
class Nginx(Reader):
    template: Template
    #: The variable that names each request's queue, if the limit has several.
    key: str | None = None
    rate: float | None = None
    #: The lines that were held when the rate was last looked for.
    tried: int = 0

    @classmethod
    def detect(cls, head: Block, options: ReadOptions) -> Self | None:
        column = options.columns.get("queue", NO_COLUMN)
        key = None if column == NO_COLUMN else column.lstrip("$")
        if options.log_format and "$" in options.log_format:
            template = _template(_unquoted(options.log_format), key)
        elif b'"limit_req_status"' in head.text and b'"msec"' in head.text:
            keys = keys_in(head)[0]
            names = _wanted(keys, key)
            template = Template(names, keys=names)
        elif mostly(head, len(_template(LOG_FORMAT, None).values(head)[1])):
            template = _template(LOG_FORMAT, key)
        elif mostly(head, len(_COMBINED.findall(head.text))):
            raise InputError(
                f"{head.place.name}: this is the `combined` log format or one like it, which has "
                f"whole seconds and no timers; {_CURE}"
            )
        else:
            return None
        return cls(template, key) if len(template.values(head)[1]) else None

    def read(self, block: Block, options: ReadOptions) -> Records:
        origin = Origin("nginx", servers=1, at_completion=True)
        if options.rate_given or self.rate:
            return self._parse(block, options)[0]
        full = len(block) >= RATE_LINES or len(block.text) >= _RATE_BYTES
        # Each try reads all that is held, so wait for it to grow by a tenth.
        if full or block.ended or (block.quiet and len(block) > self.tried * 1.1):
            self.tried = 0 if full else len(block)
            records, verdicts = self._parse(block, options)
            self.rate = _rate(
                records, verdicts, whole_only=not block.quiet and len(block) >= RATE_LINES
            )
            if self.rate or block.ended or full:
                records.origin = self._origin(block, options)
                return records
            warn_once(f"{_no_rate(block)}. Its lines are held until it does")
        return Records(block.place, np.arange(0), origin, held=len(block))

    def _origin(self, block: Block, options: ReadOptions) -> Origin:
        if self.rate is None:
            lacks = None if options.rate_given else _no_rate(block)
            return Origin("nginx", servers=1, at_completion=True, lacks=lacks)
        said = f"rate={spelled(self.rate)}, from the requests that nginx delayed and refused"
        return Origin("nginx", 1, self.rate, (said,), at_completion=True)

    def _parse(self, block: Block, options: ReadOptions) -> tuple[Records, Ints]:
        values, lines, others = self.template.values(block)
        records = Records(block.place, lines, self._origin(block, options))
        cause = "does not fit the log format; check --log-format"
        records.skip_lines(block, others, cause, is_notice)
        verdicts = _verdicts(values, options)
        records.pass_over(verdicts == _UNLIMITED)
        written, taken = (
            read_numbers(values[name], ".", "s")[0] for name in ("msec", "request_time")
        )
        arrival = np.rint(written * 1e3) - np.rint(taken * 1e3)
        records.skip_values(~((written >= 0) & (written < 4e9)), "$msec", values["msec"])
        records.skip_values(
            ~((taken >= 0) & (arrival >= 0)), "$request_time", values["request_time"]
        )
        if "limit_req_status" in values:
            records.skip_values(
                verdicts == _UNKNOWN, "$limit_req_status", values["limit_req_status"]
            )
        if self.key:
            records.name_queues(values[self.key])
        milliseconds = np.where(records.sound, arrival, 0).astype(np.int64)
        records.columns = {
            "arrival": (milliseconds * 10**6).view("datetime64[ns]"),
            "outcome": np.where(verdicts == REJECTED, DROPPED, SERVED).astype(np.int8),
        }
        return records, verdicts


def _verdicts(values: dict[str, Cells], options: ReadOptions) -> Ints:
    if "limit_req_status" not in values:
        refused = np.isin(read_numbers(values["status"], ".", None)[0], options.loss_statuses)
        return np.where(refused, REJECTED, PASSED)
    codes, texts = values["limit_req_status"].distinct()
    known = _VERDICTS | {"-": _UNLIMITED, "": _UNLIMITED}
    return np.array(
        [known.get(text.removesuffix("_DRY_RUN"), _UNKNOWN) for text in texts], np.int64
    )[codes]


def _rate(records: Records, verdicts: Ints, *, whole_only: bool) -> float | None:
    """From the first stretch of lines that shows it."""
    stretches = records.lines // RATE_LINES
    codes = np.zeros(len(verdicts), np.int64) if records.codes is None else records.codes
    times = records.columns["arrival"].view(np.int64) // 10**6
    last = int(stretches.max(initial=0))
    for stretch in range(max(last + (not whole_only), 1)):
        rows = records.sound & (stretches == stretch)
        if rate := infer_rate(times[rows], verdicts[rows], codes[rows]):
            return rate
    return None


def _no_rate(block: Block) -> str:
    return (
        f"{block.place.name}: the log does not show limit_req's rate, having too few delayed or "
        "refused requests, or a limit for each client; give the zone's rate a second as --rate, "
        "and the variable of its key, if that varies, as --column queue=VARIABLE"
    )


def _unquoted(log_format: str) -> str:
    """The format itself, if it was given as it stands in nginx's configuration."""
    text = log_format.strip()
    if text.startswith(("log_format ", "'")):
        try:
            parts = shlex.split(text.removesuffix(";"))
        except ValueError:
            raise InputError("--log-format has a quote that is not closed") from None
        parts = parts[2:] if parts[0] == "log_format" else parts
        text = "".join(part for part in parts if not part.startswith("escape="))
    return text.replace("\\t", "\t").replace('\\"', '"')


def _template(log_format: str, key: str | None) -> Template:
    parts = re.split(r"\$(\w+|\{\w+\})", log_format)
    parts[1::2] = [name.strip("{}").lower() for name in parts[1::2]]
    return text_template(parts, _wanted(parts[1::2], key), _SHAPES)


def _wanted(variables: list[str], key: str | None) -> list[str]:
    verdict = "limit_req_status" if "limit_req_status" in variables else "status"
    names = ["msec", "request_time", verdict]
    if missing := [f"${name}" for name in names if name not in variables]:
        raise InputError(f"the log format lacks {' and '.join(missing)}; {_CURE}")
    if key is not None and key not in variables:
        raise InputError(f"--column queue: the log format has no variable {shown('$' + key)}")
    return names if key in (None, *names) else [*names, str(key)]


READER = Nginx
