"""One test for each fault that can befall a followed file, live and while `watch` is down."""

import errno
import os
import shutil

import pyarrow as pa
import pytest

from bufferscope.core.errors import InputError
from tests.adapters.live.rig import HEADER, append, assert_holds, rows, watch
from tests.adapters.sources.rotating import (
    ROTATIONS,
    copy_truncate,
    rename,
    rename_and_compress,
    sibling,
)


@pytest.fixture
def log(tmp_path):
    (tmp_path / "logs").mkdir()
    path = tmp_path / "logs" / "jobs.log"
    path.write_text(HEADER + rows(0, 100))
    return path


@pytest.fixture(params=["live", "across a restart"])
def survives(request, tmp_path):
    """Reads what is there, lets `fault` happen unseen, and expects jobs 0 to `last`."""

    def check(source, fault, last, skipped=0):
        with watch(source, state=tmp_path / "state") as rig:
            rig.run()
            rig.saver.save()
            fault()
            if request.param == "live":
                assert_holds(rig.run(), rows(0, last), skipped)
                return
        with watch(source, state=tmp_path / "state") as rig:
            assert_holds(rig.run(), rows(0, last), skipped)
            rig.saver.save()
        with watch(source, state=tmp_path / "state") as rig:
            assert_holds(rig.run(), rows(0, last), skipped)

    return check


def test_growth(survives, log):
    survives(log, lambda: append(log, rows(100, 150)), 150)


@pytest.mark.parametrize("rotate", ROTATIONS)
@pytest.mark.parametrize("header", [HEADER, ""])
def test_rotation_with_unread_lines_and_a_new_file_that_is_already_longer(
    survives, log, rotate, header
):
    def fault():
        append(log, rows(100, 150))
        rotate(log, header)
        append(log, rows(150, 400))

    survives(log, fault, 400)


@pytest.mark.parametrize("rotate", ROTATIONS)
def test_several_rotations_at_once_and_older_ones_that_are_not_read(survives, log, rotate):
    sibling(log, ".1").write_text(HEADER + rows(5000, 5100))

    def fault():
        for first in (100, 150, 200):
            append(log, rows(first, first + 50))
            rotate(log)
        append(log, rows(250, 300))

    survives(log, fault, 300)


@pytest.mark.parametrize("rotate", ROTATIONS)
@pytest.mark.parametrize("start", ["", HEADER, "# " + "a long title " * 500 + "\n" + HEADER])
def test_identical_headers_when_nothing_else_had_been_read(survives, log, rotate, start):
    log.write_text(start)

    def fault():
        append(log, ("" if start else HEADER) + rows(0, 50))
        rotate(log, start)
        append(log, rows(50, 100))

    survives(log, fault, 100)


def test_a_file_that_is_truncated_and_then_renamed_holds_a_generation_of_its_own(survives, log):
    def fault():
        copy_truncate(log)
        append(log, rows(100, 200))
        rename(log)
        append(log, rows(200, 300))

    survives(log, fault, 300)


def test_a_copy_that_is_made_before_the_last_lines_are_read_is_not_read_again(log):
    with watch(log) as rig:
        rig.run()
        shutil.copy(log, sibling(log, ".1"))
        append(log, rows(100, 110))
        rig.run()
        log.write_text(rows(110, 120))
        assert_holds(rig.run(), rows(0, 120))


def test_rotation_to_another_folder_and_to_zstd(survives, log):
    def fault():
        append(log, rows(100, 150))
        (log.parent / "old").mkdir()
        packed = pa.Codec("zstd").compress(log.read_bytes(), asbytes=True)
        (log.parent / "old" / "jobs.log-20260102.zst").write_bytes(packed)
        log.write_text(HEADER + rows(150, 200))

    survives(log, fault, 200)


def test_a_writer_that_carries_on_in_the_rotated_file(log):
    with watch(log) as rig:
        rig.run()
        rename(log)
        rig.run(5)
        append(log, rows(110, 120))
        rig.run(5)
        append(sibling(log, ".1"), rows(100, 110))
        assert_holds(rig.run(), rows(0, 120))


def test_rotated_files_are_closed(log):
    def held():
        links = (os.path.realpath(entry.path) for entry in os.scandir("/proc/self/fd"))
        return sum(link.startswith(str(log.parent)) for link in links)

    if not os.path.isdir("/proc/self/fd"):  # noqa: PTH112
        pytest.skip("this system does not list open files")
    with watch(log) as rig:
        for first in range(100, 300, 10):
            rig.run(0.2)
            rename(log, HEADER + rows(first, first + 10))
        assert_holds(rig.run(), rows(0, 300))
        assert held() <= 5
        rig.run(61)
        assert held() == 1
    assert held() == 0


def test_truncation_under_a_writer_that_keeps_its_position(survives, log):
    def fault():
        with log.open("r+b") as writer:
            writer.seek(0, os.SEEK_END)
            copy_truncate(log, "")
            writer.write(rows(100, 150).encode())

    survives(log, fault, 150)


def test_deleted_and_made_again(survives, log):
    def fault():
        log.unlink()
        log.write_text(HEADER + rows(100, 300))

    survives(log, fault, 300)


def test_deleted_while_its_writer_carries_on(log, caplog):
    with watch(log) as rig, log.open("a") as writer:
        rig.run()
        log.unlink()
        print(rows(100, 150), end="", file=writer, flush=True)
        assert_holds(rig.run(65), rows(0, 150))
        assert caplog.text.count("does not exist") == 1
        log.write_text(HEADER + rows(150, 200))
        assert_holds(rig.run(), rows(0, 200))


def test_a_reused_inode_of_the_same_size(survives, log):
    survives(log, lambda: log.write_text(HEADER + rows(100, 200)), 200)


def test_replaced_by_a_longer_copy_of_itself(survives, log):
    def fault():
        (draft := log.with_name(".draft")).write_text(HEADER + rows(0, 150))
        draft.replace(log)

    survives(log, fault, 150)


@pytest.mark.parametrize("from_end", [False, True])
def test_absent_at_first_with_its_folder(tmp_path, caplog, from_end):
    path = tmp_path / "later" / "jobs.log"
    with watch(path, from_end=from_end) as rig:
        assert rig.run(3).records == 0
        assert caplog.text.count(f"{path} does not exist") == 1
        path.parent.mkdir()
        path.write_text(HEADER + rows(0, 100))
        assert_holds(rig.run(), rows(0, 100))


def test_absent_at_a_restart_and_then_back(log, tmp_path):
    with watch(log, state=tmp_path / "state") as rig:
        rig.run()
        rig.saver.save()
    away = tmp_path / "far" / "away"
    away.parent.mkdir()
    log.parent.rename(away)
    with watch(log, state=tmp_path / "state") as rig:
        rig.run()
        away.rename(log.parent)
        append(log, rows(100, 150))
        assert_holds(rig.run(), rows(0, 150))


@pytest.mark.parametrize(("call", "code"), [("open", errno.EACCES), ("pread", errno.EIO)])
def test_briefly_unreadable(log, monkeypatch, caplog, call, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    with watch(log) as rig:
        rig.run()
        append(log, rows(100, 150))
        rename(log, HEADER + rows(150, 200))
        with monkeypatch.context() as patch:
            # Permissions would not stop the superuser.
            patch.setattr(os, call, refuse)
            assert rig.run(3).records < 200
        assert caplog.text.count(os.strerror(code)) == 1
        assert_holds(rig.run(), rows(0, 200))


def test_a_folder_or_a_pipe_put_in_its_place_for_a_while(log):
    with watch(log) as rig:
        rig.run()
        log.unlink()
        for make, remove in ((os.mkdir, os.rmdir), (os.mkfifo, os.unlink)):
            make(log)
            rig.run()
            remove(log)
        log.write_text(rows(100, 150))
        assert_holds(rig.run(), rows(0, 150))


def test_a_relative_symlink_that_is_retargeted(survives, log, tmp_path, monkeypatch):
    def point_at(number):
        (tmp_path / "draft").symlink_to(f"logs/jobs-{number}.csv")
        (tmp_path / "draft").replace(tmp_path / "current")

    def fault():
        append(log.with_name("jobs-1.csv"), rows(100, 150))
        log.with_name("jobs-2.csv").write_text(HEADER + rows(150, 200))
        point_at(2)
        log.with_name("jobs-3.csv").write_text(HEADER + rows(200, 250))
        point_at(3)

    log.rename(log.with_name("jobs-1.csv"))
    point_at(1)
    monkeypatch.chdir(log.parent)
    survives("../current", fault, 250)


def test_rotation_behind_a_symlink(survives, log, tmp_path):
    def fault():
        append(log, rows(100, 150))
        copy_truncate(log, HEADER + rows(150, 200))

    (tmp_path / "current").symlink_to(log)
    survives(tmp_path / "current", fault, 200)


def test_a_moved_folder_with_a_new_one_in_its_place(survives, log, tmp_path):
    def fault():
        log.parent.rename(tmp_path / "old-logs")
        append(tmp_path / "old-logs" / log.name, rows(100, 150))
        log.parent.mkdir()
        log.write_text(HEADER + rows(150, 200))

    survives(log, fault, 200)


def test_a_moved_folder_that_is_named_anew_at_a_restart(log, tmp_path):
    with watch(log, state=tmp_path / "state") as rig:
        rig.run()
        rig.saver.save()
    moved = log.parent.rename(tmp_path / "moved") / log.name
    append(moved, rows(100, 150))
    with watch(moved, state=tmp_path / "state") as rig:
        assert_holds(rig.run(), rows(0, 150))


def test_a_half_written_line(survives, log):
    append(log, rows(100, 101)[:-2])
    survives(log, lambda: append(log, rows(100, 150)[len(rows(100, 101)) - 2 :]), 150)


def test_a_half_written_line_in_a_growing_file_waits_and_is_then_only_provisional(log):
    with watch(log) as rig:
        rig.run()
        append(log, "10.0,0.")
        assert rig.run(2).records == 100
        assert rig.run(5).records == 101
        append(log, "5\n")
        assert_holds(rig.run(), rows(0, 100) + "10.0,0.5\n")


def test_a_last_line_with_no_line_end_counts(log):
    append(log, rows(100, 101).rstrip())
    with watch(log) as rig:
        assert_holds(rig.run(2), rows(0, 101))
        rename(log, HEADER + rows(101, 150))
        assert_holds(rig.run(3), rows(0, 150))


def test_an_over_long_line(survives, log):
    append(log, "9" * 3_000_000)
    survives(log, lambda: append(log, "9" * 3_000_000 + "\n" + rows(100, 150)), 150, skipped=1)


def test_from_end_reads_the_header_and_the_line_being_written(log, tmp_path):
    append(log, rows(100, 101)[:5])
    with watch(log, from_end=True, state=tmp_path / "state") as rig:
        rig.run(0.3)
        rig.saver.save()
    append(log, rows(100, 150)[5:])
    rename(log, rows(150, 200))
    with watch(log, from_end=True, state=tmp_path / "state") as rig:
        assert_holds(rig.run(), rows(100, 200))


def test_a_glob_with_a_rotated_file_counts_nothing_twice(log):
    rename_and_compress(log, HEADER + rows(100, 200))
    rename(log, HEADER + rows(200, 300))
    with watch(f"{log}*", log) as rig:
        assert_holds(rig.run(), rows(0, 300))
        rename(log, HEADER + rows(300, 400))
        assert_holds(rig.run(), rows(0, 400))


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="is a folder"), watch(tmp_path):
        pass


def test_another_logs_rotations_are_left_alone(survives, log):
    def fault():
        append(mine, rows(100, 150))
        for name in ("web2-1.log", "web12-1.log", "web2.log.1", "web2.log"):
            log.with_name(name).write_text(HEADER + rows(5000, 5100))
        mine.rename(log.with_name("web1-1.log"))
        log.with_name("web1-2.log").write_text(HEADER + rows(150, 200))
        mine.write_text(HEADER + rows(200, 250))

    mine = log.rename(log.with_name("web1.log"))
    survives(mine, fault, 250)


def test_a_file_in_no_known_format_is_first_doubted_and_then_refused(log, caplog):
    log.write_text("Dear diary\n")
    with watch(log) as rig:
        rig.run(7)
        assert caplog.text.count("line 1: 'Dear diary' is in no known format") == 1
        append(log, "nothing happened\n" * 10)
        with pytest.raises(InputError, match="no known format"):
            rig.run(7)


def test_a_file_that_only_begins_alike_is_not_taken_for_a_rotation(survives, log, tmp_path):
    (tmp_path / "staging").mkdir()
    for other in (tmp_path / "staging" / log.name, log.with_name("jobs-full.log")):
        other.write_text(HEADER + rows(0, 5000))
    survives(log, lambda: log.write_text(HEADER + rows(100, 200)), 200)
