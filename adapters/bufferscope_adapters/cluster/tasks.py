"""What every kind of task on Dask has in common."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import bufferscope
from bufferscope.core.errors import InputError

log = logging.getLogger("bufferscope")


def check_version(version: str) -> None:
    """On a worker, given the client's."""
    if version != bufferscope.__version__:
        raise InputError(
            f"a worker has bufferscope {bufferscope.__version__} and this machine {version}; "
            "install the same on all"
        )


@contextmanager
def warnings_kept() -> Iterator[list[str]]:
    """What is logged on a worker, so that the client can say it."""
    log.addHandler(warnings := _Warnings())
    try:
        yield warnings.said
    finally:
        log.removeHandler(warnings)


@contextmanager
def failures_explained() -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        yield
    except KilledWorker:
        raise InputError(
            "one task killed several workers in a row: each must have bufferscope installed, "
            "and memory for the records of the largest file and of the largest queue"
        ) from None
    except ImportError as error:
        raise InputError(f"a worker lacks a package ({error}); install bufferscope there") from None
    except (CancelledError, ConnectionError) as error:
        raise InputError(f"the scheduler went away ({error}); run the replay again") from None


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.said: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.said.append(record.getMessage())
