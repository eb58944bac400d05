"""One stream of bytes to batches, however the bytes are cut."""

import copy
import io
from dataclasses import dataclass, field
from typing import BinaryIO, Self

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.numerics.state import Tree, from_tree, to_tree
from bufferscope_adapters.formats.batch import Batch
from bufferscope_adapters.formats.messages import shown
from bufferscope_adapters.formats.options import FORMATS, TEXT_FORMATS, ReadOptions
from bufferscope_adapters.formats.reader import Reader, reader_for
from bufferscope_adapters.formats.records import LONG_LINE
from bufferscope_adapters.formats.text.block import Block, Place
from bufferscope_adapters.formats.text.lines import MAX_LINE, TOO_LONG, Lines
from bufferscope_adapters.formats.text.notices import is_notice

#: The format is told from this many lines, or from as many as reach this many bytes.
HEAD_LINES, _HEAD_BYTES = 1000, 4 << 20


@dataclass
class _State:
    lines: Lines = field(default_factory=Lines)
    #: Bytes taken, and lines read since `from_byte`.
    offset: int = 0
    read: int = 0
    from_byte: int = 0
    #: Whole lines that wait for more to follow, and how many they are.
    held: bytes = b""
    held_lines: int = 0
    format: str | None = None
    #: Whether the reader is still that of the file before.
    inherited: bool = False
    queues: list[str] = field(default_factory=list)


class Decoder:
    """
    >>> decoder = Decoder("example", ReadOptions())
    >>> decoder.feed(b"arrival,service\\n0.5,2\\n1.5,").traces
    {}
    >>> decoder.flush().traces["default"].columns
    {'arrival': array([0.5]), 'service': array([2.])}

    Bad records come back as `Batch.skipped`. `InputError` is for what no later line can cure.
    """

    def __init__(self, name: str, options: ReadOptions) -> None:
        self.name, self._options = name, options
        self._state = _State()
        self._reader: Reader | None = None
        self._flushed = False

    @property
    def offset(self) -> int:
        """The bytes taken so far. Those that are in no batch yet are in the saved state."""
        return self._state.offset

    def feed(self, data: bytes) -> Batch:
        self._state.offset += len(data)
        text = self._state.lines.take(data, self.name, self._options.encoding)
        return self._read(text) if text else Batch()

    def flush(self) -> Batch:
        """The input has gone quiet: give every whole line that can be read."""
        return Batch() if self._flushed else self._read(b"", quiet=True)

    def finish(self) -> Batch:
        """The input has ended, and a last line with no line feed counts."""
        text = self._state.lines.take(b"", self.name, self._options.encoding, final=True)
        return self._read(text, quiet=True, ended=True)

    def successor(self, name: str | None = None) -> Self:
        """A decoder for the next file of the same log, which may or may not repeat the header."""
        decoder = type(self)(name or self.name, self._options)
        decoder._reader = copy.deepcopy(self._reader)
        decoder._state = _State(
            format=self._state.format, inherited=True, queues=list(self._state.queues)
        )
        return decoder

    def start_at_end(self, file: BinaryIO) -> None:
        """Learn the layout from a file's start, and move `offset` past its last whole line."""
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        self.feed(file.read(min(size, _HEAD_BYTES)))
        self.flush()
        state = self._state
        state.queues = []
        if self._reader is not None or state.offset < size:
            state.held, state.held_lines = b"", 0
        if state.offset < size:
            feed = "\n".encode(state.lines.encoding or "utf-8")
            start = max(size - MAX_LINE, 0) // 4 * 4
            file.seek(start)
            last = file.read(size - start).rfind(feed)
            state.offset = state.from_byte = size if last < 0 else start + last + len(feed)
            state.lines, state.read = Lines(state.lines.encoding, too_long=last < 0), 0

    def save(self) -> Tree:
        tree = to_tree(self._state) | {"reader": to_tree(self._reader)}
        for part, name in _texts(tree):
            part[name] = np.frombuffer(part[name], np.uint8)
        return tree

    @classmethod
    def restore(cls, name: str, options: ReadOptions, tree: Tree) -> Self:
        tree = tree | {"lines": dict(tree["lines"])}
        for part, key in _texts(tree):
            part[key] = part[key].tobytes()
        decoder, reader = cls(name, options), tree.pop("reader")
        decoder._state = from_tree(_State, tree)
        if reader is not None:
            if tree["format"] not in TEXT_FORMATS:
                raise InputError(f"it names an unknown format, {shown(str(tree['format']))}")
            decoder._reader = from_tree(reader_for(tree["format"]), reader)
        return decoder

    def _read(self, text: bytes, *, quiet: bool = False, ended: bool = False) -> Batch:
        state, self._flushed = self._state, quiet
        place = Place(self.name, state.read, state.from_byte)
        block = Block(state.held + text, place, ended, quiet)
        if self._reader is None or state.inherited:
            state.held, state.held_lines = block.text, state.held_lines + text.count(b"\n")
            if not (quiet or state.held_lines >= HEAD_LINES or len(block.text) >= _HEAD_BYTES):
                return Batch()
            block = self._detect(block)
        if self._reader is None or state.inherited or not block.text:
            self._hold(block)
            return Batch()
        records = self._reader.read(block, self._options)
        self._hold(block.after(len(block) - records.held))
        return records.batch(state.queues, self._options)

    def _hold(self, rest: Block) -> None:
        state = self._state
        state.held, state.held_lines, state.read = rest.text, len(rest), rest.place.before

    def _detect(self, block: Block) -> Block:
        """Find the reader if the lines show it. Returns those that are still to be read."""
        while block.text:
            lines = min(HEAD_LINES, int(np.searchsorted(block.ends, _HEAD_BYTES - 1)) + 1)
            head = block.head(lines)
            if not (head.ended or head.quiet) or self._choose(head) or not head.ended:
                break
            block = block.after(len(head))
        return block

    def _choose(self, head: Block) -> bool:
        state, options = self._state, self._options
        if options.format == "parquet":
            raise InputError(f"{self.name} is not Parquet; leave out --format")
        if self._reader is not None:
            reader = self._reader.carry_over(head, options)
            self._reader, state.inherited = reader or self._reader, reader is None
            return reader is not None
        for format in [options.format] if options.format else TEXT_FORMATS:
            if reader := reader_for(format).detect(head, options):
                self._reader, state.format, state.inherited = reader, format, False
                return True
        # A log may open with any number of lines that are not requests.
        lines = [line for line in head.lines if line.strip()]
        odd = [line for line in lines if not is_notice(line)]
        if head.ended and 2 * len(odd) > len(lines):
            raise InputError(_unknown(head, odd[0], options))
        return False


def _texts(tree: Tree) -> list[tuple[Tree, str]]:
    return [(tree, "held"), (tree["lines"], "tail"), (tree["lines"], "undecoded")]


def _unknown(head: Block, line: bytes, options: ReadOptions) -> str:
    where = head.place.of(head.lines.index(line))
    if line == TOO_LONG:
        return f"{where}: {LONG_LINE}"
    start = f"{where}: {shown(line[:200].decode(errors='replace'))}"
    if options.log_format:
        return f"{start} does not fit --log-format; give the format string that wrote the log"
    if options.format:
        return f"{start} is not in the format {options.format}; leave out --format to detect it"
    return (
        f"{start} is in no known format ({', '.join(FORMATS)}); a table needs a header such as "
        "arrival,service, and a log in a format of your own needs --log-format"
    )
