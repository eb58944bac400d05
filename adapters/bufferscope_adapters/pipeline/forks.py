"""Shares work that holds the GIL, such as many small estimates, between copies of the process."""

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import BinaryIO, TypeVar

from bufferscope.numerics.threads import cores

Result = TypeVar("Result")
#: The queues that a process must have to be worth starting.
_WORTH_A_PROCESS = 32


def for_each(queues: Sequence[str], work: Callable[[str], Result]) -> dict[str, Result]:
    """Each queue's result. The work must change nothing and print nothing.

    Whatever a copy fails to deliver is done here, so errors are those of one process.
    """
    # The first loads the compiled loops, for every copy.
    results = {queue: work(queue) for queue in queues[:1]}
    # Elsewhere the system's libraries do not survive a fork.
    parts = len(queues) // _WORTH_A_PROCESS if sys.platform == "linux" else 1
    parts = min(parts, cores()) if parts > 1 else 1
    with ExitStack() as stack:
        pipes = []
        with suppress(OSError):
            for part in range(1, parts):
                pipes.append(_start(queues[1 + part :: parts], work, stack))
        results |= {queue: work(queue) for queue in queues[1::parts]}
        for pipe in pipes:
            with suppress(EOFError, pickle.UnpicklingError):
                results |= pickle.load(pipe)
    return {queue: results[queue] if queue in results else work(queue) for queue in queues}


def _start(queues: Sequence[str], work: Callable[[str], object], stack: ExitStack) -> BinaryIO:
    """The pipe on which a copy will send the results. It ends with the `stack` at the latest."""
    out, into = os.pipe()
    pipe = stack.enter_context(os.fdopen(out, "rb"))
    with os.fdopen(into, "wb") as sink, warnings.catch_warnings():
        # The only other threads are pyarrow's idle ones, and the work does not use pyarrow.
        warnings.simplefilter("ignore", DeprecationWarning)
        if not (child := os.fork()):
            try:
                pipe.close()
                sink.write(pickle.dumps({queue: work(queue) for queue in queues}))
                sink.flush()
            finally:
                os._exit(0)
    stack.callback(_end, child)
    return pipe


def _end(child: int) -> None:
    # Where SIGCHLD is ignored, a child that has ended is gone already.
    with suppress(ProcessLookupError, ChildProcessError):
        if os.waitpid(child, os.WNOHANG) == (0, 0):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
