"""Every output shows what a behaviour adds."""

import io
import json

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

from bufferscope_adapters.cli import make_app
from tests.monitor.scenarios import SCENARIOS


@pytest.mark.parametrize(
    ("name", "options", "said", "column"),
    [
        ("timeout", "", "a timeout of 400 ms", "timed_out"),
        ("retries by request", "", "up to 2 more times", "request_loss"),
        ("blocking", "--when-full block --capacity 20", "blocks the producer", "blocked"),
        ("keys", "", "a queue for each key", "keys_refused"),
        ("changing servers", "", "an autoscaler might have acted otherwise", "refused"),
        ("priorities", "", "gold, silver, bronze", "refused"),
    ],
)
def test_the_outputs_agree(tmp_path, name, options, said, column):
    pd.DataFrame(SCENARIOS[name].log(6000, 0)).to_csv(tmp_path / "log.csv", index=False)

    def printed(output):
        words = f"replay {tmp_path / 'log.csv'} {options} --max-loss 5% --output {output}"
        return CliRunner().invoke(make_app(), words, catch_exceptions=False).stdout

    assert said in " ".join(printed(f"table --report {tmp_path / 'report.html'}").split())
    assert said in (tmp_path / "report.html").read_text()
    (queue,) = json.loads(printed("json"))["queues"]
    (row,) = (row for row in queue["curve"] if row["waiting_places"] == 4)
    table = pd.read_csv(io.StringIO(printed("csv"))).set_index("capacity")
    assert table[column][row["capacity"]] == pytest.approx(row[column])
    samples = {
        (sample.name, sample.labels.get("class")): sample.value
        for family in text_string_to_metric_families(printed("prometheus"))
        for sample in family.samples
        if sample.labels.get("capacity") == str(row["capacity"])
    }
    assert samples[f"bufferscope_estimated_{column}_ratio", None] == row[column]
    assert set(row.get("classes", ())) == set(queue["behaviour"]["classes"])
    for kind, figures in row.get("classes", {}).items():
        assert samples["bufferscope_estimated_class_loss_ratio", kind] == figures["loss"]
