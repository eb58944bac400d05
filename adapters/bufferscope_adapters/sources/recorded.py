"""Reads a compressed or Parquet file, which cannot grow, once."""

import hashlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

from bufferscope.core.errors import InputError
from bufferscope.numerics.state import Tree
from bufferscope_adapters.formats.batch import Batch
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.sources.files import read_file
from bufferscope_adapters.sources.source import CHUNK, Source


class RecordedFile(Source):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(str(path))
        self.behind = True
        try:
            with path.open("rb") as file:
                start, status = file.read(CHUNK), path.stat()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; name a file that can be read") from None
        self.written = status.st_mtime
        self._digest = hashlib.sha256(b"%d %b" % (status.st_size, start)).hexdigest()
        self._batches = read_file(str(path), options)
        #: The position is in records by queue and skips by reason, which no cut into batches moves.
        self._records, self._skips = Counter[str](), Counter[str]()
        self._records_given, self._skips_given = Counter[str](), Counter[str]()

    def read(self) -> list[Batch]:
        batch = None if self.ended else next(self._batches, None)
        if batch is None:
            self.moves += not self.ended
            self.behind, self.ended = False, True
            return []
        traces, skipped = {}, []
        for queue, trace in batch.traces.items():
            self._records[queue] += len(trace)
            if (new := self._records[queue] - self._records_given[queue]) > 0:
                traces[queue] = trace.take(slice(len(trace) - new, None))
                self._records_given[queue] += new
        for skip in batch.skipped:
            self._skips[skip.reason] += skip.count
            if (new := self._skips[skip.reason] - self._skips_given[skip.reason]) > 0:
                skipped.append(replace(skip, count=new))
                self._skips_given[skip.reason] += new
        self.moves += 1
        return [replace(batch, traces=traces, skipped=tuple(skipped))]

    def save(self) -> Tree:
        return {
            "digest": self._digest,
            "records": dict(self._records_given),
            "skips": dict(self._skips_given),
            "ended": self.ended,
        }

    def restore(self, tree: Tree) -> None:
        if not self.continues(tree):
            raise InputError(f"{self.name} is not the file that it was made from")
        self._records_given, self._skips_given = Counter(tree["records"]), Counter(tree["skips"])
        self.ended = tree["ended"]

    def continues(self, tree: Tree) -> bool:
        return bool(tree) and tree.get("digest") == self._digest

    def close(self) -> None:
        self._batches = iter(())
