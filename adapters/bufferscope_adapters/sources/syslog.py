"""Listens for syslog messages, over UDP and over TCP in both framings of RFC 6587."""

import contextlib
import re
import selectors
import socket
import sys
import threading
from dataclasses import dataclass, field

from bufferscope.core.errors import InputError
from bufferscope_adapters.addresses import listening, spelled
from bufferscope_adapters.formats.batch import Batch, Skipped
from bufferscope_adapters.formats.decoder import Decoder
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.sources.source import LINES_TO_REFUSE, Source, if_ended

SCHEMES = {
    "udp": (socket.SOCK_DGRAM,),
    "tcp": (socket.SOCK_STREAM,),
    "syslog": (socket.SOCK_STREAM, socket.SOCK_DGRAM),
}
MAX_CONNECTIONS, MAX_PROGRAMS = 256, 64
#: Bytes: the longest message, and the most that wait to be decoded.
MAX_MESSAGE, MAX_WAITING = 1 << 16, 1 << 26
#: Linux's SO_RXQ_OVFL: each datagram then tells how many were dropped for want of room.
_TELL_DROPS = 40
_COUNTED = re.compile(rb"([1-9][0-9]{0,8}) (?=<)")
_HEADER = re.compile(
    rb"<[0-9]{1,3}>(?:"
    rb"1 \S+ \S+ (?P<app>\S+) \S+ \S+ (?:-|(?:\[(?:[^\]\\]|\\.)*\])+)(?: (?:\xef\xbb\xbf)?|$)"
    rb"|(?:[A-Z][a-z]{2} [ 0-9]?[0-9] [0-9:.]{8,15}|[0-9]{4}-[0-9-]{5}T\S+) (?:[^\s:]+ )?"
    rb"(?P<tag>[^\s:\[]{1,48})(?:\[[^\]\s]*\])?: ?"
    rb")?"
)


def split_header(message: bytes) -> tuple[bytes, bytes]:
    """The program that sent a message, and its text.

    >>> split_header(b"<134>Dec  1 07:33:24 web1 haproxy[12]: text")
    (b'haproxy', b'text')
    >>> split_header(b'<134>1 2026-12-01T07:33:24Z web1 nginx 12 - [a b="c"] text')
    (b'nginx', b'text')
    """
    header = _HEADER.match(message)
    return (
        (header["app"] or header["tag"] or b"", message[header.end() :])
        if header
        else (b"", message)
    )


@dataclass
class Frames:
    """Cuts one connection's bytes into messages, each led by its length or ended by a newline."""

    rest: bytes = b""
    #: Of a message that is too long: the bytes still to be thrown away, or -1 for up to a newline.
    discarding: int = 0

    def feed(self, data: bytes) -> list[bytes | None]:
        """`None` stands for a message that was too long."""
        data, at, messages = self.rest + data, 0, list[bytes | None]()
        while at < len(data):
            if self.discarding > 0:
                thrown = min(self.discarding, len(data) - at)
                at, self.discarding = at + thrown, self.discarding - thrown
            elif not self.discarding and (counted := _COUNTED.match(data, at)):
                end = counted.end() + int(counted[1])
                if int(counted[1]) > MAX_MESSAGE:
                    messages.append(None)
                    self.discarding = end - at
                elif end > len(data):
                    break
                else:
                    messages.append(data[counted.end() : end])
                    at = end
            elif (end := data.find(b"\n", at)) >= 0:
                if not self.discarding:
                    messages.append(data[at:end] if end - at <= MAX_MESSAGE else None)
                at, self.discarding = end + 1, 0
            elif self.discarding or len(data) - at > MAX_MESSAGE:
                messages += [] if self.discarding else [None]
                at, self.discarding = len(data), -1
            else:
                break
        self.rest = data[at:]
        return messages


@dataclass
class _Inbox:
    messages: list[bytes] = field(default_factory=list)
    size: int = 0
    dropped: int = 0
    too_long: int = 0


class Syslog(Source):
    """Receives in its own thread, so that datagrams are not lost while estimates are made."""

    def __init__(self, scheme: str, host: str, port: int, options: ReadOptions) -> None:
        super().__init__(f"{scheme}://{host}:{port}")
        self._options = options
        self._decoders: dict[bytes, Decoder] = {}
        #: The lines of each program whose format is not known yet.
        self._unknown: dict[bytes, int] = {}
        self._inbox, self._lock, self._room = _Inbox(), threading.Lock(), threading.Event()
        self._selector, self._stopped = selectors.DefaultSelector(), False
        self._connections = self._kernel_drops = 0
        with contextlib.ExitStack() as stack:
            stack.callback(self._close_sockets)
            for kind in SCHEMES[scheme]:
                bound = listening(host, port, kind, self.name)
                self._register(bound)
                port, self.url = bound.getsockname()[1], f"{scheme}://{spelled(bound)}"
            stack.pop_all()
        self._thread = threading.Thread(target=self._receive, daemon=True)
        self._thread.start()

    def read(self) -> list[Batch]:
        with self._lock:
            inbox, self._inbox = self._inbox, _Inbox()
        self._room.set()
        by_program: dict[bytes, list[bytes]] = {}
        for message in inbox.messages:
            program, text = split_header(message)
            if program not in self._decoders and len(self._decoders) >= MAX_PROGRAMS:
                program = b""
            if program not in self._decoders:
                self._begin(program)
            by_program.setdefault(program, []).append(text.rstrip(b"\r\n\0") + b"\n")
        batches = [batch for each in by_program.items() for batch in self._decode(*each)]
        losses = (
            (
                "dropped_message",
                inbox.dropped,
                "messages came faster than they could be read; use TCP",
            ),
            ("line_too_long", inbox.too_long, "a message is over the limit of 64 KiB; log less"),
        )
        batches += [
            Batch(skipped=(Skipped(reason, count, (f"{self.url}: {cause}",)),))
            for reason, count, cause in losses
            if count
        ]
        batches = [batch for batch in batches if batch.traces or batch.skipped]
        self.moves += bool(batches)
        return batches

    def close(self) -> None:
        self._stopped = True
        self._room.set()
        self._thread.join()
        self._close_sockets()

    def _begin(self, program: bytes) -> None:
        sender = f" ({program.decode('ascii', 'replace')!r})" if program else ""
        self._decoders[program] = Decoder(self.url + sender, self._options)
        self._unknown[program] = 0

    def _decode(self, program: bytes, lines: list[bytes]) -> list[Batch]:
        decoder, before = self._decoders[program], self._unknown.get(program, 0)
        try:
            batches = [decoder.feed(b"".join(lines)), decoder.flush()]
            if any(batch.traces or batch.skipped for batch in batches):
                self._unknown.pop(program, None)
            elif program in self._unknown:
                self._unknown[program] += len(lines)
                if before < LINES_TO_REFUSE <= self._unknown[program]:
                    if_ended(decoder, self._options)
        except InputError as error:
            # Anything may write to a port, and one stray program must not stop the others.
            self._begin(program)
            return [Batch(skipped=(Skipped("unknown_format", before + len(lines), (str(error),)),))]
        return batches

    def _register(self, bound: socket.socket) -> None:
        self._selector.register(bound, selectors.EVENT_READ)
        bound.setblocking(False)
        if bound.type == socket.SOCK_DGRAM:
            with contextlib.suppress(OSError):
                bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 23)
                if sys.platform == "linux":
                    bound.setsockopt(socket.SOL_SOCKET, _TELL_DROPS, 1)

    def _receive(self) -> None:
        while not self._stopped:
            self._room.clear()
            if self._inbox.size >= MAX_WAITING:
                # TCP's senders then wait, and UDP's losses are counted when reading goes on.
                self._room.wait(0.25)
                continue
            for key, _ in self._selector.select(0.25):
                ready = key.fileobj
                assert isinstance(ready, socket.socket)
                if key.data is not None:
                    self._read_connection(ready, key.data)
                    continue
                with contextlib.suppress(OSError):
                    (self._read_datagrams if ready.type == socket.SOCK_DGRAM else self._accept)(
                        ready
                    )

    def _read_datagrams(self, receiver: socket.socket) -> None:
        for _ in range(1000):
            message, extras, _, _ = receiver.recvmsg(MAX_MESSAGE, socket.CMSG_SPACE(4))
            drops = int.from_bytes(extras[0][2], sys.byteorder) if extras else self._kernel_drops
            self._deliver([message], (drops - self._kernel_drops) % 2**32)
            self._kernel_drops = drops

    def _accept(self, listener: socket.socket) -> None:
        connection, _ = listener.accept()
        if self._connections >= MAX_CONNECTIONS:
            connection.close()
            return
        self._connections += 1
        self._selector.register(connection, selectors.EVENT_READ, Frames())
        connection.setblocking(False)
        # Or a sender whose machine vanished would hold its place for ever.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    def _read_connection(self, connection: socket.socket, frames: Frames) -> None:
        try:
            data = connection.recv(1 << 18)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._deliver(frames.feed(data))
            return
        if _COUNTED.match(frames.rest):
            self._deliver([], dropped=1)
        else:
            self._deliver([frames.rest])
        self._selector.unregister(connection)
        connection.close()
        self._connections -= 1

    def _deliver(self, messages: list[bytes | None], dropped: int = 0) -> None:
        whole = [message for message in messages if message]
        with self._lock:
            self._inbox.messages += whole
            # Each message also costs an object, however short it is.
            self._inbox.size += sum(map(len, whole)) + 64 * len(whole)
            self._inbox.too_long += messages.count(None)
            self._inbox.dropped += dropped

    def _close_sockets(self) -> None:
        for key in list(self._selector.get_map().values()):
            assert isinstance(key.fileobj, socket.socket)
            key.fileobj.close()
        self._selector.close()
