"""Ordinary files that are easy to misread, each against the right answer in `cases.toml`."""

import json
import os
import re
import tomllib
from pathlib import Path

import pytest

from tests.programs import in_process

_LIST = Path(os.environ.get("BUFFERSCOPE_SHARED", ""), "cases", "cases.toml")
CASES = tomllib.loads(_LIST.read_text())["case"] if _LIST.exists() else [{"file": "none"}]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_the_right_answer(shared, case):
    arguments = ["replay", shared / "cases" / case["file"], *case.get("options", ())]
    done = in_process(*arguments, "--output", "json")
    assert re.search(case.get("says", ""), done.stdout + done.stderr)
    for name in case.keys() & {"jobs", "lost", "capacity", "mean_wait"}:
        (queue,) = json.loads(done.stdout)["queues"]
        tolerance = 0.01 * case[name] * (name == "mean_wait")
        assert queue["observed"][name] == pytest.approx(case[name], abs=tolerance), name
