"""Gives freed memory back to the system, which the allocators would keep for ever."""

import ctypes

import pyarrow as pa

#: Only glibc has it, and only glibc needs it.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_unused() -> None:
    """After a backlog or a checkpoint, each of which briefly takes memory for every queue."""
    pa.default_memory_pool().release_unused()
    if _TRIM is not None:
        _TRIM(0)
