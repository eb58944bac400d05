"""Watch one queue and see what every other buffer capacity would have done.

The names in ``__all__``, and those in ``bufferscope.solver.__all__``, are the public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bufferscope.core.errors import InputError

if TYPE_CHECKING:
    from bufferscope.advice.budget import split_budget
    from bufferscope.core.estimate import Estimate
    from bufferscope.observer import Observer

__version__ = "0.1.0"
__all__ = ["Estimate", "InputError", "Observer", "split_budget"]

# Loaded on first use, so that the command line can print its help without numpy and numba.
_HOMES = {"Estimate": "core.estimate", "Observer": "observer", "split_budget": "advice.budget"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
