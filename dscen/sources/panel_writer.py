"""Writing a panel as a Zarr store, whose chunks tasks may write in any order.

Zarr encodes each array in memory, and its files are then put in place like all others. So they
share one way to retry and to fail, and the root's metadata can come last.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from dscen.engine import stop_if_abandoned
from dscen.errors import DscenError, silenced
from dscen.io import Location, StorageError, layout
from dscen.io.atomic import staged_store
from dscen.io.destination import Output
from dscen.io.layout import LabelCodec
from dscen.io.seals import SEAL_KEY, blank_seal, sealed_root, store_keys

MIXTURE_KEY = "dscen_mixture"
"""The attribute in which `generate` notes its arguments."""

_ROOT = "zarr.json"
_PLAIN_NAME = re.compile(r"[^\W_][\w -]{0,60}(?<! )")


@dataclass(frozen=True)
class PanelWriter:
    """An unfinished panel. It pickles, so that each task can write its own chunks."""

    stage: Location
    n_rows: int
    variables: Sequence[str]
    dtype: np.dtype[Any]
    labels: Mapping[str, tuple[str, LabelCodec]] = field(default_factory=dict)
    """Each label's name, with the key of its array and the way that it is stored."""

    @property
    def chunk_rows(self) -> int:
        return min(layout.rows_per_block(len(self.variables)), self.n_rows)

    def encode(self, labels: pd.DataFrame) -> dict[str, NDArray[Any]]:
        """Turn some rows' labels into what `write` takes."""
        return {key: codec.encode(labels[name]) for name, (key, codec) in self.labels.items()}

    def write(self, start: int, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Write whole chunks of these arrays from the row `start`. Only the last may be short."""
        for key, values in arrays.items():
            files: dict[str, Any] = {}
            # Zarr stores text just as it stores its UTF-8, but takes three times as long over it.
            with silenced("The data type .* does not have a Zarr V3 specification"):
                array = self._array(files, key, text_as="variable_length_bytes")
            # One chunk at a time, which Zarr takes without a copy.
            for first in range(0, len(values), self.chunk_rows):
                chunk = values[first : first + self.chunk_rows]
                files.clear()
                array[start + first : start + first + len(chunk)] = chunk
                # After an error the store is removed, and a write would make it anew.
                stop_if_abandoned()
                self._put(files)

    def finish(self, attributes: Mapping[str, Any]) -> None:
        """Check that no chunk is absent, and only then write the metadata."""
        present = set((self.stage / layout.VALUES).children())
        for number in range(-(-self.n_rows // self.chunk_rows)):
            if f"c.{number}.0" not in present:
                raise StorageError(
                    f"Chunk {number} did not arrive in {self.stage}, so the panel was not kept.\n"
                    "Write to a disk or an object store that all workers share."
                )
        files: dict[str, Any] = {}
        keys = {name: key for name, (key, _) in self.labels.items()}
        noted = {"version": layout.VERSION, "labels": [list(pair) for pair in keys.items()]}
        group = zarr.create_group(
            MemoryStore(files), zarr_format=3, attributes={**attributes, layout.ATTRIBUTE: noted}
        )
        for key in (layout.VALUES, *keys.values()):
            self._array(files, key)
        self._array(files, layout.VARIABLE)[:] = np.array(self.variables, dtype=object)
        # Zarr warns that its specification lacks this; xarray warns if a store does.
        with silenced("Consolidated metadata"):
            zarr.consolidate_metadata(group.store)
        root = files.pop(_ROOT).to_bytes()
        self._put(files)
        if SEAL_KEY in attributes:
            root = sealed_root(root, self.stage)
        (self.stage / _ROOT).write(root)

    def _array(self, files: dict[str, Any], key: str, text_as: str = "str") -> "zarr.Array[Any]":
        """Make one of the panel's arrays, in a store that keeps its files in this mapping."""
        codecs = dict(self.labels.values())
        sizes = {layout.ROW: self.n_rows, layout.VARIABLE: len(self.variables)}
        chunk_sizes = sizes | {layout.ROW: self.chunk_rows}
        attributes: dict[str, Any]
        if key == layout.VALUES:
            dims, dtype = [layout.ROW, layout.VARIABLE], self.dtype
            attributes = {"coordinates": " ".join(codecs)} if codecs else {}
        elif key == layout.VARIABLE:
            dims, dtype, attributes = [layout.VARIABLE], np.dtype(object), {}
        else:
            dims, dtype, attributes = [layout.ROW], codecs[key].dtype, codecs[key].attributes()
        typesize = 1 if dtype.hasobject else dtype.itemsize
        blosc = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle", typesize=typesize)
        return zarr.create_array(
            MemoryStore(files),
            name=key,
            zarr_format=3,
            shape=[sizes[dim] for dim in dims],
            chunks=tuple(chunk_sizes[dim] for dim in dims),
            dimension_names=dims,
            dtype=text_as if dtype.hasobject else dtype,
            fill_value=np.nan if dtype.kind == "f" else None,
            # Blosc decodes most damaged bytes without complaint; the checksum does not.
            compressors=[blosc, Crc32cCodec()],
            # Dots and not slashes: a folder for each chunk would double the files.
            chunk_key_encoding={"name": "default", "separator": "."},
            attributes=attributes,
            config={"write_empty_chunks": True},
        )

    def _put(self, files: Mapping[str, Any]) -> None:
        for name, file in files.items():
            (self.stage / name).write(file.to_bytes())


@contextmanager
def write_panel(
    output: Output,
    n_rows: int,
    variables: Sequence[str],
    dtype: np.dtype[Any],
    *,
    first_labels: pd.DataFrame | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> Iterator[PanelWriter]:
    """Give a writer whose panel takes the output's place if the block ends without an error.

    The `first_labels` settle how each label is stored.
    """
    require_store(output)
    labels = {} if first_labels is None else _stored_labels(first_labels)
    seal = {SEAL_KEY: blank_seal(output.kind)} if output.kind else {}
    with staged_store(output.target) as stage:
        writer = PanelWriter(stage, n_rows, variables, dtype, labels)
        yield writer
        writer.finish({**(attributes or {}), **seal})
        if stage != output.target:  # Hours may have passed, in which the earlier store changed.
            require_store(output)


def require_store(output: Output) -> None:
    """Refuse an output that is no place for a panel."""
    if output.target.suffix != ".zarr":
        raise DscenError(
            f"The destination {output.target} does not end in .zarr.\n"
            "Name a Zarr store, after any sources, such as panel.zarr."
        )
    output.require(lambda target: _is_abandoned(target) or _is_from_before_seals(output))


def _is_from_before_seals(output: Output) -> bool:
    """Tell whether `generate` would replace its own store from a release up to 0.2.0."""
    root = output.target.read(_ROOT) or b""
    if not output.kind or MIXTURE_KEY.encode() not in root or SEAL_KEY.encode() in root:
        return False
    own = r"((panel|variable)/)?zarr\.json|panel/c\.\d+\.0|variable/c\.0"
    return all(re.fullmatch(own, key) for key in store_keys(output.target))


def _is_abandoned(target: Location) -> bool:
    """Tell whether a remote place holds only a panel's chunks, as a killed writer leaves them."""
    if target.is_local or layout.VALUES not in target.children() or (target / _ROOT).exists():
        return False
    return all(re.fullmatch(r"[^/]+/c\.\d+(\.0)?", key) for key in target.all_keys())


def _stored_labels(labels: pd.DataFrame) -> dict[str, tuple[str, LabelCodec]]:
    stored, taken = {}, {layout.VALUES, layout.ROW, layout.VARIABLE}
    for number, name in enumerate(labels.columns):
        # CF lists coordinates with spaces between them, and some disks ignore case.
        key = name.replace(" ", "_") if _PLAIN_NAME.fullmatch(name) else f"label_{number}"
        while key.lower() in taken:
            key += "_"
        taken.add(key.lower())
        stored[name] = key, LabelCodec.of(labels[name])
    return stored
