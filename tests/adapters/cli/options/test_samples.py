import pytest

from bufferscope import InputError
from bufferscope_adapters.cli.options import samples
from bufferscope_adapters.cli.options.samples import read_samples


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "sizes.txt"
    path.write_bytes(text.encode(encoding))
    return read_samples(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_usual_encoding_and_line_end(tmp_path, encoding, newline):
    assert read(tmp_path, newline.join(["durée", "0.25", "1500µs"]), encoding) == [0.25, 0.0015]


@pytest.mark.parametrize(
    "text",
    [
        "0.25\n2",
        "# taken on Monday\n\n 250ms \n2 s  # a slow one\n\n",
        'Service times\n\n"service"\n"0.25",\n"+2e0",\n',
        "sep=;\nitems\n０．２５;\n2;\n",
        "service_ms\n250\n2000",
        "latencyMs\n250\n2s",
        "latency\n(microseconds)\n250000\n2e6",
    ],
)
def test_files_as_people_write_them(tmp_path, text):
    assert read(tmp_path, text) == [0.25, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n0,25", "line 2: '0,25' has a comma"),
        ("a\tb\n1\t2", "line 2: .* several columns"),
        ("1\n\n-3", "line 3: '-3' is not a number of 0 or more"),
        ("NaN\n1", "line 1"),
        ("1\n#DIV/0!", "line 2"),
        ("service\nabout 2\n1", "line 2"),
        ("1\n1e999", "line 2"),
        ("service\n0\n", "no sample above 0"),
        ("", "no sample above 0"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"sizes.txt.*{message}"):
        read(tmp_path, text)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with pytest.raises(InputError, match="at most"):
        read(tmp_path, "1" * (samples.MAX_BYTES + 1))
