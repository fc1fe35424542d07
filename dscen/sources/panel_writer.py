"""Writing a panel as a Zarr store, whose chunks tasks may write in any order."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.io import Location, layout
from dscen.io.atomic import ROOT
from dscen.io.destination import SEAL_KEY, Output, store_keys
from dscen.io.layout import ROW, VALUES, VARIABLE, LabelCodec
from dscen.io.stores import add_array, array_keys, write_rows, written_store

MIXTURE_KEY = "dscen_mixture"
"""The attribute in which `generate` notes its arguments."""


@dataclass(frozen=True)
class PanelWriter:
    """An unfinished panel: the Zarr arrays of its values and then of each label."""

    arrays: Sequence[Any]
    codecs: Mapping[str, LabelCodec]
    chunk_rows: int

    def encode(self, labels: pd.DataFrame) -> list[NDArray[Any]]:
        """Turn some rows' labels into what their arrays hold."""
        return [codec.encode(labels[name]) for name, codec in self.codecs.items()]

    def write(self, start: int, chunks: Sequence[NDArray[Any]]) -> int:
        """Write one chunk of each array from the row `start`, and return where they stop."""
        for array, chunk in zip(self.arrays, chunks, strict=True):
            write_rows(array, start, chunk)
        return start + len(chunks[0])


def panel_output(
    dest: str | PathLike[str], kind: str, overwrite: bool, sources: Iterable[str] = ()
) -> Output:
    """Describe the output of a panel. Without a `kind`, replacing a store needs `overwrite`."""
    target = Location.of(dest)
    if target.suffix != ".zarr":
        raise DscenError(
            f"The destination {target} does not end in .zarr.\n"
            "Name a Zarr store, after any sources, such as panel.zarr."
        )
    return Output(target, kind, overwrite, sources, partial(_is_expendable, kind))


@contextmanager
def written_panel(
    output: Output,
    n_rows: int,
    variables: Sequence[str],
    dtype: np.dtype[Any],
    first_labels: pd.DataFrame,
    attributes: Mapping[str, Any],
) -> Iterator[PanelWriter]:
    """Give a writer whose panel takes the output's place if the block ends without an error.

    The `first_labels` settle how each label is stored.
    """
    codecs = {name: LabelCodec.of(first_labels[name]) for name in first_labels.columns}
    keys = array_keys(codecs, (VALUES, ROW, VARIABLE))
    rows, columns = {ROW: n_rows}, {VARIABLE: len(variables)}
    chunk_rows = min(layout.rows_per_block(len(variables)), n_rows)
    with written_store(output) as group:
        noted = {"version": layout.VERSION, "labels": [list(pair) for pair in keys.items()]}
        group.update_attributes({**attributes, layout.ATTRIBUTE: noted})
        attached = {"coordinates": " ".join(keys.values())} if keys else {}
        arrays = [add_array(group, VALUES, rows | columns, dtype, attached, chunk_rows)]
        for key, codec in zip(keys.values(), codecs.values(), strict=True):
            arrays.append(add_array(group, key, rows, codec.dtype, codec.attributes(), chunk_rows))
        yield PanelWriter(arrays, codecs, chunk_rows)
        names = np.array(variables, dtype=object)
        add_array(group, VARIABLE, columns, names.dtype)[:] = names


def _is_expendable(kind: str, target: Location) -> bool:
    """Tell whether a store without a seal holds nothing but what dscen has put there."""
    if (root := target.read(ROOT)) is None:
        # A writer that is killed leaves a new remote store with chunks alone.
        is_own = not target.is_local and VALUES in target.children()
        own_keys = r"[^/]+/c\.\d+(\.0)?"
    else:
        # Releases up to 0.2.0 did not seal what `generate` wrote.
        is_own = bool(kind) and MIXTURE_KEY.encode() in root and SEAL_KEY.encode() not in root
        own_keys = r"((panel|variable)/)?zarr\.json|panel/c\.\d+\.0|variable/c\.0"
    return is_own and all(re.fullmatch(own_keys, key) for key in store_keys(target))
