"""Dask DataFrames. Their partitions are computed wherever the blocks are needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import pandas as pd
import pyarrow as pa
from dask.base import tokenize
from dask.delayed import Delayed

from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.numerics.arrays import Integers
from dscen.sources.roles import Request
from dscen.sources.tables.chunks import ParsedPiece
from dscen.sources.tables.options import TableOptions
from dscen.sources.tables.source import Blocks, Table, TableSource
from dscen.sources.tables.typed import OPTIONS, typed_table

_NAME = "the DataFrame"


@dataclass(frozen=True, repr=False)
class Partition:
    frame: Delayed
    n_rows: int
    names: Sequence[str]
    """Those of the index's levels, where the index is a label, and then of the columns."""
    columns: Sequence[str]

    def narrowed(self, columns: Sequence[str]) -> "Partition":
        return replace(self, columns=list(columns))

    def lazily(self) -> Delayed:
        return dask.delayed(_piece)(self.frame, self.n_rows, tuple(self.names), tuple(self.columns))

    def read(self, start: int, stop: int) -> Iterator[pa.Table]:
        yield self.lazily().content.slice(start, stop - start).combine_chunks().compute()

    def take(self, rows: Integers) -> pa.Table:
        return self.lazily().take(rows).compute()

    def locate(self, row: int) -> None:
        return None


class DaskFrameSource(TableSource):
    def _blocks(self, pieces: list[Partition], start: int, stop: int) -> Delayed:
        missing = dask.delayed(self._table.missing, traverse=False)
        computed = [piece.lazily() for piece in pieces]
        return dask.delayed(Blocks)(computed, start, stop, self._step, missing)

    def _take(self, wanted: list[tuple[Partition, Integers]]) -> list[pa.Table]:
        return list(dask.compute(*(piece.lazily().take(rows) for piece, rows in wanted)))


def read_dask_frame(frame: Any, request: Request, options: TableOptions) -> Table:
    """Describe the frame.

    That computes it once, since Dask does not know its partitions' lengths.
    """
    options.refuse_all_but(OPTIONS, _NAME)
    frame = frame.to_frame() if frame.ndim == 1 else frame
    own = unique_names(frame.columns)
    is_lazy = not isinstance(frame, pd.DataFrame)
    if is_lazy:
        from dask.dataframe.utils import make_meta

        index = make_meta(frame).index
    else:
        index = frame.index
    # An unnamed integer index only counts the rows, and often anew in each partition.
    counts = index.name is None and index.dtype.kind == "i"
    levels = [] if counts else ["index" if name is None else name for name in index.names]
    levels = unique_names(levels, taken=own)
    names = [*levels, *own]
    parts = frame.to_delayed() if is_lazy else [dask.delayed(frame)]
    facts = dask.compute(*(dask.delayed(_describe)(part, tuple(names)) for part in parts))
    pieces = [Partition(part, n, names, names) for part, (n, _) in zip(parts, facts, strict=True)]
    try:
        schemas = [schema for n_rows, schema in facts if n_rows] or [facts[0][1]]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise DscenError(
            f"The partitions of {_NAME} differ in their types: {error}.\nSet them with astype."
        ) from None
    return typed_table(_NAME, pieces, schema, levels, request, options, tokenize(frame))


def _describe(frame: pd.DataFrame, names: Sequence[str]) -> tuple[int, pa.Schema]:
    return len(frame), _as_table(frame, names, names).schema


def _piece(
    frame: pd.DataFrame, n_rows: int, names: Sequence[str], columns: Sequence[str]
) -> ParsedPiece:
    if len(frame) != n_rows:
        raise DscenError(
            f"A partition of {_NAME} had {n_rows:,} rows, and now has {len(frame):,}.\n"
            "dscen reads it several times: seed whatever is random in it, or call persist()."
        )
    return ParsedPiece(_as_table(frame, names, columns), n_rows)


def _as_table(frame: pd.DataFrame, names: Sequence[str], columns: Sequence[str]) -> pa.Table:
    n_levels = len(names) - frame.shape[1]
    positions = {name: position - n_levels for position, name in enumerate(names)}
    arrays = []
    for name in columns:
        at = positions[name]
        values = frame.iloc[:, at] if at >= 0 else frame.index.get_level_values(at + n_levels)
        try:
            array = pa.array(values, from_pandas=True)
        except pa.ArrowException as error:
            raise DscenError(
                f'Column "{name}" of {_NAME} holds neither real numbers nor plain labels: {error}.'
                "\nConvert it, or drop it."
            ) from None
        arrays.append(array.cast(pa.string()) if pa.types.is_dictionary(array.type) else array)
    return pa.table(arrays, list(columns))
