"""One cube from several that hold other variables, or later stretches of the same ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.fields import Cube, Field, Packing, Reader, Selection, shift
from dscen.sources.options import PanelOptions


def joined(cubes: Sequence[Cube]) -> Cube:
    """Join the cubes of one archive, which all bear its name."""
    stretches: dict[frozenset[str], list[Cube]] = {}
    for cube in cubes:
        stretches.setdefault(frozenset(cube.data), []).append(cube)
    whole, *others = map(_in_sequence, stretches.values())
    for other in others:
        sizes = _sizes(whole)
        for name, field in other.fields.items():
            # A lone value, such as the height of a sensor, labels no row.
            if name in whole.fields and field.dims and not _are_equal(whole.fields[name], field):
                raise _misfit(whole, f'"{name}" differs between them')
        if unlike := [dim for dim, size in _sizes(other).items() if sizes.get(dim, size) != size]:
            raise _misfit(whole, f'the length of "{unlike[0]}" differs between them')
        whole = replace(
            whole, data=whole.data | other.data, coordinates=whole.coordinates | other.coordinates
        )
    return whole


def _in_sequence(cubes: Sequence[Cube]) -> Cube:
    first = cubes[0]
    if len(cubes) == 1:
        return first
    if any(cube.fields.keys() != first.fields.keys() for cube in cubes):
        raise _misfit(first, "they have the same variables, but other coordinates")
    axes = [name for name, field in first.coordinates.items() if field.dims == (name,)]
    varying = [
        dim for dim in axes if not all(_are_equal(first.fields[dim], c.fields[dim]) for c in cubes)
    ]
    if len(varying) != 1:
        raise _misfit(first, "they have the same variables, but follow on along no one coordinate")
    dim = varying[0]
    spans = [(_values(cube.fields[dim]), cube) for cube in cubes if cube.fields[dim].shape[0]]
    spans.sort(key=lambda span: span[0].min())
    if any(earlier.max() >= later.min() for (earlier, _), (later, _) in pairwise(spans)):
        raise _misfit(first, f'they overlap along "{dim}"')

    def join(name: str) -> Field:
        parts = [cube.fields[name] for _, cube in spans]
        forms = {
            (p.dims, *(n for d, n in zip(p.dims, p.shape, strict=True) if d != dim)) for p in parts
        }
        if len(forms) == 1 and dim in parts[0].dims:
            return _JoinedField(parts, parts[0].dims.index(dim))
        if parts[0].dims and not all(_are_equal(parts[0], part) for part in parts[1:]):
            raise _misfit(first, f'"{name}" differs between them')
        return parts[0]

    data, coordinates = (
        {name: join(name) for name in own} for own in (first.data, first.coordinates)
    )
    return replace(first, data=data, coordinates=coordinates)


def _sizes(cube: Cube) -> dict[str, int]:
    return {d: n for f in cube.fields.values() for d, n in zip(f.dims, f.shape, strict=True)}


def _values(field: Field) -> NDArray[Any]:
    return np.asarray(field.take({0: np.arange(field.shape[0])}))


def _are_equal(one: Field, other: Field) -> bool:
    if (one.dims, one.shape) != (other.dims, other.shape):
        return False
    if one is other or 0 in one.shape:
        return True
    ours, theirs = _values(one), _values(other)
    return bool(((ours == theirs) | ((ours != ours) & (theirs != theirs))).all())


def _misfit(cube: Cube, cause: str) -> DscenError:
    return DscenError(
        f"The files in {cube.name} do not make one cube: {cause}.\nUnpack it, and name one file; "
        "or join them with xarray, and pass the result."
    )


class _JoinedField(Field):
    """An array in several files. Each has its own packing, so the reader gives unpacked values."""

    def __init__(self, parts: Sequence[Field], axis: int):
        first = parts[0]
        self._parts, self._axis = parts, axis
        self._bounds = np.cumsum([0, *(part.shape[axis] for part in parts)])
        self.name, self.dims, self.is_time = first.name, first.dims, first.is_time
        self.shape = (*first.shape[:axis], int(self._bounds[-1]), *first.shape[axis + 1 :])
        self.dtype = np.dtype(np.float64) if first.dtype.kind in "iuf" else first.dtype

    @property
    def masking(self) -> str:
        return "".join(part.masking for part in self._parts)

    def edges(self, axis: int) -> Integers | None:
        if axis != self._axis:
            return self._parts[0].edges(axis)
        own = [
            (part.edges(axis), start)
            for part, start in zip(self._parts, self._bounds, strict=False)
        ]
        if any(edges is None for edges, _ in own):
            return None
        return np.unique(np.concatenate([edges + start for edges, start in own]))

    def scratch_bytes(self) -> int:
        return max(part.scratch_bytes() for part in self._parts)

    def validate(self, options: PanelOptions) -> list[str]:
        return [note for part in self._parts for note in part.validate(options)]

    def reader(self, selections: Sequence[Selection]) -> Reader:
        readers: list[Any] = [
            part.reader([tuple(slice(0, size) for size in part.shape)]) for part in self._parts
        ]
        packings = [part.packing or Packing() for part in self._parts]
        return _JoinedReader(f'"{self.name}"', readers, packings, self._bounds, self._axis)

    def take(self, points: Mapping[int, Integers]) -> Any:
        if self._axis not in points:
            others = [axis for axis in range(len(self.dims)) if axis not in points]
            taken = [part.take(points) for part in self._parts]
            return np.concatenate(taken, axis=1 + others.index(self._axis))
        owners = np.searchsorted(self._bounds, points[self._axis], side="right") - 1
        taken = []
        for number in np.unique(owners):
            own = {axis: positions[owners == number] for axis, positions in points.items()}
            own[self._axis] = own[self._axis] - self._bounds[number]
            taken.append(np.asarray(self._parts[number].take(own)))
        return np.concatenate(taken)[np.argsort(np.argsort(owners, kind="stable"))]

    def label_decoder(self) -> Any:
        return super().label_decoder() if self.is_numeric else None

    def stamp(self) -> str:
        return str([part.stamp() for part in self._parts])


@dataclass(frozen=True, repr=False)
class _JoinedReader:
    what: str
    readers: Sequence[Reader]
    packings: Sequence[Packing]
    bounds: Integers
    axis: int

    def read(self, selection: Selection) -> NDArray[Any]:
        wanted, pieces = selection[self.axis], []
        for number, (start, stop) in enumerate(pairwise(self.bounds.tolist())):
            own: slice | Integers
            if isinstance(wanted, slice):
                own = slice(max(wanted.start, start), min(wanted.stop, stop))
                is_empty = own.start >= own.stop
            else:
                own = wanted[(start <= wanted) & (wanted < stop)]
                is_empty = not len(own)
            if not is_empty:
                within = (*selection[: self.axis], shift(own, -start), *selection[self.axis + 1 :])
                stored = self.readers[number].read(within)
                pieces.append(self.packings[number].unpack(stored, self.what))
        return np.concatenate(pieces, axis=self.axis)
