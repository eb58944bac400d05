"""Compiles the per-job loops."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import cloudpickle, dumps
from numba.extending import register_jitable

Loop = TypeVar("Loop", bound=Callable[..., Any])


class _CheckedCode(CompileResultCacheImpl):  # type: ignore[misc]
    """Machine code with a checksum, since running damaged code would end the process."""

    def reduce(self, result: Any) -> tuple[bytes, int]:
        data = dumps(super().reduce(result))
        return data, zlib.crc32(data)

    def rebuild(self, context: Any, saved: tuple[bytes, int]) -> Any:
        sound = zlib.crc32(saved[0]) == saved[1]
        return super().rebuild(context, cloudpickle.loads(saved[0])) if sound else None


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache, except that any fault costs only a compilation, and loading is quick."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first load all that its compiler needs, a quarter of a small replay's time.
        # Compiled code needs only the runtime.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, code)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # numba itself notices a change only in the loop's own file.
        parts = _ingredients(self._py_func.__code__, self._py_func.__globals__, set())
        return super()._index_key(signature, codegen), zlib.crc32(repr(list(parts)).encode())


def _ingredients(code: CodeType, names: dict[str, Any], seen: set[CodeType]) -> Iterator[object]:
    """All that is compiled into a loop: its code, its constants, and the loops that it calls."""
    seen.add(code)
    yield code.co_code, code.co_names
    for value in (*code.co_consts, *map(names.get, code.co_names)):
        # A loop that is written for LLVM is written by the methods of classes.
        parts = [value]
        if isinstance(value, type) and value.__module__.startswith("bufferscope"):
            parts = [*filter(callable, vars(value).values()), getattr(value, "_fields", None)]
        for part in parts:
            called = getattr(part, "__wrapped__", part)
            inner = getattr(called, "__code__", part)
            if isinstance(inner, CodeType) and inner not in seen:
                yield from _ingredients(inner, getattr(called, "__globals__", names), seen)
            elif isinstance(part, int | float | str | bytes | tuple | np.generic | np.ndarray):
                yield part.tobytes() if isinstance(part, np.ndarray) else part


def compiled(loop: Loop, **options: bool) -> Loop:
    """Compile on the first call, release the GIL, and keep the machine code between runs."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(loop)
    # Where neither the install nor the home folder is writable, each run compiles afresh.
    with suppress(RuntimeError):
        dispatcher._cache = _Cache(loop)
    return cast(Loop, dispatcher)


def step(part: Loop) -> Loop:
    """A part of a compiled loop that makes no arrays, and so need not count references."""
    return cast(Loop, register_jitable(error_model="numpy", _nrt=False, forceinline=True)(part))
