import errno
import subprocess
import sys

import pytest
from numba.core import caching

from bufferscope.numerics.compiled import _ingredients, compiled
from bufferscope.replay.counts import run_counts
from bufferscope.replay.vector_registers import Vector


def test_a_full_disk_does_not_stop_a_loop_from_running(monkeypatch):
    tried = []

    def no_room(*_):
        tried.append(True)
        raise OSError(errno.ENOSPC, "No space left on device")

    def double(number):
        return 2 * number

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", no_room)
    assert compiled(double)(21) == 42
    assert tried


CALLEE = """
from bufferscope.numerics.compiled import compiled
STEP = {step}
@compiled
def inner(x):
    return x {sign} STEP
"""
CALLER = """
from bufferscope.numerics.compiled import compiled
from callee import inner
@compiled
def outer(x):
    return inner(x)
print(outer(10), len(outer.stats.cache_hits))
"""


def run_caller(folder, step=1, sign="+"):
    """The loop's result, and whether it came from the cache."""
    if not (folder / "caller.py").exists():
        (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(step=step, sign=sign))
    command = [sys.executable, "-B", "caller.py"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return tuple(map(int, done.stdout.split()))


def test_an_edit_in_a_called_loop_or_its_constant_is_noticed(tmp_path):
    assert run_caller(tmp_path) == (11, 0)
    assert run_caller(tmp_path) == (11, 1)
    assert run_caller(tmp_path, sign="-") == (9, 0)
    assert run_caller(tmp_path, step=3) == (13, 0)


def test_the_code_that_writes_a_loop_for_llvm_counts_as_part_of_it(monkeypatch):
    def key():
        return repr(list(_ingredients(run_counts.__code__, run_counts.py_func.__globals__, set())))

    before = key()
    assert " at 0x" not in before
    monkeypatch.setattr(Vector, "at_most", Vector.at_least)
    assert key() != before


def flipped(data):
    return data[: len(data) // 4] + bytes(64) + data[len(data) // 4 + 64 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda _: b""), ("nbc", lambda data: data[:100]), ("nbc", flipped)],
)
def test_a_damaged_cache_costs_one_compilation(tmp_path, suffix, damage):
    run_caller(tmp_path)
    for path in tmp_path.glob(f"__pycache__/*.{suffix}"):
        path.write_bytes(damage(path.read_bytes()))
    assert run_caller(tmp_path) == (11, 0)
    assert run_caller(tmp_path) == (11, 1)
