"""The command line. Modules here import numpy and the like only inside functions."""

import atexit
import errno
import gc
import logging
import os
import sys
from collections.abc import Collection
from importlib import import_module
from typing import Annotated

import typer

from bufferscope import InputError, __version__
from bufferscope_adapters.cli.options.option import as_command

#: Each is a module here with `run(..., options)` and the `GROUPS` of options that it takes.
COMMANDS = ("demo", "replay", "watch", "solve", "simulate")


def make_app(words: Collection[str] = COMMANDS) -> typer.Typer:
    """Only a command that is among the `words` gets its options, which take time to make."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_bufferscope)
    modules = {name: import_module(f"{__name__}.{name}") for name in COMMANDS}
    known = [group for module in modules.values() for group in module.GROUPS]
    for name, module in modules.items():
        app.command(name)(as_command(module.run, module.GROUPS if name in words else (), known))
    return app


def main() -> None:
    _start_quickly()
    handler, log = logging.StreamHandler(), logging.getLogger("bufferscope")
    handler.setFormatter(logging.Formatter("bufferscope: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        make_app(sys.argv[1:])(prog_name="bufferscope")
    except InputError as error:
        print(f"bufferscope: error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
            raise
        print(f"bufferscope: error: cannot write the output ({error.strerror})", file=sys.stderr)
        # What is left in the buffer would fail again as Python exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(2)


def _start_quickly() -> None:
    # Importing numba makes many objects and no garbage, and at exit none needs looking for.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # No matrix here is large enough for OpenBLAS's threads, which spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bufferscope {__version__}")
        raise typer.Exit


def _bufferscope(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Watch one queue and see what every other buffer capacity would have done."""
