import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bufferscope import InputError
from tests.adapters.formats.reading import read

ROW = '{"arrival": 1, "service": 2}\n'
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["arrival", "service", "}", '"']), inner, max_size=3)
    ),
    max_leaves=8,
)


@given(
    st.lists(st.tuples(st.floats(0, 1e4), st.floats(0, 1e9), ANY_JSON), min_size=1, max_size=8),
    st.text('a"\\é😀{', min_size=1, max_size=5),
    st.booleans(),
)
def test_what_pythons_json_module_writes_is_read_back(rows, queue, ascii_only):
    records = [{"x": x, "service": s, "queue": queue, "arrival": a, "y": x} for a, s, x in rows]
    result = read("\n".join(json.dumps(each, ensure_ascii=ascii_only) for each in records))
    assert result.queues == {
        queue: {"arrival": [row[0] for row in rows], "service": [row[1] for row in rows]}
    }


def test_nested_keys_and_numbers_as_text():
    result = read(
        '{"req": {"at": "2025-06-02T09:00:01Z", "ms": "250"}, "ms": 7}\n',
        columns={"arrival": "req.at", "service": "req.ms"},
        units={"service": "ms"},
    )
    assert result.only == {"arrival": ["2025-06-02T09:00:01"], "service": [0.25]}


def test_a_key_that_first_appears_late_is_not_missed():
    text = ROW * 3000 + '{"arrival": 2, "outcome": "dropped"}\n'
    assert read(text, cuts=[len(ROW) * 2000]).only["outcome"] == [0] * 3000 + [1]


def test_comments_and_the_brackets_of_an_array_are_passed_over():
    result = read(f"// exported\n[\n{ROW.strip()},\n{ROW}]\n")
    assert (result.only["arrival"], result.skipped) == ([1, 1], {})


@pytest.mark.parametrize(
    "line",
    [
        '{"arrival": 1, "service": 2',
        '{"arrival": 1, "serv' + ROW.strip(),
        '{"arrival": 1,5, "service": 2}',
        '{"arrival": , "service": 2}',
        '{"arrival": 1, "service": 2]',
        ROW.strip() * 2,
        '{"a": ' + "[" * 5000,
        "17",
    ],
    ids=range(8),
)
def test_a_broken_line_is_skipped_alone(line):
    result = read(f"{ROW}{line}\n{ROW}")
    assert (result.only["arrival"], result.skipped) == ([1, 1], {"malformed_line": 1})
    assert result.examples[0].startswith("log, line 2: ")


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("keys", [(), ("jobs",), ("data", "items")])
def test_an_array_is_read_like_its_lines_wherever_it_is_cut(indent, keys):
    document = [json.loads(ROW) | {"note": 'a "],{" b', "tags": [{"arrival": 9}]}] * 3
    for key in reversed(keys):
        document = {"count": 3, key: document, "next": None}
    text = json.dumps(document, indent=indent)
    for cut in range(0, len(text), 7):
        assert read(text, [cut]) == read(f"{ROW.strip()}\n" * 3)


def test_a_string_of_quotes_that_is_never_closed_is_refused():
    """A search that began again at each of them would not end."""
    with pytest.raises(InputError):
        read('{"a": "' + '\\"' * 400_000 + "\n")
