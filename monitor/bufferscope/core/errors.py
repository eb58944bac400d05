"""The one error that users are expected to meet, and the checks of a number that raise it."""

import math
from numbers import Real


class InputError(ValueError):
    """Bad data or a bad option. The message names the cause and the cure."""


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        least = "of 0 or more" if or_zero else "above 0"
        raise InputError(f"{name.replace('_', ' ')} must be a number {least}, not {value!r}")
    return number


def whole(name: str, value: object, least: int, most: int) -> int:
    if not isinstance(value, Real) or not least <= float(value) <= most or float(value) % 1:
        shown = f"{value:.10g}" if isinstance(value, float) else repr(value)
        raise InputError(
            f"{name.replace('_', ' ')} must be a whole number from {least} to {most:,}, not {shown}"
        )
    return value if isinstance(value, int) else int(float(value))
