"""The compiled readers of numbers and times, against Python's own."""

import datetime as dt
import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bufferscope_adapters.formats.text.cells import Cells
from bufferscope_adapters.formats.values.numbers import read_number, read_numbers
from bufferscope_adapters.formats.values.stamps import NAT, read_epochs, read_stamp, read_stamps


def cells(texts):
    return Cells.of([text.encode() for text in texts])


def test_every_float_comes_back_to_the_last_bit():
    random = np.random.default_rng(0)
    values = np.concatenate([random.random(50_000) * 10.0**power for power in (-12, -3, 0, 5, 9)])
    values = np.append(values, [0.0, -1.5, 5e-324, 1.7e308, 2.0**53 + 2, 1e22, 1e23])
    read, _ = read_numbers(cells([repr(value) for value in values.tolist()]), ".", None)
    assert (read == values).all()


def test_whole_numbers_of_every_length_are_read():
    random = np.random.default_rng(2)
    texts = [f"{random.integers(10**size):0{size}}" for size in range(1, 13) for _ in range(200)]
    assert read_numbers(cells(texts), ".", None)[0].tolist() == list(map(int, texts))


@pytest.mark.parametrize(("unit", "power"), [("ms", -3), ("us", -6), ("ns", -9)])
def test_a_unit_moves_the_decimal_point_exactly(unit, power):
    texts = [f"{value:.4f}" for value in np.random.default_rng(1).random(2000) * 1e7]
    read, _ = read_numbers(cells(texts), ".", unit)
    assert read.tolist() == [float(Decimal(text).scaleb(power)) for text in texts]


@given(st.lists(st.text("0123456789.,-+eE ", max_size=8), max_size=60), st.sampled_from(".,"))
def test_the_fast_and_the_slow_readers_agree(texts, mark):
    values, unreadable = read_numbers(cells(texts), mark, "s")
    for row, text in enumerate(texts):
        expected = read_number(text, mark, "s")
        assert (expected is None) == (unreadable is not None and unreadable[row]), text
        np.testing.assert_equal(values[row], math.nan if expected is None else expected)


@pytest.mark.parametrize(
    "text", ["1.2.3", "1e", "e5", ".", "1,23,4", "0x10", "1_000", "12 kg", "5-", "1/2", "1?", "1é"]
)
def test_what_is_no_number_is_not_read_as_one(text):
    assert read_numbers(cells([text]), ".", "s")[1].all()


@given(
    st.datetimes(dt.datetime(1901, 1, 1), dt.datetime(2189, 1, 1)),
    st.none() | st.integers(-14 * 60, 14 * 60),
    st.sampled_from("T "),
)
def test_iso_timestamps_are_those_of_datetime(moment, east, separator):
    zone = None if east is None else dt.timezone(dt.timedelta(minutes=east))
    text = moment.replace(tzinfo=zone).isoformat(separator)
    since = moment.replace(tzinfo=zone or dt.UTC) - dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
    expected = since // dt.timedelta(microseconds=1) * 1000
    times, zoneless, unreadable = read_stamps(cells([text]), None)
    assert (times[0], zoneless[0], unreadable) == (expected, east is None, None)
    assert read_stamp(text, None) == (expected, east is not None)


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-31T13:00:02,5+01",
        "2024/01/31 12:00:02.500",
        "31/01/2024 12:00:02.5",
        "1/31/2024 12:00:02.5 PM",
        "31.01.2024 12:00:02,5",
        "31 Jan 2024 07:00:02.5 EST",
        "Jan 31, 2024 @ 12:00:02.500",
        "Wed, 31 Jan 2024 17:30:02.5 +0530",
        "Wed Jan 31 12:00:02.5 UTC 2024",
        "[31/Jan/2024:12:00:02.500 +0000]",
        "20240131T120002.5Z",
        "20240131120002.5",
        "2024-01-31 13:00:02.5 +0100 CET",
        "２０２４-０１-３１ １２:００:０２.５",
    ],
)
def test_the_usual_spellings_of_a_date(text):
    order = "mdy" if text.startswith("1/") else "dmy"
    assert read_stamps(cells([text]), order)[0].tolist() == [1706702402_500_000_000]


@pytest.mark.parametrize(
    "text",
    ["2023-02-29 00:00:00", "2024-13-01T00:00:00", "2024-01-01 24:00:00", "9999-01-01T00:00:00"],
)
def test_dates_that_do_not_exist_are_unreadable(text):
    times, _, unreadable = read_stamps(cells([text]), None)
    assert (times[0], unreadable[0]) == (NAT, True)


def test_times_since_1970_keep_their_nanoseconds():
    times, unreadable = read_epochs(cells(["1700000000.123456789", "", "9" * 25, "1.5x"]), "s")
    assert times.tolist() == [1700000000_123456789, NAT, NAT, NAT]
    assert unreadable.tolist() == [False, False, True, True]


@given(st.lists(st.text("ab", max_size=4), max_size=50))
def test_distinct_texts_are_numbered_in_order(texts):
    codes, distinct = cells(texts).distinct()
    assert distinct == list(dict.fromkeys(texts))
    assert [distinct[code] for code in codes] == texts
