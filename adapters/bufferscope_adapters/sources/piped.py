"""Reads standard input or a named pipe."""

import contextlib
import fcntl
import os
import select
import stat
import time
from pathlib import Path

from bufferscope.core.errors import InputError
from bufferscope_adapters.formats.batch import Batch
from bufferscope_adapters.formats.decoder import Decoder
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.sources.source import CHUNK, Source

#: A pipe holds little, so a writer that has just filled it is given this many seconds to go on.
_PATIENCE, _FULL = 0.02, 1 << 15


class Piped(Source):
    def __init__(self, name: str, descriptor: int, options: ReadOptions, *, reopens: bool) -> None:
        """If it `reopens`, as a named pipe does, one writer's end is not the end of the input."""
        super().__init__(name)
        self._descriptor = descriptor
        self._reopens = reopens
        self._decoder = Decoder(name, options)
        # A full pipe stalls its writer, which may be the very server that is being watched.
        with contextlib.suppress(AttributeError, OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, 1 << 20)

    @staticmethod
    def standard_input(options: ReadOptions) -> "Piped":
        try:
            return Piped("standard input", os.dup(0), options, reopens=False)
        except OSError:
            raise InputError("standard input is closed; name a file, or pipe a trace in") from None

    @staticmethod
    def at(path: Path, options: ReadOptions) -> "Piped":
        try:
            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; name a file that can be read") from None
        named = stat.S_ISFIFO(os.fstat(descriptor).st_mode) and path.parts[1] not in ("dev", "proc")
        return Piped(str(path), descriptor, options, reopens=named)

    def read(self) -> list[Batch]:
        if self.ended:
            return []
        data, closed = self._available()
        batches = [self._decoder.feed(data)] if data else []
        self.behind = len(data) >= CHUNK
        if closed and not self._reopens:
            self.ended = True
            batches.append(self._decoder.finish())
        elif closed and self._decoder.offset:
            batches.append(self._decoder.finish())
            self._decoder = self._decoder.successor()
        elif not self.behind:
            batches.append(self._decoder.flush())
        batches = [batch for batch in batches if batch.traces or batch.skipped]
        self.moves += bool(batches)
        return batches

    def close(self) -> None:
        os.close(self._descriptor)

    def _available(self) -> tuple[bytes, bool]:
        """What can be read now, and whether the writer has gone."""
        data, patience, deadline = bytearray(), 0.0, time.monotonic() + 10 * _PATIENCE
        while len(data) < CHUNK and select.select([self._descriptor], [], [], patience)[0]:
            try:
                piece = os.read(self._descriptor, CHUNK - len(data))
            except BlockingIOError:
                break
            except OSError as error:
                raise InputError(f"{self.name}: cannot read it ({error.strerror})") from None
            if not piece:
                return bytes(data), True
            data += piece
            patience = _PATIENCE if len(data) >= _FULL and time.monotonic() < deadline else 0.0
        return bytes(data), False
