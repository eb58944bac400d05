"""The lines of a server's log that were never meant to be requests."""

import re

from bufferscope_adapters.formats.text.block import Block

#: What syslog (RFC 3164 and 5424), journalctl or a container's runtime puts before a message.
PREFIX = (
    rb"(?:<\d{1,3}>1 \S+ \S+ \S+ \S+ \S+ (?:-|(?:\[(?:[^\]\\]|\\.)*+\])++) (?:\xef\xbb\xbf)?"
    rb"|(?:<\d{1,3}>)?(?:[A-Z][a-z]{2} [ \d]\d \d\d:\d\d:\d\d(?:\.\d+)?|\d{4}-\d\d-\d\dT\S+)"
    rb" (?:\S+ )?[A-Za-z/][^\s:]*+: "
    rb"|\d{4}-\d\d-\d\dT\S+Z (?:std(?:out|err) F )?"
    rb"|(?:\x1b\[[\d;]++m)?[\w.-]++ ++\|(?:\x1b\[0m)? (?:\x1b\[0m)?"
    rb"|\[pod/\S+\] "
    rb"|<\d{1,3}>)"
)
_PREFIX = re.compile(PREFIX)
_SYSLOG = re.compile(rb"<\d{1,3}>|.{15,}?: ")
_NOTICES = (
    rb"#|//|```|-- (?:Logs begin|Journal begins|Boot|No entries)",
    # HAProxy
    rb"\[(?:NOTICE|WARNING|ALERT|DIAG)\]|(?:Stopping|Pausing|Enabling) \w+ \S",
    rb"(?:Backup )?Server \S+/|(?:[Pp]roxy|backend|frontend) \S+ [a-z]|\S+/\S+ changed its ",
    rb"(?:Health|Agent) check for |Connect from |\S+:\w+ \[[^\]]+\] \S+/\S+: ",
    # nginx
    rb"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d \[[a-z]+\] |/docker-entrypoint|\d\d-[\w-]+\.sh: ",
    # Envoy and Istio
    rb"\[\d{4}-\d\d-\d\d [\d:.]+\]\[\d+\]\[[a-z]+\]|\{\"level\":",
    rb"\d{4}-\d\d-\d\dT\S+\s+(?:trace|debug|info|warn|warning|error|critical)\s",
)
_NOTICE = re.compile(b"|".join(_NOTICES))
#: The start of a request's line, in any of the formats.
_REQUEST = re.compile(rb"\S+:\w+ \[\d\d/|\[\d{4}-\d\d-\d\dT|\d{10}\.\d{3} ")


def without_prefix(line: bytes) -> bytes:
    prefix = _PREFIX.match(line)
    return line[prefix.end() :] if prefix else line


def is_notice(line: bytes) -> bool:
    """Whether this is a start-up line, a health report or another program's message.

    >>> is_notice(b"Proxy be started."), is_notice(b"Feb  6 12:12:56 lb cron[1]: hello")
    (True, True)
    >>> is_notice(b"Feb  6 12:12:56 lb haproxy[1]: 10.0.1.2:33313 [06/Feb/2009:12:1")
    False
    """
    line = line[:1000]
    message = without_prefix(line)
    if _NOTICE.match(line) or _NOTICE.match(message):
        return True
    return bool(_SYSLOG.match(line[: len(line) - len(message)]) and not _REQUEST.match(message))


def mostly(head: Block, requests: int) -> bool:
    """Whether so many requests make these lines a log of them, and not a table that quotes one."""
    return requests > 0 and 10 * requests >= sum(
        bool(line.strip()) and not is_notice(line) for line in head.lines
    )
