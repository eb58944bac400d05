"""Where a chunk is cut, so that each piece lies in one pane of the window and in one regime."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bufferscope.numerics.arrays import Floats
from bufferscope.streaming.window import PANES, Window


class Piece(NamedTuple):
    start: int
    stop: int
    #: Its pane's number.
    number: float
    #: Whether the window is emptied before it.
    forgets: bool


def pieces_of(times: Floats, since: float, window: Window, drifts: set[int]) -> list[Piece]:
    """`since` is the time of the record before, and `drifts` the rows that begin a regime."""
    assert window.length is not None
    numbers = window.number_at(times)
    # What has left the window by the end of the chunk need not be told apart.
    oldest = numbers[-1] - PANES
    numbers[numbers < oldest] = oldest - 1
    # A record that ends a silence longer than the window brings all that time with it, so it
    # gets a pane of its own, which the next record drops.
    gaps = times - np.concatenate([[since], times[:-1]])
    alone = (gaps > window.length).nonzero()[0][-1:].tolist()
    forget_before = {*drifts, *alone, *(row + 1 for row in alone)}
    if window.numbers[-1:] == [-math.inf]:
        forget_before.add(0)
    cuts = {0, len(times), *((numbers[1:] != numbers[:-1]).nonzero()[0] + 1).tolist()}
    return [
        Piece(
            start,
            stop,
            -math.inf if start in alone else numbers.item(start),
            start in forget_before,
        )
        for start, stop in pairwise(sorted(cuts | forget_before))
    ]
