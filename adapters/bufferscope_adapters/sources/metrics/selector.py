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
_MATCHER = re.compile(rf"\s*({LABEL_NAME})\s*(=~|!~|!=|=)\s*({_STRING})\s*(?:,\s*|$)", re.DOTALL)
_SELECTOR = re.compile(rf"\s*({METRIC_NAME})?\s*(?:\{{(.*)\}})?\s*", re.DOTALL)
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
        return f"{self.label}{self.operator}{json.dumps(self.value, ensure_ascii=False)}"


@dataclass(frozen=True)
class Selector:
    name: str
    matchers: tuple[Matcher, ...] = ()

    @staticmethod
    def parse(text: str) -> "Selector":
        """
        >>> print(Selector.parse("jobs { state = 'waiting', }"))
        jobs{state="waiting"}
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
        if not (match := _MATCHER.match(text, at)):
            raise ValueError(
                f'{text[at : at + 80]!r} is not a label matcher; write one such as job="api", '
                "and keep the shell from taking the quotes away"
            )
        matchers.append(Matcher(match[1], match[2], _unquoted(match[3])))
        if "~" in match[2]:
            _check_pattern(matchers[-1].value)
        at = match.end()
    return tuple(matchers)


def _unquoted(quoted: str) -> str:
    if quoted.startswith("`"):
        return quoted[1:-1]
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[0]), quoted[1:-1])


def _check_pattern(pattern: str) -> None:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"{pattern[:80]!r} is not a regular expression: {error}") from None
