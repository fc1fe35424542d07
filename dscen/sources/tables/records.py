"""From bytes to lines of text, from lines to numbered records, and from records to cells."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from dask.system import CPU_COUNT
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.numerics.arrays import Flags, Integers
from dscen.sources.tables.cells import matches
from dscen.sources.tables.options import LINE_BYTES, flag

THREADS = 1 + min(4, CPU_COUNT)
"""So many chunks of records are worked on at once. Arrow and NumPy release the GIL."""
NO_SEPARATOR = "\x1f"
"""This stands in for the separator of a table with one column."""
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_NOT_ASCII = bytes(range(128, 256))
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Dialect:
    separator: str
    """A space stands for any run of blanks."""
    quote: str = '"'
    padded: bool = False
    """Whether blanks stand outside of quotes, which Arrow's reader would take for text."""

    @property
    def delimiter(self) -> str:
        """The separator once the records are tidied."""
        return "\t" if self.separator == " " else self.separator

    @property
    def quoted(self) -> str:
        """The pattern of a quoted cell; one that matches nothing where there are no quotes."""
        quote = re.escape(self.quote)
        return f"{quote}(?:[^{quote}]|{quote}{quote})*{quote}" if quote else r"\x00"

    def tidied(self, texts: pa.Array) -> pa.Array:
        if self.separator == " ":
            texts = pc.replace_substring_regex(texts, rf"({self.quoted}|[^ \t\n]+)[ \t]*", "\\1\t")
            return pc.replace_substring_regex(texts, r"(?s)^[ \t]*(.*?)\t?\n$", "\\1\n")
        if self.padded:
            return pc.replace_substring_regex(texts, f" *({self.quoted}) *", r"\1")
        return texts

    def split(self, text: str) -> list[str]:
        """Return the trimmed cells of one tidied record."""
        text, quote = text.removesuffix("\n"), self.quote
        if not quote or quote not in text:
            return [cell.strip() for cell in text.split(self.delimiter)]
        edge = re.escape(self.delimiter)
        found = re.findall(f"({self.quoted})?([^{edge}]*){edge}", text + self.delimiter)
        return [(inside[1:-1].replace(2 * quote, quote) + rest).strip() for inside, rest in found]


@dataclass(frozen=True)
class Records:
    """Rows as text. Each ends in a line feed, and may hold more of them between quotes."""

    texts: pa.Array
    lines: Integers
    cells: pa.ListArray | None = None
    """Each row's cells, where they come apart already, as a workbook's do."""

    @classmethod
    def joined(cls, several: "list[Records]") -> "Records":
        texts = pa.concat_arrays([each.texts for each in several])
        lines = np.concatenate([each.lines for each in several])
        if several[0].cells is None:
            return cls(texts, lines)
        return cls(texts, lines, pa.concat_arrays([each.cells for each in several]))

    @classmethod
    def of_cells(cls, cells: pa.ListArray, first_line: int) -> "Records":
        """Make records of a sheet's rows. Their texts serve only to guess the layout."""
        shown = pa.ListArray.from_arrays(
            cells.offsets, pc.replace_substring(cells.values, "\t", " ")
        )
        texts = pc.binary_join_element_wise(pc.binary_join(shown, "\t"), "", "\n")
        return cls(texts, first_line + np.arange(len(cells)), cells)

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, chosen: Flags) -> "Records":
        if chosen.all():
            return self
        cells = None if self.cells is None else self.cells.filter(chosen)
        return Records(self.texts.filter(chosen), self.lines[chosen], cells)

    def first_bytes(self) -> NDArray[np.uint8]:
        return np.frombuffer(self.texts.buffers()[2], np.uint8)[self._offsets()[:-1]]

    def _offsets(self) -> NDArray[np.int32]:
        start = self.texts.offset
        return np.frombuffer(self.texts.buffers()[1], np.int32)[start : start + len(self) + 1]

    def blank(self, dialect: Dialect) -> Flags:
        # In a single column, a pair of quotes is how a missing value is written.
        quote = "" if dialect.separator == NO_SEPARATOR else dialect.quote
        return matches(self.texts, rf"^[\s\x{{a0}}{re.escape(dialect.delimiter + quote)}]*$")

    def read(
        self,
        dialect: Dialect,
        names: list[str],
        types: Mapping[str, pa.DataType],
        **conversion: Any,
    ) -> dict[str, pa.Array]:
        """Read the columns that `types` names. Raise `ArrowInvalid` if a record does not fit."""
        if self.cells is not None:
            return {n: pc.list_element(self.cells, at) for at, n in enumerate(names) if n in types}
        data, (start, end) = self.texts.buffers()[2], self._offsets()[[0, -1]]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data[start:end]),
            pyarrow.csv.ReadOptions(
                column_names=names, block_size=int(end - start) + 1, use_threads=False
            ),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quote or False,
                newlines_in_values=True,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=list(types), check_utf8=False, **conversion
            ),
        )
        if table.num_rows != len(self):
            raise pa.ArrowInvalid("quotes join several rows into one")
        columns = (c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns)
        trimmed = (pc.utf8_trim_whitespace(c) if c.type == pa.string() else c for c in columns)
        return dict(zip(types, trimmed, strict=True))


SHEET_DIALECT = Dialect("\t", quote="")


def whole_lines(
    chunks: Iterable[bytes], encoding: str | None, name: str, notes: list[str]
) -> Iterator[bytes]:
    """Yield some whole lines at a time as UTF-8, each with a line feed alone at its end."""
    line_ends, rest = io.IncrementalNewlineDecoder(None, translate=True), b""
    for text in _decoded(iter(chunks), encoding, name, notes):
        # Files that were joined have a byte-order mark at each seam.
        data = line_ends.decode(text.replace("\ufeff", "")).encode()
        if b"\0" in data or len(_CONTROLS.findall(data[:4096])) > len(data[:4096]) / 20:
            raise _binary(name)
        end = data.rfind(b"\n") + 1
        if end:
            yield b"".join([rest, memoryview(data)[:end]])
        rest = data[end:] if end else rest + data
        if len(rest) > LINE_BYTES:
            raise DscenError(
                f"{name} has a line of over {LINE_BYTES >> 20} MiB, which is the limit.\n"
                "Check that it is a table with one row on each line."
            )
    if rest := rest.rstrip(b"\x1a"):
        yield rest + b"\n"


def _decoded(
    chunks: Iterator[bytes], encoding: str | None, name: str, notes: list[str]
) -> Iterator[str]:
    """Decode a text. The first chunk that is not plain ASCII shows its encoding."""
    for chunk in chunks:
        if encoding is None and chunk.isascii() and b"\0" not in chunk:
            yield chunk.decode()
            continue
        encoding = encoding or _encoding_of(chunk, name, notes)
        try:
            yield from codecs.iterdecode(chain([chunk], chunks), encoding)
        except UnicodeError as error:
            raise DscenError(
                f"{name} is not valid {encoding} ({getattr(error, 'reason', error)}): it is "
                f"truncated, or has another encoding.\nName that with {flag('encoding')}."
            ) from None


def _encoding_of(chunk: bytes, name: str, notes: list[str]) -> str:
    from charset_normalizer import from_bytes

    # The chunk may end within a character. Any bytes are valid UTF-16, but only that has many
    # zeros.
    sample, candidates = chunk.rstrip(_NOT_ASCII) or chunk, ["utf_8", "cp1252"]
    if chunk.count(0) > len(chunk) / 8:
        sample, candidates = chunk[: len(chunk) // 4 * 4], _WIDE_ENCODINGS
    # A table is no prose, so no share of odd signs may rule a candidate out.
    best = from_bytes(sample, threshold=np.inf, cp_isolation=candidates).best()
    if best is None:
        raise _binary(name)
    if best.encoding == "cp1252":
        notes.append(
            "The text is not UTF-8, and was read as Windows-1252. If its names look wrong, name "
            f"the encoding with {flag('encoding')}."
        )
    return best.encoding.replace("_", "-")


def _binary(name: str) -> DscenError:
    return DscenError(
        f"{name} holds binary data such as zero bytes, or text in an unusual encoding.\n"
        "dscen reads CSV, TSV, Excel, Parquet, Arrow, NetCDF, .npy and Zarr. If it is text, name "
        f"its encoding with {flag('encoding')}."
    )


def cut_records(
    chunks: Iterable[bytes], dialect: Dialect, name: str, skipped: int = 0
) -> Iterator[Records]:
    """Yield the records below the first `skipped` lines."""
    rest, line = b"", 1
    for chunk in chunks:
        text = rest + chunk
        data = np.frombuffer(text, np.uint8)
        bounds = np.append(0, np.flatnonzero(data == ord("\n")) + 1)
        starts = np.arange(min(max(0, skipped + 1 - line), len(bounds) - 1), len(bounds))
        if dialect.quote and dialect.quote.encode() in text:
            starts = _outside_quotes(text, bounds, starts, dialect)
        offsets = pa.py_buffer(bounds[starts].astype(np.int32))
        texts = pa.StringArray.from_buffers(len(starts) - 1, offsets, pa.py_buffer(text))
        if len(texts):
            yield Records(dialect.tidied(texts), line + starts[:-1])
        rest, line = text[bounds[starts[-1]] :], line + int(starts[-1])
        if len(rest) > LINE_BYTES:
            break
    if rest:
        raise DscenError(
            f"The quote that opens on line {line} of {name} is not closed: the file is "
            f'truncated, or the quote is plain text.\nIn that case pass "none" to {flag("quote")}.'
        )


def _outside_quotes(text: bytes, bounds: Integers, starts: Integers, dialect: Dialect) -> Integers:
    """Keep those of the lines' starts that do not lie within a quoted cell."""
    quotes = np.flatnonzero(np.frombuffer(text, np.uint8) == ord(dialect.quote))
    uneven = np.flatnonzero(np.diff(np.searchsorted(quotes, bounds)) % 2)
    opens = _opening(dialect.quote, " \t" if dialect.separator == " " else dialect.separator)
    outside = np.ones(len(bounds), dtype=bool)
    opened = None
    for number in uneven[uneven >= starts[0]].tolist():
        line = text[bounds[number] : bounds[number + 1]]
        if opened is not None:
            outside[opened + 1 : number + 1] = False
            opened = None
        elif not line.startswith(b"# ") and opens.match(line):
            opened = number
    if opened is not None:
        outside[opened + 1 :] = False
    return starts[outside[starts]]


def _opening(quote: str, separators: str) -> re.Pattern[bytes]:
    """Return a pattern for a line that ends within quotes. The quote in 5" disk opens nothing."""
    quote, edge = re.escape(quote), re.escape(separators)
    opened = f" *+{quote}(?:[^{quote}]|{quote}{quote})*+"
    cell = f"(?:{opened}{quote}|(?! *{quote}))[^{edge}]*+"
    return re.compile(f"(?:{cell}[{edge}])*+{opened}$".encode())
