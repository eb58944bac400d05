import os

import pytest

from bufferscope import InputError
from bufferscope_adapters.outputs.report_file import check_writable, save


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("-", "the report is a file"),
        (".", "that is a folder"),
        ("new/", "that is a folder"),
        ("missing/report.html", "its folder does not exist"),
        ("trace.csv/report.html", "cannot write there"),
        ("trace.csv", "exists and is not a report"),
        ("x" * 300 + ".html", "cannot write there"),
    ],
)
def test_a_bad_path_is_refused_early_and_nothing_is_lost(tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trace.csv").write_text("arrival,service\n")
    for attempt in (check_writable, lambda path: save(path, b"page")):
        with pytest.raises(InputError, match=cause):
            attempt(name)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["arrival,service\n"]


def test_a_failed_write_leaves_the_old_report(tmp_path, monkeypatch):
    def full(_descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        save(path, b"new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_link_and_the_mode_outlive_a_new_report(tmp_path):
    path, link = tmp_path / "report.html", tmp_path / "latest.html"
    path.touch(0o640)
    link.symlink_to(path)
    save(link, b"new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new",
        0o640,
    )


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    save(pipe, b"page")
    assert (os.read(reader, 10), pipe.is_fifo()) == (b"page", True)
    os.close(reader)
