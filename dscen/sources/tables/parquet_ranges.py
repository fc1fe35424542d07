"""Which bytes of distant Parquet files will be read, so that they can be requested ahead."""

import hashlib
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from dscen.io import Location, read_ahead
from dscen.io.planned_file import PlannedFile, Range, changed, read_range
from dscen.io.read_ahead import ReadAhead
from dscen.sources.tables.files import damaged

T = TypeVar("T")

BUFFER_BYTES = 2**18
"""What Arrow reads of a column at a time, unless a page is larger."""

_TAIL_BYTES = 2**16
_RANGE_BYTES = 4 * 2**20
_DETOUR_BYTES = 2**16
_PAGE_BYTES = 2**20
"""The usual size; a larger page only costs a request that was not planned."""


@dataclass(frozen=True, repr=False)
class Footer:
    """The end of a file, which says where everything else lies."""

    location: Location
    file_size: int
    length: int
    digest: bytes
    content: bytes | None
    """The bytes, if they are few enough to send with each task, which saves it a request."""

    @classmethod
    def of(cls, location: Location) -> "Footer":
        size = location.size()
        if size < 12:
            raise damaged(location.name, f"it has only {size} bytes")
        tail = read_range(location, max(0, size - _TAIL_BYTES), min(size, _TAIL_BYTES))
        length = 8 + int.from_bytes(tail[-8:-4], "little")
        if not tail.endswith((b"PAR1", b"PARE")) or length > size:
            raise damaged(location.name, "it does not end as a Parquet file does")
        tail = (
            tail[-length:] if length <= len(tail) else read_range(location, size - length, length)
        )
        return cls(location, size, length, hashlib.sha256(tail).digest(), tail)

    def metadata(self) -> pq.FileMetaData:
        try:
            return pq.ParquetFile(pa.BufferReader(b"PAR1" + (self.content or b""))).metadata
        except (pa.ArrowException, OSError) as error:
            raise damaged(self.location.name, error) from None

    def fetched(self) -> "Footer":
        """Fetch the footer's content again, and refuse it if it has changed."""
        content = read_range(self.location, self.file_size - self.length, self.length)
        if hashlib.sha256(content).digest() != self.digest:
            raise changed(self.location)
        return replace(self, content=content)


@dataclass(frozen=True)
class Wanted:
    footer: Footer
    columns: Sequence[str]
    groups: Sequence[int]
    share_of_last: float
    """How far the last of these row groups is read."""


def open_in_turn(files: Sequence[Wanted]) -> Iterator[tuple[PlannedFile, pq.FileMetaData]]:
    """Open the files in turn. Requests start at once, and run ahead while each file is read."""
    room = read_ahead.AHEAD_BYTES // 8
    footers = ReadAhead(Footer.fetched, [f.footer for f in files], lambda f: f.length, room)
    # They are read in any case, to see that the files have not changed.
    known: Iterator[Footer]
    if all(file.footer.content for file in files):
        known, checked = (file.footer for file in files), iter(footers)
    else:
        known, checked = _tee(footers)
    to_request, to_read = _tee(map(_plan, files, known))
    answers = ReadAhead(
        lambda asked: read_range(asked[0], asked[1].start, asked[1].length),
        ((location, part) for location, _, ranges in to_request for part in ranges),
        lambda asked: asked[1].length,
    )

    def files_in_turn() -> Iterator[tuple[PlannedFile, pq.FileMetaData]]:
        for footer, (location, metadata, ranges) in zip(checked, to_read, strict=True):
            file = PlannedFile(location, footer.file_size, ranges, answers)
            yield file, metadata
            file.finish()

    return files_in_turn()


def ahead_bytes(footers: Sequence[Footer]) -> int:
    """Count the memory of the requests under way, of early answers, and of the footers."""
    total = sum(footer.file_size for footer in footers)
    room = min(read_ahead.AHEAD_BYTES, total)
    return read_ahead.planned_bytes(min(_RANGE_BYTES, total), room) + room + room // 2


def _tee(items: Iterator[T]) -> tuple[Iterator[T], Iterator[T]]:
    """Iterate twice. `itertools.tee` would keep dozens of items that both iterators have passed."""
    queues: list[deque[T]] = [deque(), deque()]

    def follow(own: deque[T]) -> Iterator[T]:
        while True:
            if not own:
                try:
                    item = next(items)
                except StopIteration:
                    return
                for queue in queues:
                    queue.append(item)
            yield own.popleft()

    return follow(queues[0]), follow(queues[1])


def _plan(file: Wanted, footer: Footer) -> tuple[Location, pq.FileMetaData, list[Range]]:
    metadata, names = footer.metadata(), set(file.columns)
    paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
    columns = [i for i, path in enumerate(paths) if {path, path.partition(".")[0]} & names]
    ranges: list[Range] = []
    for group in file.groups:
        chunks = [metadata.row_group(group).column(i) for i in columns]
        # Where the columns are cut, another range may lie in a gap.
        detour = _DETOUR_BYTES if _fits(chunks) else 0
        for part in _in_order(chunks, file.share_of_last if group == file.groups[-1] else 1):
            last = ranges[-1] if ranges else Range(-_RANGE_BYTES, 0, 0)
            gap = part.start - last.start - last.length
            length = part.start + part.length - last.start
            if length <= _RANGE_BYTES and 0 <= gap <= detour:
                ranges[-1] = Range(last.start, length, last.used + part.used)
            else:
                ranges.append(part)
    return footer.location, metadata, ranges


def _fits(chunks: Sequence[pq.ColumnChunkMetaData]) -> bool:
    return sum(chunk.total_compressed_size for chunk in chunks) <= read_ahead.AHEAD_BYTES // 2


def _in_order(chunks: Sequence[pq.ColumnChunkMetaData], share: float) -> list[Range]:
    """Order a row group's ranges. A large one's columns are requested side by side, as read."""
    fits, fair = _fits(chunks), read_ahead.AHEAD_BYTES // (2 * max(1, len(chunks)))
    step = _RANGE_BYTES if fits else min(_RANGE_BYTES, max(BUFFER_BYTES, fair))
    timed = []
    for chunk in chunks:
        data = chunk.data_page_offset
        start = min(data, chunk.dictionary_page_offset or data)
        stop = start + chunk.total_compressed_size
        needed = min(stop, data + int(share * (stop - data)) + _PAGE_BYTES + BUFFER_BYTES)
        for first in range(start, needed, step):
            length = min(step, needed - first)
            when = 0 if fits else max(0, first - data) / max(1, stop - data)
            timed.append((when, Range(first, length, length)))
    return [part for _, part in sorted(timed)]
