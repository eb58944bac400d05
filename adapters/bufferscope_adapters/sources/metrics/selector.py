"""PromQL's selectors: read, written and matched. Imports nothing heavy."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

Labels = Mapping[str, str]

NAME = "__name__"
METRIC_NAME = r"[A-Za-z_:][A-Za-z0-9_:]*"
LABEL_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`"""
#: Prometheus 3 and VictoriaMetrics can keep the dots of OpenTelemetry's names.
_DOTTED = r"[A-Za-z_:][A-Za-z0-9_:.]*"
_MATCHER = re.compile(
    rf"\s*({_DOTTED}|{_STRING})\s*(?:(=~|!~|!=|=)\s*({_STRING})\s*)?(?:,\s*|$)", re.DOTALL
)
_SELECTOR = re.compile(rf"\s*({_DOTTED})?\s*(?:\{{(.*)\}})?\s*", re.DOTALL)
_QUOTES = "\"'`"
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", '"': '"', "'": "'"}


@dataclass(frozen=True)
class Matcher:
    label: str
    operator: str
    value: str

    @staticmethod
    def any_of(label: str, values: Iterable[str]) -> "Matcher":
        r"""Matches these values, whatever signs are in them, and no others.

        >>> print(Matcher.any_of("cluster", ["out|80", 'a"b']))
        cluster=~"a\"b|out\\|80"
        """
        listed = sorted(set(values))
        if len(listed) == 1:
            return Matcher(label, "=", listed[0])
        escaped = (re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", value) for value in listed)
        return Matcher(label, "=~", "|".join(escaped))

    def matches(self, labels: Labels) -> bool:
        value = labels.get(self.label, "")
        if self.operator in ("=", "!="):
            return (value == self.value) == (self.operator == "=")
        return bool(re.fullmatch(self.value, value, re.DOTALL)) == (self.operator == "=~")

    def __str__(self) -> str:
        label = self.label if re.fullmatch(LABEL_NAME, self.label) else _quoted(self.label)
        return f"{label}{self.operator}{_quoted(self.value)}"


@dataclass(frozen=True)
class Selector:
    name: str
    matchers: tuple[Matcher, ...] = ()

    @staticmethod
    def parse(text: str) -> "Selector":
        """
        >>> print(Selector.parse("jobs { state = 'waiting', }"))
        jobs{state="waiting"}
        >>> print(Selector.parse('{"jobs.done", error.type=""}'))
        {__name__="jobs.done","error.type"=""}
        """
        match = _SELECTOR.fullmatch(text)
        matchers = parse_matchers(match[2] or "") if match else ()
        named = [each for each in matchers if (each.label, each.operator) == (NAME, "=")]
        if not match or not (match[1] or named):
            raise ValueError(
                f"{text[:80]!r} is not a metric's name with any label matchers, as in "
                'queue_length{job="api"}; functions and operators have no raw samples'
            )
        return Selector(match[1] or named[0].value, tuple(m for m in matchers if m not in named))

    def narrowed(self, matchers: Iterable[Matcher]) -> "Selector":
        return Selector(self.name, (*self.matchers, *matchers))

    def matches(self, labels: Labels) -> bool:
        return labels.get(NAME) == self.name and all(m.matches(labels) for m in self.matchers)

    def on(self, label: str) -> set[Matcher]:
        return {matcher for matcher in self.matchers if matcher.label == label}

    def __str__(self) -> str:
        if not re.fullmatch(METRIC_NAME, self.name):
            return f"{{{','.join(map(str, (Matcher(NAME, '=', self.name), *self.matchers)))}}}"
        return self.name + (f"{{{','.join(map(str, self.matchers))}}}" if self.matchers else "")


def parse_matchers(text: str) -> tuple[Matcher, ...]:
    """With or without their braces. Raises `ValueError`.

    >>> [str(each) for each in parse_matchers('{namespace="shop", pod!~"test-.*"}')]
    ['namespace="shop"', 'pod!~"test-.*"']
    """
    text = text.strip()
    if text.startswith("{") and text.endswith("}"):
        text = text[1:-1].strip()
    matchers, at = [], 0
    while at < len(text):
        match = _MATCHER.match(text, at)
        if not match or not (match[2] or match[1][0] in _QUOTES):
            raise ValueError(
                f'{text[at : at + 80]!r} is not a label matcher; write one such as job="api", '
                "and keep the shell from taking the quotes away"
            )
        name = _unquoted(match[1]) if match[1][0] in _QUOTES else match[1]
        # A name in quotes, with nothing after it, is the metric's.
        parts = (name, match[2], _unquoted(match[3])) if match[2] else (NAME, "=", name)
        matchers.append(Matcher(*parts))
        if "~" in matchers[-1].operator:
            _check_pattern(matchers[-1].value)
        at = match.end()
    return tuple(matchers)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _unquoted(quoted: str) -> str:
    if quoted.startswith("`"):
        return quoted[1:-1]
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[0]), quoted[1:-1])


def _check_pattern(pattern: str) -> None:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"{pattern[:80]!r} is not a regular expression: {error}") from None
