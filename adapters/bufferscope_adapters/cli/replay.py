"""`bufferscope replay`"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

import typer

from bufferscope.core.errors import InputError
from bufferscope_adapters.cli.backtest import Backtesting, run_backtest
from bufferscope_adapters.cli.compiling import announce_compiling
from bufferscope_adapters.cli.options import values
from bufferscope_adapters.cli.options.option import Options, option
from bufferscope_adapters.cli.options.printing import Printing, print_snapshot
from bufferscope_adapters.cli.options.questions import SETTINGS_GROUPS, Intake, settings_by_queue
from bufferscope_adapters.cli.options.reading import READING_GROUPS, read_options
from bufferscope_adapters.cli.progress import progress_bar

_MAX_WORKERS = 256


@dataclass(frozen=True)
class Cluster:
    scheduler: str | None = option(
        "Run on this Dask scheduler, whose workers must see the files.", "ADDRESS"
    )
    workers: int | None = option("Run on this many local Dask workers.", "N", values.at_least_one)

    def __post_init__(self) -> None:
        if self.scheduler and self.workers:
            raise InputError("--workers starts a cluster and --scheduler joins one: give only one")
        if (self.workers or 0) > _MAX_WORKERS:
            raise InputError(f"--workers may be at most {_MAX_WORKERS}; for more, use --scheduler")


GROUPS = (*SETTINGS_GROUPS, *READING_GROUPS, Intake, Printing, Cluster, Backtesting)


def run(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Files or globs that make one trace; - is standard input."
        ),
    ],
    options: Options,
) -> None:
    """Read a trace and print what every capacity would have done."""
    cluster = options.get(Cluster)
    if options.get(Backtesting).backtest:
        if cluster.scheduler or cluster.workers:
            raise InputError("--backtest runs in one process: leave out --scheduler and --workers")
        run_backtest(files, options)
        return
    settings_for, intake = settings_by_queue(options), options.get(Intake)
    printing, reading = options.get(Printing), read_options(options)
    from bufferscope_adapters.pipeline.file_replay import replay_files
    from bufferscope_adapters.pipeline.queues import Queues
    from bufferscope_adapters.sources.files import expand
    from bufferscope_adapters.systems.settings import proxy_setting

    announce_compiling()
    paths, make_queues = expand(files), partial(Queues, settings_for, proxy_setting, **vars(intake))
    with progress_bar(paths) as progress:
        if cluster.scheduler or cluster.workers:
            from bufferscope_adapters.cluster.replay import connect, replay_on

            with connect(cluster.scheduler, cluster.workers) as client:
                snapshot = replay_on(client, paths, reading, make_queues, progress)
        else:
            snapshot = replay_files(paths, reading, make_queues, progress).snapshot()
    print_snapshot(snapshot, printing)
