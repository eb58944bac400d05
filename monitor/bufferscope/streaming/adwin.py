"""river's ADWIN, without the rest of its package."""

from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any


@cache
def adwin_class() -> Any:
    """`river.drift` imports scipy.stats for its other detectors, which takes 55 MB and a second."""
    river = find_spec("river")
    folders = [f"{each}/drift" for each in (river and river.submodule_search_locations) or ()]
    if (spec := PathFinder.find_spec("adwin", folders)) and spec.loader:
        module = module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
            return module.ADWIN
        except (ImportError, AttributeError):
            pass  # In this release of river the module needs its package.
    from river.drift import ADWIN

    return ADWIN
