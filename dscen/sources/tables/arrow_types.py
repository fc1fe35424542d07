"""Arrow's types: their plain forms, and the one type of a column that several files share."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dscen.errors import DscenError
from dscen.sources.numbers import is_a


def is_real(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Return the type without its encoding. Categories that are no numbers become text."""
    if pa.types.is_run_end_encoded(kind):
        return plain_type(kind.value_type)
    if pa.types.is_dictionary(kind):
        return kind.value_type if is_real(kind.value_type) else pa.string()
    if pa.types.is_binary_view(kind):
        return pa.binary()
    return pa.string() if pa.types.is_string_view(kind) else kind


def common_schema(schemas: Mapping[str, pa.Schema]) -> pa.Schema:
    """Return the first file's columns, in types that hold every file's values.

    `schemas` has each file's plain types, under its name.
    """
    fields = []
    for column in next(iter(schemas.values())).names:
        kinds = {schema.field(column).type: file for file, schema in schemas.items()}
        try:
            fields.append((column, _common_type(list(kinds))))
        except pa.ArrowException:
            found = " but ".join(f"{kind} in {file}" for kind, file in kinds.items())
            raise DscenError(
                f'Column "{column}" is {found}.\nGive it one type in all files.'
            ) from None
    return pa.schema(fields)


def _common_type(kinds: list[pa.DataType]) -> pa.DataType:
    kinds = [kind for kind in kinds if not pa.types.is_null(kind)] or kinds
    if len(kinds) > 1 and all(map(is_real, kinds)) and not all(map(pa.types.is_integer, kinds)):
        return pa.float64()
    if any(map(pa.types.is_timestamp, kinds)):
        # A date is its midnight, in no zone.
        kinds = [pa.timestamp("s") if pa.types.is_date(kind) else kind for kind in kinds]
    schemas = [pa.schema([("column", kind)]) for kind in kinds]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0).type


def converted(values: pa.Array, wanted: pa.Field, file: object) -> pa.Array:
    """Return a file's values in the table's type for them, and refuse those that it cannot hold."""
    try:
        if pa.types.is_run_end_encoded(values.type):
            positions = pa.RunEndEncodedArray.from_buffers(
                pa.run_end_encoded(values.type.run_end_type, pa.int64()),
                len(values),
                [None],
                offset=values.offset,
                children=[values.run_ends, pa.array(range(len(values.values)), pa.int64())],
            )
            return converted(values.values, wanted, file).take(pc.run_end_decode(positions))
        if pa.types.is_dictionary(values.type):
            return converted(values.dictionary, wanted, file).take(values.indices)
        if pa.types.is_floating(wanted.type) and pa.types.is_decimal(values.type):
            # Arrow's own cast from decimals is not correctly rounded.
            return values.cast(pa.string()).cast(wanted.type)
        return values.cast(wanted.type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        raise DscenError(
            f'Column "{wanted.name}" is {values.type} in {file}, and does not fit the table\'s '
            f"{wanted.type}: {str(error).rstrip('.')}.\nGive it one type in all files."
        ) from None


def with_plain_numbers(source: Any) -> Any:
    """Return an Arrow or Polars object with its numbers in types that pandas takes for numbers.

    Anything else is returned as it is.
    """
    if is_a(source, "polars", "DataFrame", "LazyFrame", "Series"):
        return _within_64_bits(source)
    if isinstance(source, pa.Table | pa.RecordBatch):
        for place, column in enumerate(source.schema):
            if pa.types.is_dictionary(column.type) and is_real(column.type.value_type):
                plain = column.with_type(column.type.value_type)
                source = source.set_column(place, plain, source[place].cast(plain.type))
    return source


def _within_64_bits(source: Any) -> Any:
    """Cast Polars' integers of 128 bits, which neither Arrow nor NumPy has."""
    import polars as pl

    is_series = isinstance(source, pl.Series)
    frame = source.to_frame() if is_series else source
    try:
        types = frame.collect_schema()
    except pl.exceptions.PolarsError:  # A query that fails is reported when it is run.
        return source
    wide = {name: pl.Int64 for name, kind in types.items() if str(kind).endswith("Int128")}
    if not wide:
        return source
    try:
        frame = frame.cast(wide)
    except pl.exceptions.InvalidOperationError as error:
        cause = str(error).partition("\n")[0]
        raise DscenError(
            f"The {type(source).__name__} holds integers beyond 64 bits: {cause}.\nCast that "
            "column to String for a label, or to Float64 to accept the rounding."
        ) from None
    return frame.to_series() if is_series else frame
