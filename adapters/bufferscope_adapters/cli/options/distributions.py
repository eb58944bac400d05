"""Reads distributions, and functions of the workload, from the text of an option."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from bufferscope.core.errors import InputError
from bufferscope_adapters.cli.options import values
from bufferscope_adapters.cli.options.option import option

if TYPE_CHECKING:
    from bufferscope.core.distributions import Distribution
    from bufferscope.solver.model import Profile

DISTRIBUTIONS = (
    "exp:MEAN, det:VALUE, gamma:MEAN,SCV, lognormal:MEAN,SCV, pareto:MEAN,SHAPE "
    "or a file of samples"
)
PROFILES = "a number, linear:A,B, exp:A,B, step:A,X,B,... or points:X,A,X,B,..."
_SPELLINGS = {"exponential": "exp", "deterministic": "det"}


def distribution(text: str) -> "Distribution":
    """
    >>> distribution("exp:10ms"), distribution("lognormal:2,4")
    (Exponential(0.01), Lognormal(2, 4))
    """
    from bufferscope.core import distributions as known

    families: dict[str, tuple[Callable[..., Distribution], str]] = {
        "exp": (known.Exponential, "MEAN"),
        "det": (known.Deterministic, "VALUE"),
        "gamma": (known.Gamma, "MEAN,SCV"),
        "lognormal": (known.Lognormal, "MEAN,SCV"),
        "pareto": (known.Pareto, "MEAN,SHAPE"),
    }
    name, parts = _split(text)
    name = _SPELLINGS.get(name, name)
    if name in families and parts:
        family, form = families[name]
        if len(parts) != len(form.split(",")):
            raise InputError(f"{text!r} is not of the form {name}:{form}")
        return family(values.duration(parts[0]), *map(values.number, parts[1:]))
    from bufferscope_adapters.cli.options.samples import read_samples

    try:
        samples = read_samples(Path(text))
    except OSError as error:
        raise InputError(
            f"{text!r} is not a distribution, nor a file that can be read ({error.strerror}); "
            f"write {DISTRIBUTIONS}"
        ) from None
    return known.Empirical(samples)


def profile(text: str) -> "Profile":
    """A function of the workload x, which takes and gives arrays, and is never below 0.

    `linear:A,B` is A + Bx, and `exp:A,B` is A·exp(Bx). `step:A,X,B` is A up to and at level X,
    then B, and may go on. `points:X,A,X,B` joins the points and is flat outside them.

    >>> import numpy as np
    >>> profile("step:5,100ms,2")(np.array([0.0, 0.1, 0.2]))
    array([5., 5., 2.])
    """
    import numpy as np

    name, parts = _split(text)
    if not parts:
        return _line(_height(text), 0.0)
    if name == "linear" and len(parts) == 2:
        return _line(_height(parts[0]), values.number(parts[1]))
    if name == "exp" and len(parts) == 2:
        start, growth = _height(parts[0]), values.number(parts[1])
        return lambda x: start * np.exp(np.minimum(growth * np.asarray(x), math.log(1e100)))
    if name == "step" and len(parts) % 2 == 1:
        levels, heights = _levels(parts[1::2]), np.array([_height(p) for p in parts[::2]])
        return lambda x: heights[np.searchsorted(levels, x)]
    if name == "points" and len(parts) % 2 == 0:
        levels, heights = _levels(parts[::2]), np.array([_height(p) for p in parts[1::2]])
        return lambda x: np.interp(x, levels, heights)
    raise InputError(f"{text!r} is not a function of the workload; write {PROFILES}")


def number_or_profile(text: str) -> "float | Profile":
    """A plain number stays one, so that the methods for constant rates can be used."""
    return profile(text) if ":" in text else _height(text)


@dataclass(frozen=True)
class Stated:
    """The traffic and the server of a model."""

    arrival_rate: "float | Profile | None" = option(  # noqa: RUF009
        f"Jobs a second: {PROFILES} (functions of the workload).", "L", number_or_profile
    )
    service: "Distribution | None" = option(  # noqa: RUF009
        f"A job's work: {DISTRIBUTIONS}.", "SPEC", distribution
    )
    server_speed: "float | Profile" = option(  # noqa: RUF009
        "Work that one server does a second: a number or a function of the workload. Default 1.",
        "R",
        number_or_profile,
        default=1.0,
    )


def _split(text: str) -> tuple[str, list[str]]:
    name, colon, rest = text.partition(":")
    return name.strip().lower(), rest.split(",") if colon else []


def _line(start: float, slope: float) -> "Profile":
    import numpy as np

    return lambda x: np.maximum(start + slope * np.asarray(x), 0.0)


def _height(text: str) -> float:
    if values.number(text) < 0:
        raise InputError(f"{text!r} must be 0 or more")
    return float(text)


def _levels(parts: list[str]) -> list[float]:
    levels = [values.duration(part) for part in parts]
    if levels != sorted(set(levels)):
        raise InputError(f"the levels {', '.join(parts)} must rise from each to the next")
    return levels
