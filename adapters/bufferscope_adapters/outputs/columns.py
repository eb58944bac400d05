"""Spells a curve's columns as text, which for many queues is most of the work of any output."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from bufferscope.core.estimate import plain

#: Does some work for each queue, and gives the results by queue.
ForEach = Callable[[Sequence[str], Callable[[str], str]], dict[str, str]]


def in_turn(queues: Sequence[str], work: Callable[[str], str]) -> dict[str, str]:
    return {queue: work(queue) for queue in queues}


def spelled(column: NDArray[Any], spell: Callable[[Any], str]) -> list[str]:
    """Floats by `repr`, and all else by `spell`, which gets `None` for what is unknown.

    Past the last loss each figure stays the same, so each different value is spelled once.

    >>> import numpy as np
    >>> spelled(np.array([0.5, np.nan, 0.5]), str)
    ['0.5', 'None', '0.5']
    """
    if column.dtype.kind == "f":
        values, unknown = (column + 0.0).tolist(), spell(None)
        texts = {value: repr(value) for value in set(values) if math.isfinite(value)}
        return [texts.get(value, unknown) for value in values]
    values = column.tolist()
    if column.dtype.kind == "i":
        return list(map(repr, values))
    if column.dtype == object and set(map(type, values)) != {str}:
        return [spell(plain(value)) for value in values]
    texts = {value: spell(value) for value in set(values)}
    return [texts[value] for value in values]
