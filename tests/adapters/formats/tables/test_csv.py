import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bufferscope import InputError
from bufferscope_adapters.formats.messages import warn_once
from tests.adapters.formats.reading import read

CLEAN = "arrival,service\n0.5,0.25\n1.5,2\n1234.5,0.125\n"
JOBS = {"arrival": [0.5, 1.5, 1234.5], "service": [0.25, 2.0, 0.125]}
ROWS = CLEAN.partition("\n")[2]
BY_POSITION = {"arrival": "1", "service": "2"}

SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "returns alone": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN.strip(),
    "decimal commas": "arrival;service\n0,5;0,25\n1,5;2\n1.234,5;0,125\n",
    "quoted decimal commas": 'arrival,service\n"0,5","0,25"\n"1,5",2\n"1 234,5","0,125"\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "aligned": "  Arrival time   Service time\n   0.5    0.25\n   1.5    2\n1234.5    0.125\n",
    "spaces": CLEAN.replace(",", " "),
    "padded": CLEAN.replace(",", " , "),
    "markdown": "| arrival | service |\n|---|---|\n"
    "| 0.5 | 0.25 |\n| 1.5 | 2 |\n| 1234.5 | 0.125 |\n",
    "titles": "Arrival report for 2024\n# by the night shift\n\nsep=,\n,\n" + CLEAN,
    "many comments": "# licence\n" * 300 + CLEAN,
    "header as a comment": "# " + CLEAN.replace(",", " "),
    "empty rows": CLEAN.replace("2\n", "2\n\n,\n   \n# 3,4\n#5,6\n// note\n"),
    "letter case": "ARRIVAL,Service\n" + ROWS,
    "last delimiter": CLEAN.replace("\n", ",\n"),
    "joined files": CLEAN.replace("1.5,", "\ufeffarrival,service\n1.5,"),
    "unit in the header": "arrival_s,Service time (ms)\n0.5,250\n1.5,2000\n1234.5,125\n",
    "row of units": "arrival,service\ns,ms\n0.5,250\n1.5,2000\n1234.5,125\n",
    "units in cells": "arrival,service\n0.5s,250 ms\n1.5s,2 s\n0:20:34.5,125000µs\n",
    "other columns": "id,service,note,arrival\n"
    '#1,.25,"a,\nb",.5\n#2,2.,5" disk,1.5\n#3,125e-3,,1234.5\n',
    "leading NULs": "\0" * 5000 + CLEAN,
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_result(name):
    result = read(SAVED[name])
    assert (result.only, result.skipped) == (JOBS, {})


@pytest.mark.parametrize("delimiter", [",", "\t", ";", " ", "     "])
@pytest.mark.parametrize("title", ["", "t,s\n", "Jobs at the night desk\n\n"])
def test_columns_by_position(delimiter, title):
    text = (title + ROWS).replace(",", delimiter)
    result = read(text, columns=BY_POSITION)
    assert (result.only, result.skipped) == (JOBS, {})


def test_a_bad_first_row_is_not_taken_for_a_title():
    assert read("n/a,1\n" + ROWS, columns=BY_POSITION).skipped == {"missing_value": 1}


def test_a_space_does_not_part_a_date_from_its_time():
    result = read("2024-01-31 12:00:02.5 3\n2024-01-31 9:00:03 4\n", columns=BY_POSITION)
    assert result.only == {
        "arrival": ["2024-01-31T12:00:02.5", "2024-01-31T09:00:03"],
        "service": [3, 4],
    }


def test_names_units_queues_and_outcomes():
    result = read(
        "T,Tokens,Pool,Result,size\n1000,5,a,OK,x\n2000,,b,Timed out,x\n3000,7,,503,x\n",
        columns={"arrival": "t", "size": "Tokens", "queue": "Pool", "outcome": "4"},
        units={"arrival": "ms"},
    )
    assert result.queues == {
        "a": {"arrival": [1], "size": [5], "outcome": [0]},
        "b": {"arrival": [2], "size": [None], "outcome": [2]},
        "default": {"arrival": [3], "size": [7], "outcome": [1]},
    }


def test_an_end_has_the_unit_of_its_arrival_if_it_is_on_that_scale():
    for end in ("5250", "5.25"):
        assert read(f"arrival,end\n5000,{end}\n", units={"arrival": "ms"}).only["end"] == [5.25]


def test_nanoseconds_since_1970_are_kept():
    result = read("arrival,service\n1700000000000000001,1\n", units={"arrival": "ns"})
    assert result.only["arrival"] == ["2023-11-14T22:13:20.000000001"]


def test_slots_and_depths_are_told_by_their_columns():
    assert read("arrivals,departure\n2,1\n").only == {"departure": [1], "arrivals": [2]}
    assert read("Time,Depth,offered\n5,3,70\n").only == {"time": [5], "depth": [3], "offered": [70]}


@pytest.mark.parametrize(
    ("line", "reason", "cause"),
    [
        ("abc,1", "unreadable_value", "arrival is 'abc', which is not a number"),
        ("#DIV/0!,1", "unreadable_value", "arrival is '#DIV/0!'"),
        ("#N/A,1", "missing_value", "missing arrival"),
        ("2,", "missing_value", "missing service"),
        ("2,-1", "impossible_value", "negative service"),
        ("inf,1", "impossible_value", "arrival out of range"),
        ('2,"1,5"', "unreadable_value", "decimal mark is in doubt"),
        ("2", "malformed_line", "only 1 of 2 fields"),
        ("2,1,5", "malformed_line", "3 fields, not 2"),
        ('2,"1', "malformed_line", "quote that is not closed"),
        ("2," + "1" * (1 << 20), "line_too_long", "1 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_row_is_skipped_alone_and_named(line, reason, cause):
    result = read(CLEAN.replace("1.5,", f"{line}\n1.5,"))
    assert (result.only, result.skipped) == (JOBS, {reason: 1})
    assert result.examples[0].startswith("log, line 3: ")
    assert cause in result.examples[0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("TIMESTAMP,Tokens\n1,2\n", {}, "no arrival column.*'Tokens'.*--column arrival=TIMESTAMP"),
        (CLEAN, {"columns": {"service": "took"}}, "no column 'took'.*'arrival', 'service'"),
        (CLEAN, {"columns": {"service": "7"}}, "no column '7'"),
        (CLEAN, {"columns": {"speed": "2"}}, "'speed' is no field"),
        (CLEAN, {"columns": {"depth": "2"}}, "trace of jobs, which has no depth"),
        ("arrival,service,Service\n1,2,3\n", {}, "columns 2 and 3 could both be service"),
        (ROWS, {}, "no header.*--column arrival=1"),
        ("arrival,service\n01/02/2024 10:00,1\n", {}, "ambiguous.*--date-order dmy or mdy"),
        ("arrival;service\n1;1,250\n", {}, "ambiguous.*--decimal"),
        ("arrival;service\n1;1.250\n", {}, "ambiguous.*--decimal"),
        ("arrival,service\n1700000000000,1\n", {}, "--unit arrival=ms"),
        ("arrival,service\n45321.5,1\n45321.50001,1\n", {}, "spreadsheet's count of days"),
        ("arrival,service\n23:59:58,1\n", {}, "time with no date"),
        ("Dear reader,\nthis is prose.\n", {}, "line 1.*no known format"),
        (b"PK\x03\x04\x14\0", {}, "workbook"),
    ],
)
def test_what_cannot_be_read_names_its_cure(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_the_order_of_a_date_is_shown_by_any_row_or_given():
    text = "arrival,service\n01/02/2024 10:00,1\n"
    assert read(text + "13/02/2024 10:00,1\n").only["arrival"][0] == "2024-02-01T10:00:00"
    assert read(text + "01/13/2024 10:00,1\n").only["arrival"][0] == "2024-01-02T10:00:00"
    assert read(text, date_order="mdy").only["arrival"] == ["2024-01-02T10:00:00"]


def test_a_zone_carries_times_through_the_repeated_hour():
    times = ["01:59", "02:00", "02:30", "02:59", "02:00", "02:30", "02:59", "03:00"]
    text = "arrival,service\n" + "".join(f"2024-10-27 {time}:00,1\n" for time in times)
    arrivals = read(text, time_zone="Europe/Paris").only["arrival"]
    expected = ["23:59", "00:00", "00:30", "00:59", "01:00", "01:30", "01:59", "02:00"]
    assert [arrival[11:16] for arrival in arrivals] == expected


def test_a_legacy_encoding_is_guessed_aloud_or_given(caplog):
    warn_once.cache_clear()
    text = "arrival,service,queue\n1,2,{}\n"
    assert list(read(text.format("café").encode("cp1252")).queues) == ["café"]
    assert "--encoding" in caplog.text
    assert list(read(text.format("表示").encode("cp932"), encoding="cp932").queues) == ["表示"]


def test_queues_past_the_limit_and_overlong_names_are_skipped():
    names = ["a", "x" * 300, "b", "c", "a", "d"]
    result = read("arrival,service,queue\n" + "".join(f"1,1,{n}\n" for n in names), max_queues=2)
    assert {name: len(each["arrival"]) for name, each in result.queues.items()} == {"a": 2, "b": 1}
    assert result.skipped == {"too_many_queues": 2, "unreadable_value": 1}


@given(
    st.lists(
        st.tuples(st.floats(0, 1e4), st.text('ab ,;"\n\t|#é', max_size=6), st.floats(0, 1e9)),
        min_size=1,
        max_size=20,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_pythons_csv_module_writes_is_read_back(rows, delimiter, quoting):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting)
    writer.writerows([("arrival", "note", "service"), *rows])
    result = read(file.getvalue(), decimal=".")
    assert result.only == {"arrival": [r[0] for r in rows], "service": [r[2] for r in rows]}
