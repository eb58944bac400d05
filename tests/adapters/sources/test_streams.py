"""Pipes and syslog."""

import os
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bufferscope import InputError
from bufferscope_adapters.sources import syslog
from bufferscope_adapters.sources.syslog import MAX_MESSAGE, Frames, split_header
from tests.adapters.live.rig import HEADER, assert_holds, rows, watch
from tests.end_to_end.proxies import eventually

PREFIXES = [
    "<134>Dec  1 07:33:24 haproxy[12]: ",
    "<134>Dec 21 07:33:24 web1.example haproxy: ",
    "<134>2026-12-21T07:33:24.123+01:00 web1 haproxy[12]: ",
    "<134>1 2026-12-21T07:33:24.123456+00:00 web1 haproxy 12 - - ",
    '<134>1 2026-12-21T07:33:24Z web1 haproxy 12 ID [a b="c\\]"][d] \ufeff',
]


def request(number):
    return (
        f"127.0.0.1:46824 [21/Dec/2026:03:10:{number // 100:02}.{number % 100:02}0] fe be/s1 "
        '0/0/0/8/8 200 51 - - ---- 1/1/0/0/0 0/0 "GET / HTTP/1.1"'
    )


def address_of(rig):
    return "127.0.0.1", int(rig.watcher.sources[0].url.rpartition(":")[2])


def test_a_named_pipe_is_read_from_one_writer_after_another(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with watch(pipe) as rig:
        assert rig.run().records == 0
        for first in (0, 100):
            pipe.write_text(HEADER + rows(first, first + 100).rstrip())
            assert_holds(rig.run(), rows(0, first + 100))


def test_a_pipe_that_ends_with_no_records_is_an_error():
    reader, writer = os.pipe()
    with os.fdopen(reader), watch(f"/dev/fd/{reader}") as rig:
        os.write(writer, HEADER.encode())
        os.close(writer)
        with pytest.raises(InputError, match="no records"):
            rig.run()


@pytest.mark.parametrize("prefix", PREFIXES)
def test_the_header_is_split_off(prefix):
    assert split_header((prefix + request(1)).encode()) == (b"haproxy", request(1).encode())


@pytest.mark.parametrize("prefix", ["", "<134>"])
def test_a_message_with_no_header_is_whole(prefix):
    assert split_header((prefix + request(1)).encode()) == (b"", request(1).encode())


@given(st.lists(st.tuples(st.sampled_from([0, 1, 80, MAX_MESSAGE + 1]), st.booleans())), st.data())
def test_frames_are_the_same_however_the_stream_is_cut(messages, data):
    texts = [(b"<1>" + b"7 " * size, counted) for size, counted in messages]
    stream = b"".join(b"%d %b" % (len(t), t) if counted else t + b"\n" for t, counted in texts)
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)))))
    frames = Frames()
    pieces = [stream[a:b] for a, b in zip([0, *cuts], [*cuts, len(stream)], strict=True)]
    found = [message for piece in pieces for message in frames.feed(piece)]
    assert found == [text if len(text) <= MAX_MESSAGE else None for text, _ in texts]


@given(st.lists(st.binary() | st.sampled_from([b"5 <", b"\n", b"<13>1 ", b"999999999 <"])))
def test_no_bytes_crash_the_framing_or_grow_it(pieces):
    frames = Frames()
    for piece in pieces:
        for message in frames.feed(piece):
            assert len(split_header(message or b"")[1]) <= MAX_MESSAGE
    assert len(frames.rest) <= MAX_MESSAGE + 10


def test_udp_and_tcp_on_loopback_by_default():
    messages = [(PREFIXES[number % 5] + request(number)).encode() for number in range(90)]
    with watch("tcp://:0", "udp://:0") as rig:
        tcp, udp = (("127.0.0.1", int(s.url.rpartition(":")[2])) for s in rig.watcher.sources)
        assert all("//127.0.0.1:" in source.url for source in rig.watcher.sources)
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for message in messages[:30]:
                sender.sendto(message + b"\n", udp)
        with socket.create_connection(tcp) as counted, socket.create_connection(tcp) as ended:
            counted.sendall(b"".join(b"%d %b" % (len(each), each) for each in messages[30:60]))
            ended.sendall(b"\n".join(messages[60:]))
        eventually(lambda: rig.run().records == 90)
        snapshot = rig.run()
    assert (list(snapshot.estimates), snapshot.skipped, snapshot.late) == (["be"], {}, 0)


def test_a_stray_program_and_an_over_long_message_are_counted():
    stray = b"<13>Dec 21 07:33:24 web1 cron[3]: a job has run\n"
    good = "".join(f"{PREFIXES[0]}{request(number)}\n" for number in range(1500)).encode()
    with watch("tcp://:0") as rig:
        with socket.create_connection(address_of(rig)) as sender:
            sender.sendall(good + b"x" * 200_000 + b"\n" + stray * 12)
        eventually(lambda: sum(rig.run().skipped.values()) == 13)
        snapshot = rig.run()
    assert (snapshot.records, snapshot.skipped) == (
        1500,
        {"line_too_long": 1, "unknown_format": 12},
    )


def test_tcp_waits_when_too_much_is_undecoded(monkeypatch):
    monkeypatch.setattr(syslog, "MAX_WAITING", 100)
    with watch("tcp://:0") as rig, socket.create_connection(address_of(rig)) as sender:
        for number in range(50):
            sender.sendall(f"{PREFIXES[0]}{request(number)}\n".encode())
        eventually(lambda: rig.run().records == 50)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("ftp://", "a source is a file"),
        ("udp://nowhere", "not an address"),
        ("", "empty"),
    ],
)
def test_a_bad_source_is_named(source, message):
    with pytest.raises(InputError, match=message), watch(source):
        pass


def test_a_port_in_use_is_named():
    with watch("udp://:0") as rig:
        taken = "udp://{}:{}".format(*address_of(rig))
        with pytest.raises(InputError, match="already in use"), watch(taken):
            pass
