"""From bytes in any encoding to whole lines of UTF-8."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from dscen.errors import DscenError
from dscen.phrases import excerpt
from dscen.sources.remarks import Remarks
from dscen.sources.tables.options import (
    LINE_BYTES,
    flag,
)

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")
_READABLE = "dscen reads CSV, TSV, Excel, Parquet, Arrow, NetCDF, .npy and Zarr"


class Decoder:
    """Reads one text once. Without a mark or an option it is UTF-8, or else Windows-1252."""

    def __init__(self, name: str, encoding: str | None, remarks: Remarks):
        self._name = name
        self._encoding = encoding
        self._remarks = remarks
        self._seen_utf8 = self._western = False

    def lines(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Yield runs of whole lines, each of which ends in a line feed alone."""
        chunks = iter(chunks)
        head = next(chunks, b"")
        self._encoding = self._encoding or _marked_encoding(head)
        chunks = chain([head], chunks)
        if self._encoding and codecs.lookup(self._encoding).name != "utf-8":
            chunks = self._transcoded(chunks, self._encoding)
        yield from map(self._as_utf8, self._whole_lines(chunks))

    def _transcoded(self, chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(chunks, encoding):
                yield text.encode()
        except UnicodeError as error:
            raise DscenError(
                f"{self._name} is not valid {encoding} ({getattr(error, 'reason', error)}): it is "
                f"truncated, or has another encoding.\nName that with {flag('encoding')}."
            ) from None

    def _whole_lines(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        rest = b""
        for number, chunk in enumerate(chunks):
            self._refuse_binary(chunk, at_start=number == 0)
            end = chunk.rfind(b"\n") + 1
            # A carriage return at the very end may be half of a line end.
            end = chunk.rfind(b"\r", end, -1) + 1 or end
            if end:
                text, rest = b"".join([rest, memoryview(chunk)[:end]]), chunk[end:]
            else:
                text, rest = b"", rest + chunk
            if len(rest) > LINE_BYTES:
                raise DscenError(
                    f"{self._name} has a line of over {LINE_BYTES >> 20} MiB, which is the "
                    "limit.\nCheck that it is a table with one row on each line."
                )
            if text:
                yield _line_feeds(text)
        if rest := rest.rstrip(b"\x1a"):
            yield _line_feeds(rest + b"\n")

    def _refuse_binary(self, chunk: bytes, at_start: bool) -> None:
        head = chunk[:4096] if at_start else b""
        if b"\0" in chunk or len(_CONTROLS.findall(head)) > len(head) / 20:
            raise DscenError(
                f"{self._name} holds binary data, not a text table: it is damaged, or has another "
                f"format.\n{_READABLE}; if it is text, name its encoding with {flag('encoding')}."
            )

    def _as_utf8(self, text: bytes) -> bytes:
        if text.isascii():
            return text
        if not self._western:
            try:
                text.decode()
                self._seen_utf8 = True
                # Files that were joined have a byte-order mark at each seam.
                return text.replace(codecs.BOM_UTF8, b"")
            except UnicodeDecodeError as error:
                self._switch_to_windows_1252(text, error.start)
        return codecs.charmap_decode(text, "strict", _WESTERN)[0].encode()  # type: ignore[arg-type]

    def _switch_to_windows_1252(self, text: bytes, fault: int) -> None:
        start = max(text.rfind(b"\n", 0, fault) + 1, fault - 20)
        around = text[start : text.find(b"\n", fault)]
        lenient = text.decode(errors="replace")
        faults = lenient.count("\ufffd")
        sound = len(lenient) - len(lenient.encode("ascii", "ignore")) - faults
        if self._encoding or self._seen_utf8 or sound >= faults:
            raise DscenError(
                f"{self._name} is UTF-8 but for the byte 0x{text[fault]:02X} in "
                f"{excerpt(around.decode(errors='replace'))}.\n"
                f"Correct that, or name the file's encoding with {flag('encoding')}."
            )
        self._western = True
        self._remarks.doubts.append(
            f"The text is not UTF-8, and was read as Windows-1252, as in "
            f"{excerpt(around.decode('cp1252', 'replace'))}. If that looks wrong, name the "
            f"encoding with {flag('encoding')}."
        )


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero in every other byte.
    even, odd = head[:2000:2], head[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) <= len(others) / 50:
            return encoding
    return None


def _line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
