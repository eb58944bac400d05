"""`replay` on dask.distributed.

Each file is parsed and sorted by one task. The queues are then dealt into bundles; a bundle's
records move from worker to worker, and it is estimated on one. The client sees only each file's
survey and each queue's estimate. A lost worker's tasks run again, from the files.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import bufferscope
from bufferscope.core.errors import InputError
from bufferscope.core.estimate import Estimate
from bufferscope_adapters.cluster.tasks import check_version, failures_explained, warnings_kept
from bufferscope_adapters.formats.batch import EXAMPLES, summed
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.outputs.snapshot import Snapshot
from bufferscope_adapters.pipeline.damage.duplicates import Duplicates, Twins
from bufferscope_adapters.pipeline.damage.repairs import Repairs, skipped_twins
from bufferscope_adapters.pipeline.external_sort import Run, merged, size_of, sort_file
from bufferscope_adapters.pipeline.file_replay import Progress
from bufferscope_adapters.pipeline.queues import Queues
from bufferscope_adapters.pipeline.survey import QueueFacts, Survey, combine

#: More bundles than threads, so that one slow bundle does not leave the others idle. With many
#: records there are more still, since a worker is idle until its first bundle has come.
_BUNDLES_A_THREAD, _MOST_A_THREAD, _RECORDS_A_BUNDLE = 2, 8, 2_000_000

log = logging.getLogger("bufferscope")


def replay_on(
    client: Any,
    paths: Sequence[str],
    options: ReadOptions,
    make_queues: Callable[[], Queues],
    progress: Progress = None,
) -> Snapshot:
    """What one process would make of the files, which every worker must see at the same paths."""
    for path in paths:
        if path == "-" or not Path(path).is_file():
            raise InputError(f"{path}: workers read only files; save the input, or use one process")
    repairs, said = Repairs(), set[str]()
    with failures_explained():
        while True:
            files, whole = _read(client, paths, options, repairs, said, progress)
            if revised := whole.revised(options, repairs):
                options, repairs = revised
                continue
            whole.check()
            remarks = whole.note_damage(options, repairs)
            tasks = _spread(client, files, whole, make_queues, repairs)
            done = {queue: each for part in client.gather(tasks) for queue, each in part.items()}
            twins = {queue: each.twins for queue, each in done.items()}
            if options.as_written or not (more := repairs.in_sequence(whole.signs, twins)):
                break
            repairs = more
    queues, dropped = make_queues(), {queue: each.dropped for queue, each in done.items()}
    queues.skip(summed([*whole.skipped, *skipped_twins(dropped, repairs.twins)]))
    for remark in remarks[:EXAMPLES]:
        log.warning("%s", remark)
    queues.origins = {queue: facts.origin for queue, facts in whole.queues.items()}
    queues.records = sum(facts.records for facts in whole.queues.values()) - sum(dropped.values())
    return queues.snapshot({queue: each.estimate for queue, each in done.items()})


@dataclass(frozen=True)
class _Parsed:
    """A file's records, or a bundle's share of them."""

    runs: dict[str, list[Run]]
    survey: Survey | None = None
    warnings: tuple[str, ...] = ()

    def __sizeof__(self) -> int:
        """Dask goes by this to move tasks to their data, and to spill it to disk."""
        return sum(size_of(run.trace) for runs in self.runs.values() for run in runs)


@dataclass(frozen=True)
class _Job:
    queues: dict[str, QueueFacts]
    make_queues: Callable[[], Queues]
    twins: dict[str, Twins]


@dataclass(frozen=True)
class _Done:
    estimate: Estimate
    #: The duplicates that were found, and how many of those known before were left out.
    twins: Twins
    dropped: int


def _read(
    client: Any,
    paths: Sequence[str],
    options: ReadOptions,
    repairs: Repairs,
    said: set[str],
    progress: Progress,
) -> tuple[list[tuple[Survey, Any]], Survey]:
    """Each file's survey and the future of its records, in order; and the survey of them all."""
    version = bufferscope.__version__
    parse = partial(_parse, options=options, repairs=repairs, version=version)
    files = [
        client.submit(parse, str(Path(path).absolute()), at if len(paths) > 1 else None, pure=False)
        for at, path in enumerate(paths)
    ]
    surveyed, done = [], 0
    futures = [client.submit(_survey, file, pure=False) for file in files]
    for path, file, future in zip(paths, files, futures, strict=True):
        survey, warnings = future.result()
        surveyed.append((survey, file))
        for warning in warnings:
            if warning not in said:
                log.warning("%s", warning)
        said.update(warnings)
        done += Path(path).stat().st_size
        if progress:
            progress(done)
    surveyed.sort(key=lambda pair: pair[0].rank)
    return surveyed, combine([survey for survey, _ in surveyed], options)


def _spread(
    client: Any,
    files: list[tuple[Survey, Any]],
    whole: Survey,
    make_queues: Callable[[], Queues],
    repairs: Repairs,
) -> list[Any]:
    """The futures of all bundles' estimates.

    Every bundle has records on every worker, so Dask by itself would heap them on the one that
    has most. They are dealt out in turn, and a worker that is idle may still take another's.
    """
    threads = [worker for worker, count in client.nthreads().items() for _ in range(count)]
    by_size = sum(facts.records for facts in whole.queues.values()) // _RECORDS_A_BUNDLE
    count = min(max(by_size, len(threads) * _BUNDLES_A_THREAD), len(threads) * _MOST_A_THREAD)
    bundles = _bundles(whole.queues, count)
    # These go first, or a worker that had begun to estimate would keep the others waiting.
    picked = [
        client.map(
            _pick,
            [file for survey, file in files if not bundle.keys().isdisjoint(survey.queues)],
            queues=list(bundle),
            priority=1,
            pure=False,
        )
        for bundle in bundles
    ]
    return [
        client.submit(
            _estimate,
            _Job(bundle, make_queues, repairs.twins),
            *parts,
            workers=threads[at % len(threads)] if threads else None,
            allow_other_workers=bool(threads),
            pure=False,
        )
        for at, (bundle, parts) in enumerate(zip(bundles, picked, strict=True))
    ]


def _bundles(queues: dict[str, QueueFacts], most: int) -> list[dict[str, QueueFacts]]:
    """The queues in groups of about equal numbers of records."""
    count = max(min(most, len(queues)), 1)
    bundles: list[dict[str, QueueFacts]] = [{} for _ in range(count)]
    sizes = [0] * count
    for queue, facts in sorted(queues.items(), key=lambda item: -item[1].records):
        lightest = sizes.index(min(sizes))
        bundles[lightest][queue] = facts
        sizes[lightest] += facts.records
    return bundles


def _parse(
    path: str, number: int | None, options: ReadOptions, repairs: Repairs, version: str
) -> _Parsed:
    check_version(version)
    if not Path(path).is_file():
        raise InputError(f"a worker cannot see {path}; put the files where all machines have them")
    with warnings_kept() as warnings:
        survey, runs = sort_file(path, options, None, repairs, number)
    return _Parsed(runs, survey, tuple(warnings))


def _survey(file: _Parsed) -> tuple[Survey | None, tuple[str, ...]]:
    return file.survey, file.warnings


def _pick(file: _Parsed, queues: list[str]) -> _Parsed:
    return _Parsed({queue: file.runs[queue] for queue in queues if queue in file.runs})


def _estimate(job: _Job, *parts: _Parsed) -> dict[str, _Done]:
    done = {}
    for queue, facts in job.queues.items():
        queues, finder = job.make_queues(), Duplicates(job.twins.get(queue))
        runs = [run for part in parts for run in part.runs.get(queue, ())]
        for trace in finder.through(merged(queue, facts, runs)):
            queues.learn(queue, trace, facts.origin)
        if queues.records + finder.dropped != facts.records:
            raise InputError(f"{facts.name} or another file changed while it was read; use a copy")
        done[queue] = _Done(queues.estimate(queue), finder.found, finder.dropped)
    return done
