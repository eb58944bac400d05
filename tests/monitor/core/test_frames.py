import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bufferscope import InputError, Observer
from bufferscope.core.frames import as_trace
from bufferscope.core.identities import identities_of, paired
from bufferscope.core.trace import joined


def listed(frame):
    return {name: values.tolist() for name, values in as_trace(frame).columns.items()}


def test_headings_units_and_outcomes_are_spelled_as_in_files():
    frame = {
        "Arrival time (ms)": [1000, 2000, 3000],
        "START": [1500, 2000, 3000],
        "service_us": ["250000", "-", "N/A"],
        "Outcome": ["OK", "Timed out", 503],
    }
    result = listed(pd.DataFrame(frame))
    assert (result["arrival"], result["start"]) == ([1, 2, 3], [1.5, 2, 3])
    assert (result["service"][0], result["outcome"]) == (0.25, [0, 2, 1])


def test_milliseconds_since_1970_are_not_taken_for_seconds():
    times = [1773144000015, 1773144000091]
    with pytest.raises(InputError, match=r"looks like ms since 1970.*arrival_ms"):
        Observer().learn_many({"arrival": times, "service": [1, 1]})
    with pytest.raises(InputError, match="looks like ms"):
        Observer().learn_one(times[0], 1)
    assert listed({"arrival_ms": times, "service": [1, 1]})["arrival"][0] == 1773144000.015


def test_a_duration_gives_the_end_or_the_arrival_only_where_one_is_needed():
    assert listed({"arrival": [1], "duration": [2]}) == {"arrival": [1], "end": [3]}
    assert listed({"end": [3], "duration_ms": [2000]}) == {"arrival": [1], "end": [3]}
    assert "end" not in listed({"arrival": [1], "service": [1], "duration": ["long"]})
    end = np.array(["2026-01-01T00:00:03"], "datetime64[ns]")
    arrival = as_trace({"end": end, "duration": [0.25]}).columns["arrival"]
    assert arrival == np.datetime64("2026-01-01T00:00:02.750")


def test_junk_in_a_tolerated_column_is_blank():
    trace = as_trace(
        {
            "arrival": [1, 2, 3],
            "service": [1, 1, 1],
            "client": [7, None, "7"],
            "attempt": ["2", "again", -1],
            "class": [2.0, np.nan, "é" * 40],
            "batch": [[1], [2, 3], []],
        }
    )
    assert not list(trace.faults())
    columns = trace.columns
    assert columns["client"][0] == columns["client"][2] == identities_of(["7"])[0]
    assert np.isnan([columns["client"][1], *columns["attempt"][1:]]).all()
    assert columns["class"].tolist() == [b"2", b"", ("é" * 16).encode()]
    plain = as_trace({"arrival": [4], "service": [1]})
    assert joined([trace, plain]).columns["class"][3] == b""


def test_identities_tell_texts_apart_and_never_change():
    texts = [f"{prefix}{number}" for prefix in ("", "a" * 13) for number in range(100_000)]
    values = identities_of(texts)
    assert len(np.unique(values)) == len(texts)
    assert len(np.unique(paired(values[:400].repeat(400), np.tile(values[:400], 400)))) == 400**2
    # Checkpoints hold them.
    assert identities_of(["192.0.2.7"])[0] == 3423100423878996


@given(st.lists(st.text(max_size=26), max_size=6))
def test_an_identity_does_not_depend_on_the_texts_round_it(texts):
    alone = [identities_of([text])[0] for text in texts]
    np.testing.assert_array_equal(identities_of(texts), alone)


def test_waiting_stands_in_for_depth():
    trace = as_trace({"time": [1, 2], "waiting": [3, None], "busy": [1, "?"], "wait_sum": [0, 1]})
    assert (trace.kind, list(trace.columns)) == ("depths", ["time", "waiting", "busy", "wait_sum"])
    assert [reason for reason, _ in trace.faults()] == ["missing waiting"]


@pytest.mark.parametrize(
    "time", ["2024/01/31 12:00:02.5", "31 Jan 2024 12:00:02.5", "31/Jan/2024:13:00:02.5 +0100"]
)
def test_times_are_spelled_as_in_files(time):
    trace = as_trace({"arrival": [time] * 3, "service": ["250ms", "0:01:02.5", "2"]})
    assert (trace.columns["arrival"] == np.datetime64("2024-01-31T12:00:02.5")).all()
    assert trace.columns["service"].tolist() == [0.25, 62.5, 2]


def test_a_date_that_can_be_read_in_two_ways_is_refused():
    with pytest.raises(InputError, match="ISO 8601"):
        as_trace({"arrival": ["01/02/2024 12:00:00"], "service": [1]})


@pytest.mark.parametrize(("service", "doubted"), [(0.0007, True), (0.7, False), (700, True)])
def test_a_load_that_points_at_the_units_is_named(service, doubted):
    observer = Observer(capacities=[5], method="replay")
    observer.learn_many({"arrival": np.arange(100), "service": np.full(100, service)})
    assert ("--unit" in observer.estimate().audit.reasons[0]) == doubted
