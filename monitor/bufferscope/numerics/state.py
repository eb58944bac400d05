"""Turns estimators into plain values and back, so that they can be saved and sent.

Every stateful part is a dataclass whose fields are arrays, numbers, text, `None`, other such
dataclasses, or lists, tuples and text-keyed dicts of these. The field names are therefore part
of the checkpoint format: renaming one needs a migration, and a new one needs a default.
"""

import dataclasses
import functools
import types
import typing
from typing import Any, TypeVar

import numpy as np

#: Dicts and lists, down to arrays, numbers, text and `None`.
Tree = Any
Part = TypeVar("Part")


def to_tree(part: object) -> Tree:
    """The part's saved fields. Arrays are shared with it, not copied."""
    if dataclasses.is_dataclass(part):
        saved = (field.name for field in dataclasses.fields(part) if field.init)
        return {name: to_tree(getattr(part, name)) for name in saved}
    if isinstance(part, dict):
        return {key: to_tree(value) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return [to_tree(value) for value in part]
    return part.item() if isinstance(part, np.generic) else part


def from_tree(kind: type[Part], tree: Tree) -> Part:
    """The part that `to_tree` described."""
    return typing.cast(Part, _build(kind, tree))


@functools.cache
def _fields(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init}


def _build(kind: Any, tree: Tree) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if tree is None:
        return None
    if origin in (types.UnionType, typing.Union):
        return _build(arguments[0], tree)
    if origin is dict:
        return {key: _build(arguments[1], value) for key, value in tree.items()}
    if origin in (list, tuple):
        return origin(_build(arguments[0], value) for value in tree)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        fields = _fields(kind)
        return kind(**{name: _build(fields[name], value) for name, value in tree.items()})
    return tree
