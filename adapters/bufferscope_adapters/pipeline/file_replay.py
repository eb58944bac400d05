"""Replays files, whatever the order of the files and of their rows, in bounded memory.

The first pass trusts that rows are in order or nearly so, and learns as it reads. If they are
not, a second sorts them through temporary files. Wild times are known only once all have been
seen, so where there are any the files are read again without them.
"""

import dataclasses
import queue as channels
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any

from bufferscope_adapters.formats.batch import Batch, Skipped
from bufferscope_adapters.formats.messages import warn_once
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.pipeline.external_sort import merged, sorted_runs
from bufferscope_adapters.pipeline.outlying_times import Silences
from bufferscope_adapters.pipeline.queues import Queues
from bufferscope_adapters.pipeline.streaming_sort import NeedsSorting, Piece, StreamingSort
from bufferscope_adapters.pipeline.survey import Survey, combine
from bufferscope_adapters.sources.files import Input, temporary_space

Progress = Callable[[int], None] | None


def replay_files(
    paths: Sequence[str],
    options: ReadOptions,
    make_queues: Callable[[], Queues],
    progress: Progress = None,
) -> Queues:
    """The queues, having learned every record of the files."""
    with ExitStack() as stack:
        sources = [stack.enter_context(Input(path)) for path in paths]
        reading = _Reading(sources, options, make_queues(), progress)
        method = reading.streamed
        while True:
            queues, silences = make_queues(), Silences()
            try:
                for queue, trace, origin in _ahead(method()):
                    queues.learn(queue, trace, origin)
                    silences.learn(queue, trace)
            except NeedsSorting:
                method = reading.sorted
            except _WildTimes:
                method = reading.streamed
            else:
                queues.skipped.update({skip.reason: skip.count for skip in reading.skipped})
                if remark := silences.remark():
                    warn_once(remark)
                return queues


class _WildTimes(Exception):
    pass


class _Reading:
    """The passes over some files. Each skipped record is reported by the first to meet it."""

    def __init__(
        self, sources: list[Input], options: ReadOptions, reporter: Queues, progress: Progress
    ) -> None:
        self._sources, self._options = sources, options
        self._reporter, self._progress = reporter, progress
        self._reported: Counter[tuple[str, str]] = Counter()
        self.skipped: tuple[Skipped, ...] = ()

    def streamed(self) -> Iterator[Piece]:
        lanes, surveys = StreamingSort(self._options.max_queues), []
        if len(self._sources) > 1:
            self._sources.sort(key=self._rank)
        for survey, batches in self._files():
            surveys.append(survey)
            for batch in batches:
                for queue, trace in batch.traces.items():
                    yield from lanes.add(queue, trace, survey.queues[queue])
        self._conclude(surveys)
        yield from lanes.finish()

    def sorted(self) -> Iterator[Piece]:
        with temporary_space():
            folder = tempfile.TemporaryDirectory(prefix="bufferscope-")
        with folder:
            files = [
                (survey, sorted_runs(batches, folder.name)) for survey, batches in self._files()
            ]
            whole = self._conclude([survey for survey, _ in files])
            for queue, facts in whole.queues.items():
                runs = [run for _, by_queue in files for run in by_queue.get(queue, ())]
                for trace in merged(queue, facts, runs):
                    yield queue, trace, facts.origin

    def _rank(self, source: Input) -> tuple[float, list[str]]:
        survey = Survey([source.name])
        any(batch.traces for batch in survey.read(source, self._options))
        return survey.rank

    def _files(self) -> Iterator[tuple[Survey, Iterator[Batch]]]:
        done = 0
        for source in self._sources:
            survey = Survey([source.name])
            yield survey, self._batches(source, survey, done)
            done += source.done

    def _batches(self, source: Input, survey: Survey, done: int) -> Iterator[Batch]:
        met: Counter[str] = Counter()
        for batch in survey.read(source, self._options):
            for skip in batch.skipped:
                met[skip.reason] += skip.count
                if met[skip.reason] > self._reported[source.path, skip.reason]:
                    self._reported[source.path, skip.reason] = met[skip.reason]
                    self._reporter.skip([skip])
            if self._progress:
                self._progress(done + source.done)
            yield batch

    def _conclude(self, surveys: list[Survey]) -> Survey:
        whole = combine(surveys, self._options)
        if self._options.believed is None and (believed := whole.extremes.believed()):
            self._options = dataclasses.replace(self._options, believed=believed)
            raise _WildTimes
        # Each file is within the limit on queues by itself, but together they may not be.
        self._reporter.skip(
            skip for skip in whole.skipped if not self._reporter.skipped[skip.reason]
        )
        whole.check()
        self.skipped = whole.skipped
        return whole


def _ahead(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """The pieces, made on another thread while the last ones are being learned."""
    channel: channels.Queue[Any] = channels.Queue(2)
    stop = threading.Event()

    def make() -> None:
        try:
            with closing(pieces):  # type: ignore[type-var]
                for piece in pieces:
                    channel.put(piece)
                    if stop.is_set():
                        return
            channel.put(None)
        except BaseException as error:
            channel.put(error)

    # A daemon, since it may be waiting on a pipe when the user interrupts.
    thread = threading.Thread(target=make, name="reader", daemon=True)
    thread.start()
    try:
        while (piece := channel.get()) is not None:
            if isinstance(piece, BaseException):
                raise piece
            yield piece
    finally:
        stop.set()
        while not channel.empty():
            channel.get_nowait()
        thread.join(timeout=2)
