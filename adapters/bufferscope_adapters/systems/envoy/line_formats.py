"""The ways in which Envoy, and the products that are built on it, write a line."""

import functools
import re

from bufferscope.core.errors import InputError
from bufferscope.core.headings import words
from bufferscope_adapters.formats.text import template as shapes
from bufferscope_adapters.formats.text.block import Block
from bufferscope_adapters.formats.text.json_objects import keys_in
from bufferscope_adapters.formats.text.line_format import LineFormat
from bufferscope_adapters.formats.text.template import Template

WAIT = "upstream_connection_pool_ready_duration"
NEEDED = ("start_time", "duration", "response_flags")
#: By the name used here: the other names that operators and JSON keys have, with no punctuation.
_SYNONYMS = {
    "start_time": ("timestamp",),
    "duration": (),
    "response_flags": (),
    "response_code": ("status", "statuscode"),
    "response_code_details": (),
    "authority": ("host",),
    "upstream_host": ("upstreamremoteaddress",),
    "upstream_cluster": ("cluster",),
    "upstream_local_address": ("upstreamlocaladdresswithoutport", "upstreamlocalport"),
    "upstream_service_time": ("xenvoyupstreamservicetime",),
    "path": ("xenvoyoriginalpath", "xenvoyoriginpath", "requestpath"),
    "id": ("requestid", "xrequestid"),
    "x_forwarded_for": ("forwardedfor",),
    "downstream_remote_address": (),
    "downstream_remote_address_without_port": (),
    WAIT: (),
}
VALUES = tuple(_SYNONYMS)
_NAMES = {
    spelling: name
    for name, others in _SYNONYMS.items()
    for spelling in (name.replace("_", ""), *others)
}

_START = '[{start_time:stamp}] "{:long} {path:text}" {response_code:digits} {response_flags} '
_MIDDLE = (
    '{:digits} {:digits} {duration:digits} {upstream_service_time:number} "{x_forwarded_for:text}" '
    '"{:text}" "{id:text}" "{authority:text}" "{upstream_host:any}"'
)
_ISTIO_END = " {upstream_cluster} {upstream_local_address} {} {downstream_remote_address}..."
#: Envoy's and Contour's default; each of Istio's, which add fields after the flags and at the
#: end; and Emissary's, which has a word before it.
USUAL = (
    _START + _MIDDLE,
    # The next fits these lines too, but only at a second try, which is slow.
    _START + '{response_code_details} {} "{:text}" ' + _MIDDLE + _ISTIO_END,
    _START + "{response_code_details} {:text} " + _MIDDLE + _ISTIO_END,
    _START + "{:text} " + _MIDDLE + _ISTIO_END,
    _START + _MIDDLE + " {upstream_cluster}...",
    _START + "{:text} " + _MIDDLE + " {upstream_cluster}...",
    _START + "{:text} " + _MIDDLE,
    "ACCESS " + _START + _MIDDLE,
)
_DATED = re.compile(rb'\[\d{4}-\d\d-\d\dT[^\]\n]{8,30}\] "')
_OPERATOR = re.compile(r"%([A-Z][A-Z0-9_]*(?:\([^)]*\))?)(?::\d+)?%")
_SHAPES = dict.fromkeys(("duration", WAIT, "response_code", "upstream_service_time"), shapes.NUMBER)
_SHAPES["response_flags"] = shapes.LONG_WORD


def usual_format(head: Block) -> LineFormat | None:
    if _DATED.search(head.text) and (found := LineFormat.among(head, USUAL)):
        # Each line must meet the fuller templates first.
        first = found.usual[:1] if found.usual[0] in (*USUAL[:3], USUAL[-1]) else []
        if found.usual == [USUAL[0]] or found.usual == [USUAL[-1]]:
            return LineFormat(usual=[*first, *USUAL[1:-1]])
        return LineFormat(usual=list(dict.fromkeys([*first, *USUAL])))
    if not re.search(rb"(?i)response[-_.]?flags", head.text):
        return None
    every = keys_in(head)
    flags = next((key for key in every if _name(key.rpartition(".")[2]) == "response_flags"), "")
    outer = flags[: flags.rfind(".") + 1]
    own = [key for key in every if key.startswith(outer)]
    # A shipper's timestamp may stand beside Envoy's own start_time.
    own.sort(key=lambda key: _name(key.removeprefix(outer)).replace("_", "") in "".join(words(key)))
    keys = {_name(key.removeprefix(outer)): key for key in own}
    if not keys.keys() >= set(NEEDED):
        return None
    return LineFormat(keys={name: keys[name] for name in VALUES if name in keys})


def is_log_format(text: str) -> bool:
    return any(len(operator) > 4 for operator in _OPERATOR.findall(text))


@functools.lru_cache(maxsize=8)
def own_format(log_format: str) -> list[Template]:
    text = log_format.strip().removesuffix("\\n").replace('\\"', '"').replace("\\t", "\t")
    parts = _OPERATOR.split(text)
    parts[1::2] = map(_name, parts[1::2])
    if missing := [f"%{name.upper()}%" for name in NEEDED if name not in parts[1::2]]:
        raise InputError(f"--log-format lacks {' and '.join(missing)}; add it to Envoy's format")
    dated = {"start_time": shapes.TEXT} if "START_TIME(" in text else {}
    return Template.of(parts, _SHAPES | dated).with_syslog_tabs()


def _name(key: str) -> str:
    """The name here of an operator or of a JSON key.

    >>> _name("REQ(:AUTHORITY)"), _name("UPSTREAM_CLUSTER_RAW"), _name("durationMs")
    ('authority', 'upstream_cluster', 'duration')
    """
    name = re.sub(r"(?i)^(?:req|resp|request_header|response_header)\(([^?)]*).*", r"\1", key)
    parts = words(re.sub(r"\(.*\)", "", name))
    if len(parts) > 1 and parts[-1] in ("raw", "long", "ms", "local"):
        parts.pop()
    return _NAMES.get("".join(parts), "_".join(parts))
