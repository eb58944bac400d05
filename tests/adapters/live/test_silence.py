"""Queues that come and go."""

import os
import re
import time

import numpy as np
import pytest

from bufferscope_adapters.live.checkpoint import decode
from bufferscope_adapters.outputs.prometheus import render_metrics
from tests.adapters.live.rig import append, watch

HEADER = "queue,arrival,service\n"
BRIEF = {"window": "60", "forget_after": "40"}


def lines(queues, first, last):
    return "".join(f"{queue},{second},0.5\n" for second in range(first, last) for queue in queues)


def jobs(snapshot):
    return {queue: sum(each.totals.jobs.values()) for queue, each in snapshot.estimates.items()}


@pytest.fixture
def log(tmp_path):
    (tmp_path / "jobs.csv").write_text(HEADER)
    return tmp_path / "jobs.csv"


def test_a_silent_queue_is_dropped_and_counted_and_comes_back_as_new(log, tmp_path):
    control = {"control": f"file:{tmp_path}/{{queue}}.limit", "max_loss": "0.01"}
    with watch(log, **BRIEF, **control) as rig:
        append(log, lines(["kept", "gone"], 0, 50) + lines(["kept"], 50, 149))
        assert jobs(rig.run()) == {"gone": 50, "kept": 149}
        assert "gone" in rig.run().decisions
        append(log, lines(["kept"], 149, 170))
        snapshot = rig.run()
        assert (jobs(snapshot), snapshot.records) == ({"kept": 170}, 220)
        assert b"gone" not in render_metrics(snapshot)
        assert b"bufferscope_forgotten_queues_total 1.0" in render_metrics(snapshot)
        append(log, lines(["kept", "gone"], 170, 180))
        snapshot = rig.run()
        assert (jobs(snapshot), snapshot.records) == ({"gone": 10, "kept": 180}, 240)


def test_by_default_a_queue_is_kept_for_two_hours(log):
    with watch(log) as rig:
        append(log, lines(["gone"], 0, 10) + lines(["kept"], 7100, 7200))
        assert list(rig.run().estimates) == ["gone", "kept"]
        append(log, lines(["kept"], 7200, 7230))
        assert list(rig.run().estimates) == ["kept"]


@pytest.mark.parametrize("flags", [{"window": "all"}, {"forget_after": "never"}])
def test_queues_can_be_kept_for_ever(log, flags):
    append(log, lines(["a"], 0, 20) + lines(["b"], 100_000, 100_100))
    with watch(log, **flags) as rig:
        assert jobs(rig.run()) == {"a": 20, "b": 100}


def test_names_without_end_all_find_a_place_and_leave_nothing_behind(log, tmp_path):
    with watch(log, **BRIEF, max_queues="20", state=tmp_path / "state") as rig:
        for first in range(0, 3000, 100):
            pods = range(first, first + 100)
            append(log, "".join(f"pod-{pod},{pod * 100},0.5\n" for pod in pods))
            rig.watcher.read()
        snapshot = rig.run()
        rig.saver.save()
    assert (snapshot.records, snapshot.skipped) == (3000, {})
    assert snapshot.forgotten + len(snapshot.estimates) == 3000
    saved = repr(decode((tmp_path / "state" / "checkpoint").read_bytes()))
    assert min(map(int, re.findall(r"'pod-(\d+)'", saved))) > 2800


def plain_lives(rows, patience):
    """The jobs of each queue that is left, and how many were forgotten."""
    clock, heard, counts, forgotten = -np.inf, {}, {}, 0
    for row, (queue, at) in enumerate(rows):
        if row >= 15:
            clock = max(clock, min(each for _, each in rows[row - 15 : row + 1]))
        for old in [old for old in heard if clock - heard[old] > patience]:
            del heard[old], counts[old]
            forgotten += 1
        heard[queue], counts[queue] = max(at, clock), counts.get(queue, 0) + 1
    return counts, forgotten


@pytest.mark.parametrize("pieces", [1, 7, 40])
def test_the_same_queues_go_however_the_log_is_cut_and_restarted(log, tmp_path, pieces):
    random = np.random.default_rng(1)
    times = random.exponential(1, 2000).cumsum().round(3).tolist()
    rows = [
        (f"q{number}", at) for number, at in zip(random.geometric(0.4, 2000), times, strict=True)
    ]
    for piece in np.array_split(np.arange(len(rows)), pieces):
        append(log, "".join(f"{rows[row][0]},{rows[row][1]},0.5\n" for row in piece))
        with watch(log, **BRIEF, state=tmp_path / "state") as rig:
            rig.watcher.read()
            snapshot = rig.run() if piece[-1] == len(rows) - 1 else rig.saver.save()
    counts, forgotten = plain_lives(rows, 100)
    assert (jobs(snapshot), snapshot.forgotten, snapshot.records) == (counts, forgotten, 2000)
    assert forgotten > 10


def test_wild_times_and_a_lone_queue_forget_nothing(log, tmp_path):
    wild = lines(["a", "new"], 9_000_000, 9_000_005)
    append(log, lines("ab", 0, 100) + wild + lines("ab", 100, 200))
    (alone := tmp_path / "alone.csv").write_text(HEADER + lines("c", 0, 99) + lines("c", 999, 1099))
    with watch(log, alone, **BRIEF) as rig:
        assert jobs(rig.run()) == {"a": 200, "b": 200, "c": 199, "new": 5}


def test_a_queue_whose_clock_is_behind_the_others_is_kept(log):
    append(log, "".join(f"ahead,{at + 86400},0.5\nbehind,{at},0.5\n" for at in range(500)))
    with watch(log, **BRIEF) as rig:
        assert jobs(rig.run()) == {"ahead": 500, "behind": 500}


def test_a_step_of_a_live_clock_is_no_silence(log, monkeypatch):
    with watch(log, **BRIEF) as rig:
        monkeypatch.setattr(rig.clock, "now", lambda: began + rig.clock.passed)
        began = time.time()
        for second in range(60):
            at = second + 86400 * (second >= 50)
            append(log, lines(["busy"] * 10 + ["quiet"] * (second < 45), at, at + 1))
            os.utime(log, (rig.clock.now(),) * 2)
            snapshot = rig.run(1)
    assert jobs(snapshot) == {"busy": 600, "quiet": 45}


def test_a_file_that_has_stopped_goes_by_the_machine_but_only_while_another_goes_on(log, tmp_path):
    append(log, lines(["live"], 0, 20))
    (other := tmp_path / "other.csv").write_text(HEADER + lines(["stopped"], 0, 20))
    with watch(log, other, **BRIEF) as rig:
        rig.run(90)
        append(log, lines(["live"], 20, 21))
        assert jobs(rig.run(20)) == {"live": 21, "stopped": 20}
        append(log, lines(["live"], 21, 22))
        assert jobs(rig.run(500)) == {"live": 22}
        assert rig.run().forgotten == 1
