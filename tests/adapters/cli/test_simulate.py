import json
import subprocess

import pandas as pd
import pytest
from typer.testing import CliRunner

from bufferscope import InputError
from bufferscope_adapters.cli import make_app
from tests.programs import BUFFERSCOPE


def run(*words):
    result = CliRunner().invoke(make_app(), " ".join(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def replayed(path, options=""):
    return json.loads(run("replay", path, "--output json", options))["queues"]


def test_no_options_give_mm1_at_load_four_fifths(tmp_path):
    (path := tmp_path / "trace.csv").write_text(run("simulate"))
    table = pd.read_csv(path)
    assert (list(table), len(table)) == (["arrival", "service"], 100_000)
    assert table["service"].sum() / table["arrival"].max() == pytest.approx(0.8, rel=0.02)


def test_the_seed_decides_the_trace():
    first, again, other, large = (run("simulate --jobs 50 --seed", s) for s in (1, 1, 2, 2**32 + 1))
    assert first == again
    assert len({first, other, large}) == 3


@pytest.mark.parametrize("name", ["t.jsonl", "t.parquet", "t.csv.gz", "T.JSONL.ZST"])
def test_every_format_gives_the_same_estimates(tmp_path, name):
    for file in ("t.csv", name):
        run("simulate --jobs 2000 --capacity 4 --queue-count 2 --to", tmp_path / file)
    queues = replayed(tmp_path / name, "--capacities 2")
    assert [(q["queue"], q["observed"]["capacity"]) for q in queues] == [("q1", 4), ("q2", 4)]
    assert queues == replayed(tmp_path / "t.csv", "--capacities 2")


def test_json_lines_are_json():
    rows = [
        json.loads(line) for line in run("simulate --jobs 99 --capacity 1 --format jsonl").split()
    ]
    assert {(row["outcome"], row["end"] is None) for row in rows} == {
        ("served", False),
        ("dropped", True),
    }


@pytest.mark.parametrize(
    ("options", "header"),
    [
        ("--rate 50", "arrival,size"),
        ("--kind log", "arrival,service,start,end,outcome"),
        ("--server-speed 2", "arrival,size,start,end,outcome"),
        ("--arrival-rate linear:1,-0.1", "arrival,service,start,end,outcome"),
        ("--vacation det:1s", "arrival,service,start,end,outcome"),
        ("--kind slots --controlled 0.1", "depth,departure,arrivals,controlled"),
        ("--kind depths --capacity 4", "time,depth,offered,dropped"),
    ],
)
def test_each_kind_of_trace_can_be_replayed(tmp_path, options, header):
    run("simulate --jobs 2000 --to", path := tmp_path / "t.csv", options)
    assert path.read_text().split("\n")[0] == header
    # Only the relation for a limit on the workload allows for arrivals that react to the queue.
    asked = " --rate 50" * ("--rate" in options) + " --policy wait" * ("linear" in options)
    (queue,) = replayed(path, "--capacities 2" + asked)
    assert 0 < queue["curve"][0]["loss"] < 1


def test_one_file_of_options_serves_simulate_and_replay(tmp_path):
    (config := tmp_path / "options.toml").write_text(
        'servers = 2\npolicy = "count"\nobserved-policy = "wait"\ncapacity = "50ms"\n'
        'service = "exp:20ms"\njobs = 3000\ncapacities = [3]\n'
    )
    run("simulate --config", config, "--to", path := tmp_path / "t.csv")
    (queue,) = replayed(path, f"--config {config}")
    assert queue["observed"]["lost"] == path.read_text().count("timed_out") > 0
    assert queue["audit"]["replay_fits"] is True


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--jobs 0", "1 or more"),
        ("--servers 0", "servers must be"),
        ("--capacity 2.5", "whole number"),
        ("--arrival-rate 0", "arrival rate"),
        ("--server-speed linear:0,1", "speed"),
        ("--burstiness 0.5", "burstiness"),
        ("--servers 2 --vacation exp:1", "one server"),
        ("--servers 2 --policy fit", "one server"),
        ("--vacation exp:1ns", "vacation"),
        ("--controlled 0.5", "--kind slots"),
        ("--kind slots --service exp:2", "no meaning for slots"),
        ("--kind slots --departure-chance 2", "chance of a departure"),
        ("--kind slots --controlled 2", "chance of a controlled"),
        ("--kind depths --sample-interval 0", "sample interval"),
        ("--queue-count 5000", "at most 1,000"),
        ("--arrival-rate step:1,0,0", "falls to 0"),
    ],
)
def test_a_mistake_is_named_and_costs_no_file(tmp_path, options, message):
    (path := tmp_path / "t.csv").write_text("kept")
    with pytest.raises(InputError, match=message):
        run("simulate --to", path, options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["kept"]


@pytest.mark.parametrize("name", ["missing/t.csv", ".", "t.parquet.gz"])
def test_a_place_that_cannot_be_written(tmp_path, name):
    with pytest.raises(InputError, match="--to"):
        run("simulate --jobs 5 --to", tmp_path / name)


def test_an_endless_trace_stops_quietly_when_its_reader_does():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([BUFFERSCOPE, "simulate", "--jobs", "1e12"], **pipes) as process:
        assert process.stdout.readline() == b"arrival,service\n"
        process.stdout.close()
        assert process.stderr.read() == b""
