import csv
import io

import pandas as pd

from bufferscope_adapters.outputs.csv import render_csv
from bufferscope_adapters.outputs.snapshot import Snapshot
from tests.adapters.outputs.examples import HOSTILE_NAMES, halving, snapshot_of, unknown


def rows(snapshot):
    return list(csv.DictReader(io.StringIO(render_csv(snapshot).encode().decode())))


def test_it_reads_back_as_the_frame():
    estimate = halving(extrapolate=True)
    text = io.StringIO(render_csv(snapshot_of(estimate)))
    frame = pd.read_csv(text)
    assert list(frame) == ["queue", "policy", *estimate.curve]
    pd.testing.assert_frame_equal(
        frame.iloc[:, 2:], estimate.to_frame(), check_dtype=False, rtol=1e-12, atol=0
    )


def test_queues_of_different_policies_share_one_header_and_unknown_cells_are_empty():
    count, wait = rows(Snapshot({"a": unknown([2]), "b": unknown([0.3], "wait")}))
    assert (count["capacity"], count["waiting_places"], count["work_loss"]) == ("2", "1", "")
    assert (wait["capacity"], wait["waiting_places"], wait["loss"]) == ("0.3", "", "")


def test_a_name_is_one_cell_and_never_a_formula():
    names = [*HOSTILE_NAMES, "+1", "-1", " @x", "\t=1", "'+1"]
    cells = [row["queue"] for row in rows(snapshot_of(unknown([1]), names))]
    assert len(set(cells)) == len(names)
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    assert {"a;@b,c", 'quote" back\\slash\nnew line', "队列 café"} <= set(cells)


def test_no_queues():
    assert render_csv(Snapshot()).startswith("queue,policy,capacity,method,")
