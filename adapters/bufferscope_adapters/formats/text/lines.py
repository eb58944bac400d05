"""Cuts a stream of bytes into whole lines of UTF-8, or of what passes for it."""

import codecs
import re
from collections.abc import Collection
from dataclasses import dataclass

from bufferscope.core.errors import InputError
from bufferscope_adapters.formats.text.documents import Document

MAX_LINE = 1 << 20
#: Stands in for a line that was too long to keep. No other line starts with NUL.
TOO_LONG = b"\0"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNMARKED = (
    (rb"[^\0]\0\0\0", "utf-32-le"),
    (rb"[^\0]\0[^\0]\0", "utf-16-le"),
    (rb"\0[^\0]\0[^\0]", "utf-16-be"),
)
_NOT_TEXT = (
    (b"PK\x03\x04", "a workbook or a zip archive; save the sheet as CSV, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "a workbook; save the sheet as CSV"),
    (b"\x1f\x8b", "compressed; unpack it, or give it to `bufferscope replay`"),
    (b"\x28\xb5\x2f\xfd", "compressed; unpack it, or give it to `bufferscope replay`"),
    (b"PAR1", "Parquet; give it, uncompressed, to `bufferscope replay`"),
)
_SIGNATURE = 4
_LEADING_NULS = re.compile(rb"^\0+", re.MULTILINE)


@dataclass
class Lines:
    #: Known after the first few bytes. `utf-8` stands for any encoding that leaves ASCII alone.
    encoding: str | None = None
    #: Bytes that are not yet a whole character, and the codec's own flags.
    undecoded: bytes = b""
    flags: int = 0
    #: The line that has not ended, unless it is already too long.
    tail: bytes = b""
    too_long: bool = False
    after_return: bool = False
    #: `None` where the start of the stream was not seen.
    document: Document | None = None

    def take(
        self,
        data: bytes,
        name: str,
        stated: str | None,
        *,
        final: bool = False,
        keys: Collection[str] = (),
    ) -> bytes:
        """The lines that these bytes complete, each ending in a line feed.

        `stated` is the encoding that the user gave, and `keys` are the columns that they named.
        """
        text = self._with_line_feeds(self._transcoded(data, name, stated, final))
        if self.document is not None:
            text = self.document.take(text, keys, final=final)
        if final and not text.endswith(b"\n") and (text or self.tail or self.too_long):
            text += b"\n"
        lead = b""
        if self.too_long:
            if (end := text.find(b"\n")) < 0:
                return b""
            lead, text, self.too_long = TOO_LONG, text[end:], False
        whole = b""
        if end := text.rfind(b"\n") + 1:
            whole, self.tail = b"".join((self.tail, memoryview(text)[:end])), b""
        # A writer that keeps its place in a truncated file leaves NULs before its next line.
        self.tail = (self.tail + text[end:]).lstrip(b"\0")
        if len(self.tail) > MAX_LINE:
            self.tail, self.too_long = b"", True
        if b"\0" in whole:
            whole = _LEADING_NULS.sub(b"", whole)
        return lead + _without_long_lines(whole)

    def _transcoded(self, data: bytes, name: str, stated: str | None, final: bool) -> bytes:
        if self.encoding is None:
            data, self.undecoded = self.undecoded + data, b""
            if len(data) < _SIGNATURE and not final:
                self.undecoded = data
                return b""
            self.encoding, mark = _encoding_of(data, name, stated)
            data = data[mark:]
        if self.encoding == "utf-8":
            return data
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        decoder.setstate((self.undecoded, self.flags))
        text = decoder.decode(data, final)
        self.undecoded, self.flags = decoder.getstate()
        return text.encode("utf-8", "replace")

    def _with_line_feeds(self, text: bytes) -> bytes:
        if not text:
            return text
        paired = self.after_return and text.startswith(b"\n")
        self.after_return = text.endswith(b"\r")
        if paired:
            text = text[1:]
        return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _encoding_of(start: bytes, name: str, stated: str | None) -> tuple[str, int]:
    """The encoding, and the length of its byte-order mark."""
    for signature, what in _NOT_TEXT:
        if start.startswith(signature):
            raise InputError(f"{name} is {what}")
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding, len(mark)
    if stated not in (None, "utf-16", "utf-32", "utf-8-sig"):
        return stated, 0
    unmarked = (encoding for pattern, encoding in _UNMARKED if re.match(pattern, start))
    return next(unmarked, "utf-8"), 0


def _without_long_lines(text: bytes) -> bytes:
    parts, kept, start = [], 0, 0
    while len(text) - start > MAX_LINE:
        end = text.rfind(b"\n", start, start + MAX_LINE + 1)
        if end < 0:
            end = text.index(b"\n", start)
            parts += [text[kept:start], TOO_LONG]
            kept = end
        start = end + 1
    return b"".join([*parts, text[kept:]]) if parts else text
