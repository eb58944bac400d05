"""Finding the programs that end-to-end tests run."""

import functools
import logging
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

BUFFERSCOPE = str(Path(sys.executable).with_name("bufferscope"))


def program(name):
    """The path of an installed program. Without it a test is skipped, except in CI."""
    others = os.pathsep.join(["/usr/sbin", str(Path(sys.executable).parent)])
    path = shutil.which(name) or shutil.which(name, path=others)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def bufferscope(*arguments, status=0, **options):
    """Runs the real command, which must exit with `status` and without a traceback."""
    command = [BUFFERSCOPE, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


@functools.cache
def _app():
    from bufferscope_adapters.cli import make_app

    return make_app()


def in_process(*arguments):
    """Runs a command in this process, which saves its start. Gives what `subprocess.run` would."""
    from typer.testing import CliRunner

    from bufferscope import InputError
    from bufferscope_adapters.formats.messages import warn_once

    said, log = [], logging.getLogger("bufferscope")
    handler = logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    warn_once.cache_clear()
    log.addHandler(handler)
    try:
        done = CliRunner().invoke(_app(), list(map(str, arguments)), catch_exceptions=False)
        status, output = done.exit_code, done.stdout
        said.append(done.stderr)
    except InputError as error:
        status, output = 2, ""
        said.append(f"error: {error}")
    finally:
        log.removeHandler(handler)
    return subprocess.CompletedProcess(arguments, status, output, "\n".join(filter(None, said)))
