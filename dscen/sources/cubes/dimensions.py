"""Which dimensions of a cube make its rows, and which arrays its variables, labels and weights."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

from dscen.engine.panel.names import as_name, require_known, unique_names
from dscen.errors import DscenError
from dscen.phrases import listing
from dscen.sources.cubes.fields import Cube, Field, MemoryField
from dscen.sources.numbers import REAL_KINDS, not_real
from dscen.sources.options import PanelOptions
from dscen.sources.roles import Request, assign_roles
from dscen.sources.times.column_names import TIME_DIMENSIONS

MOST_COLUMNS = 1_000_000


@dataclass(frozen=True)
class Column:
    """One column of an array, which has a value for each row."""

    field: Field
    number: int = 0
    """Its position in C order over the field's dimensions that are not sample dimensions."""


@dataclass(frozen=True)
class Stacking:
    sizes: dict[str, int]
    """The sample dimensions, in the order of stacking."""
    columns: dict[str, Column]
    """All the columns that can be fetched."""
    groups: dict[str, list[str]]
    """The columns of each array that has several."""
    variables: tuple[str, ...]
    labels: tuple[str, ...]
    weights: Column | None
    notes: tuple[str, ...]


def choose_stacking(cube: Cube, options: PanelOptions) -> Stacking:
    aside = list(options.index or ())
    if options.weights_name:
        aside.append(options.weights_name)
    arrays = _arrays_to_match(cube, options.variables, aside)
    sizes = _sample_sizes(cube, arrays, options.sample_dims)
    stacked = [field for field in arrays if set(sizes) <= set(field.dims)]
    matched = arrays if options.variables else stacked
    columns, groups = _columns(cube, sizes, matched, [*aside, *(options.variables or ())])
    known = [*groups, *columns]
    for option, names in [("variables", options.variables), ("index", options.index)]:
        require_known(names or (), known, option=option, owner=cube.name)
    notes = [_stacking_note(sizes)] if len(sizes) > 1 else []
    passed_over = [field.name for field in arrays if field not in stacked]
    if options.variables is None and passed_over:
        notes.append(f"Left out, for lack of a sample dimension: {listing(passed_over)}.")
    variables = options.variables and expanded(options.variables, groups)
    roles = assign_roles(
        list(columns),
        [name for name in columns if columns[name].field in stacked],
        _default_labels(cube, sizes, columns),
        Request(variables, expanded(options.index or (), groups), options.weights_name),
        index="adds",
        owner=cube.name,
        advice="Name some with --variables.",
    )
    for name in roles.variables:
        _require_real(columns[name].field, cube)
    weights = _weights(cube, options.weights_name, columns, groups)
    # Where the rows span several dimensions, one without a coordinate is labelled by position.
    bare = [dim for dim in sizes if dim not in known] if len(sizes) > 1 else []
    columns |= {dim: Column(MemoryField(dim, [dim], pd.RangeIndex(sizes[dim]))) for dim in bare}
    labels = (*roles.labels, *bare)
    return Stacking(sizes, columns, groups, roles.variables, labels, weights, tuple(notes))


def expanded(names: Sequence[str], groups: dict[str, list[str]]) -> list[str]:
    """Return the columns that these names of columns or of whole arrays stand for."""
    return [column for name in names for column in groups.get(name, [name])]


def _arrays_to_match(cube: Cube, wanted: Sequence[str] | None, aside: Sequence[str]) -> list[Field]:
    numeric = [field for field in cube.data.values() if field.is_numeric and field.dims]
    if wanted is not None:
        found = [field for field in cube.fields.values() if field.name in wanted and field.dims]
        named = [field for field in found if field.is_numeric]
        if len(named) == len(wanted):
            return named
        # The other names can only be those of columns, such as "z/500".
        owners = [f for f in numeric if any(name.startswith(f"{f.name}/") for name in wanted)]
        wide = owners or [field for field in numeric if len(field.dims) > 1]
        if not wide:
            known = [name for name, field in cube.fields.items() if field.dims]
            require_known(wanted, known, option="variables", owner=cube.name)
            return found
        return list(dict.fromkeys([*named, *wide]))
    if arrays := [field for field in numeric if field.name not in aside] or numeric:
        return arrays
    if len(cube.data) == 1 and not next(iter(cube.data.values())).dims:
        raise DscenError(f"There are no rows in {cube.name}: it holds one single value.")
    if len(cube.data) == 1:
        _require_real(next(iter(cube.data.values())), cube)
    raise DscenError(
        f"There are no numeric arrays to match in {cube.name}; it holds {listing(cube.fields)}.\n"
        "Check the source, or name coordinates with --variables (variables=)."
    )


def _require_real(field: Field, cube: Cube) -> None:
    if field.decoder.is_time or field.dtype.kind not in REAL_KINDS:
        dtype = np.dtype("datetime64") if field.decoder.is_time else field.dtype
        raise not_real(cube.describe(field), dtype)


def _sample_sizes(cube: Cube, arrays: list[Field], given: Sequence[str] | None) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for field in arrays:
        sizes |= dict(zip(field.dims, field.shape, strict=True))
    if given is None:
        dims = _default_dims(cube, arrays, sizes)
    else:
        # An array without names has dim_0, dim_1 and so on, and a bare number is as good.
        dims = [f"dim_{dim}" if f"dim_{dim}" in sizes else dim for dim in given]
        require_known(dims, list(sizes), option="sample_dims", owner=cube.name)
    if len(set(dims)) < len(dims) or not any(set(dims) <= set(field.dims) for field in arrays):
        raise DscenError(
            f"No array of {cube.name} has all the sample dimensions {listing(dims)}: "
            f"{_shapes(arrays)}.\nChoose the dimensions of the arrays to match."
        )
    if empty := [dim for dim in dims if sizes[dim] == 0]:
        raise DscenError(f"There are no rows in {cube.name}: {listing(empty)} has length 0.")
    for field in cube.fields.values():
        _require_fit(field, {dim: sizes[dim] for dim in dims}, cube, field in arrays)
    return {dim: sizes[dim] for dim in dims}


def _require_fit(field: Field, sizes: dict[str, int], cube: Cube, matched: bool) -> None:
    for dim, size in zip(field.dims, field.shape, strict=True):
        if size != sizes.get(dim, size) and (matched or field.name in cube.coordinates):
            raise DscenError(
                f'{cube.describe(field)} has {size:,} entries along "{dim}", but others have '
                f"{sizes[dim]:,}.\nIf a write was interrupted, finish it. Else choose arrays of "
                "one length with --variables (variables=)."
            )


def _default_dims(cube: Cube, arrays: list[Field], sizes: dict[str, int]) -> list[str]:
    if len(sizes) == 1:
        return list(sizes)
    times = [dim for dim in sizes if _is_time(cube, dim)]
    if len(arrays) == 1 and len(sizes) == 2:
        return (times or list(sizes))[:1]
    widest = max(arrays, key=lambda field: len(field.dims)).dims
    choices = {widest, *((dim,) for dim in times or sizes), widest[:-1]} - {()}
    lines = [_choice(dims, arrays, sizes) for dims in sorted(choices, key=lambda c: (-len(c), c))]
    raise DscenError(
        f"It is not clear what a row of {cube.name} is: it holds {_shapes(arrays)}.\nName the "
        "dimensions that are stacked into rows with --sample-dims (sample_dims=); the others "
        "become variables. For example:\n" + "\n".join(lines)
    )


def _choice(dims: tuple[str, ...], arrays: list[Field], sizes: dict[str, int]) -> str:
    n_rows = math.prod(sizes[dim] for dim in dims)
    values = sum(math.prod(field.shape) for field in arrays if set(dims) <= set(field.dims))
    return f"  --sample-dims {','.join(dims)}: {n_rows:,} rows of {values // max(1, n_rows):,}"


def _shapes(arrays: list[Field]) -> str:
    shown = [
        f"{field.name or 'an array'} ({', '.join(map('{}: {}'.format, field.dims, field.shape))})"
        for field in arrays[:6]
    ]
    return ", ".join(shown) + (" and more" if len(arrays) > 6 else "")


def _is_time(cube: Cube, dim: str) -> bool:
    coordinate = cube.coordinates.get(dim)
    if coordinate is None:
        return dim.lower() in TIME_DIMENSIONS
    dated = coordinate.dtype.kind == "M" or isinstance(coordinate.dtype, pd.PeriodDtype)
    return dated or coordinate.decoder.is_time or dim.lower() in TIME_DIMENSIONS


def _stacking_note(sizes: dict[str, int]) -> str:
    return "Rows are stacked from " + " × ".join(f"{d} ({n:,})" for d, n in sizes.items()) + "."


def _columns(
    cube: Cube, sizes: dict[str, int], arrays: list[Field], asked: Sequence[str]
) -> tuple[dict[str, Column], dict[str, list[str]]]:
    """Name every column of the cube. Those of its only array go by their coordinates alone.

    The names must not depend on what is chosen, or `check` would not know a panel's own scenarios.
    """
    stacked = [f for f in cube.data.values() if f.is_numeric and set(sizes) <= set(f.dims)]
    names: list[str] = []
    found: list[Column] = []
    entries = cache(partial(_entries, cube))
    for field in cube.fields.values():
        along = dict(zip(field.dims, field.shape, strict=True))
        shared = [along[dim] == size for dim, size in sizes.items() if dim in along]
        others = {dim: size for dim, size in along.items() if dim not in sizes}
        count, needed = math.prod(others.values()), field in arrays or field.name in asked
        if count > MOST_COLUMNS and needed:
            raise DscenError(
                f"{cube.describe(field)} would give {count:,} variables, and dscen takes at most "
                f"{MOST_COLUMNS:,}.\nStack more dimensions into rows with --sample-dims "
                "(sample_dims=), or transpose the array."
            )
        if not shared or not all(shared) or count > (MOST_COLUMNS if needed else 10_000):
            continue
        if not others:
            names.append(cube.label_names.get(field.name, field.name) or "x0")
        else:
            names += _column_names(others, "" if stacked == [field] else field.name, entries)
        found += [Column(field, number) for number in range(count)]
    columns = dict(zip(unique_names(names), found, strict=True))
    groups: dict[str, list[str]] = {}
    for name, column in columns.items():
        if column.field.name not in columns:
            groups.setdefault(column.field.name, []).append(name)
    return columns, groups


def _column_names(
    others: dict[str, int], prefix: str, entries: Callable[[str, int], list[str]]
) -> list[str]:
    letter = "x" if len(others) == 1 and not prefix else ""
    levels = [entries(dim, n) or [f"{letter}{i}" for i in range(n)] for dim, n in others.items()]
    return ["/".join([prefix, *names] if prefix else names) for names in itertools.product(*levels)]


def _entries(cube: Cube, dim: str, size: int) -> list[str]:
    """Return a dimension's coordinate as text, if it has one."""
    coordinate = cube.coordinates.get(dim)
    if coordinate is None or coordinate.shape != (size,) or size == 0:
        return []
    values = coordinate.load()
    dated = values.dtype.kind in "Mm"
    return list(pd.Index(values).astype(str)) if dated else list(map(as_name, values))


def _default_labels(cube: Cube, sizes: dict[str, int], columns: dict[str, Column]) -> list[str]:
    labels = {
        name: column.field
        for name, column in columns.items()
        if set(column.field.dims) <= set(sizes)
        and name not in cube.stacked
        and (column.field.name in cube.coordinates or not column.field.is_numeric)
    }
    rank = {dim: place for place, dim in enumerate(sizes)}
    return sorted(labels, key=lambda name: rank.get(labels[name].name, len(rank)))


def _weights(
    cube: Cube, name: str | None, columns: dict[str, Column], groups: dict[str, list[str]]
) -> Column | None:
    if name is None:
        return None
    if name in groups or (name in cube.fields and name not in columns):
        raise DscenError(
            f'The row weights "{name}" have the dimensions {listing(cube.fields[name].dims)}, so '
            "they are not one for each row.\nName an array over the sample dimensions only."
        )
    require_known([name], list(columns), option="row_weights", owner=cube.name)
    _require_real(columns[name].field, cube)
    return columns[name]
