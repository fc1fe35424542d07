"""A distant file that another library reads, from ranges that were requested ahead."""

import bisect
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dscen.errors import DscenError
from dscen.io import read_ahead
from dscen.io.location import Location


@dataclass(frozen=True, order=True)
class Range:
    start: int
    length: int
    used: int
    """How many of its bytes will be read, each once. Then it is dropped."""


def read_range(location: Location, start: int, length: int) -> bytes:
    data = location.read(start=start, length=length)
    if data is None or len(data) != length:
        raise changed(location)
    return data


def changed(location: Location) -> DscenError:
    return DscenError(f"{location} changed while it was being read. Start again.")


class PlannedFile(io.RawIOBase):
    """A file whose `ranges`, which do not overlap, come from `answers` in their order.

    A wrong plan costs time alone: what it lacks, or has far later, is read directly.
    """

    def __init__(
        self, location: Location, size: int, ranges: Sequence[Range], answers: Iterator[bytes]
    ):
        self._location, self._size, self._position = location, size, 0
        self._sorted = sorted(ranges)
        self._unread = {part: part.used for part in ranges}
        self._coming = zip(ranges, answers, strict=False)
        self._held: dict[Range, bytes] = {}
        self._held_bytes = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int = -1) -> bytes:
        stop = self._size if size < 0 else min(self._size, self._position + size)
        pieces = []
        while self._position < stop:
            pieces.append(self._piece(self._position, stop))
            self._position += len(pieces[-1])
        return b"".join(pieces)

    def finish(self) -> None:
        """Pass over the answers that are left, so that the next file's come first."""
        self._held.clear()
        for _ in self._coming:
            pass

    def _piece(self, start: int, stop: int) -> bytes | memoryview:
        at = bisect.bisect_right(self._sorted, start, key=lambda part: part.start) - 1
        part = self._sorted[at] if at >= 0 else Range(0, 0, 0)
        if start >= part.start + part.length or self._unread[part] <= 0:
            return read_range(self._location, start, stop - start)
        piece = memoryview(self._bytes_of(part))[start - part.start : stop - part.start]
        self._unread[part] -= len(piece)
        if self._unread[part] <= 0:
            self._held_bytes -= len(self._held.pop(part))
        return piece

    def _bytes_of(self, part: Range) -> bytes:
        while part not in self._held:
            if self._held_bytes < read_ahead.AHEAD_BYTES:
                arrived, data = next(self._coming)
            else:
                arrived, data = part, read_range(self._location, part.start, part.length)
            if self._unread[arrived] > 0 and arrived not in self._held:
                self._held[arrived] = data
                self._held_bytes += len(data)
        return self._held[part]
