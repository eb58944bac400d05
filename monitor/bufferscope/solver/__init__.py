"""Figures from a stated model: level-crossing equations, embedded chains and excursions."""

from importlib import import_module
from typing import TYPE_CHECKING

from bufferscope.core.distributions import (
    Deterministic,
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Lognormal,
    Pareto,
)

if TYPE_CHECKING:
    from bufferscope.kinds.stated.functions import (
        BusyPeriod,
        Recovery,
        busy_period,
        busy_period_maximum,
        equal_ratio,
        first_exit,
        recovery,
        solve,
        unbounded_tail,
    )

__all__ = [
    "BusyPeriod",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Exponential",
    "Gamma",
    "Lognormal",
    "Pareto",
    "Recovery",
    "busy_period",
    "busy_period_maximum",
    "equal_ratio",
    "first_exit",
    "recovery",
    "solve",
    "unbounded_tail",
]


def __getattr__(name: str) -> object:
    # The functions give advice too, so they live above this folder and are loaded on first use.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("bufferscope.kinds.stated.functions"), name)
