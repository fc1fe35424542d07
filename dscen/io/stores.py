"""Writing a Zarr store of format 3 that xarray reads, be it a panel or a result."""

import asyncio
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.dtype import VariableLengthUTF8
from zarr.storage import MemoryStore

from dscen.errors import silenced
from dscen.io import Location, StorageError
from dscen.io.atomic import ROOT, staged_store
from dscen.io.destination import SEAL_KEY, Output, blank_seal, sealed_root


class _Draft(MemoryStore):
    """Puts chunks in place at once, from any process, and keeps the metadata for the end."""

    def __init__(self, stage: Location):
        self.stage = stage
        self.metadata: dict[str, Any] = {}
        super().__init__(self.metadata)

    async def set(self, key: str, value: Any, byte_range: Any = None) -> None:
        if key.endswith(ROOT):
            self.metadata[key] = value
        else:
            await asyncio.to_thread((self.stage / key).write, value.as_buffer_like())


class _Text(VariableLengthUTF8):
    """Zarr's text, held as the Python strings that its codec takes.

    Turning them into NumPy's strings and back would take four times as long as encoding them.
    """

    def to_native_dtype(self) -> Any:
        return np.dtype(object)


@contextmanager
def written_store(output: Output) -> Iterator[zarr.Group]:
    """Give an empty group, which takes the output's place if the block ends without an error.

    Its arrays pickle, so tasks may write them, a whole chunk at a time and in any order.
    """
    output.require()
    with staged_store(output.target) as stage:
        draft = _Draft(stage)
        seal = {SEAL_KEY: blank_seal(output.kind)} if output.kind else {}
        group = zarr.create_group(draft, zarr_format=3, attributes=seal)
        yield group
        for key, array in group.arrays():
            if len((stage / key).children()) != array.nchunks:
                raise StorageError(
                    f"Some chunks did not arrive in {stage}, so the store was not kept.\n"
                    "Write to a disk or an object store that all workers share."
                )
        # Zarr warns that its specification lacks this; xarray warns if a store does.
        with silenced("Consolidated metadata"):
            zarr.consolidate_metadata(draft)
        root = draft.metadata.pop(ROOT).to_bytes()
        for key, content in draft.metadata.items():
            (stage / key).write(content.to_bytes())
        (stage / ROOT).write(sealed_root(root, stage) if seal else root)
        if stage != output.target:  # Hours may have passed, in which the earlier store changed.
            output.require()


def add_array(
    group: zarr.Group,
    key: str,
    sizes: Mapping[str, int],
    dtype: np.dtype[Any],
    attributes: Mapping[str, Any] | None = None,
    chunk_rows: int | None = None,
) -> "zarr.Array[Any]":
    """Make an array over the dimensions in `sizes`. Objects are text; the default is one chunk."""
    length, *others = sizes.values()
    typesize = 1 if dtype.hasobject else dtype.itemsize
    stored: Any = _Text() if dtype.hasobject else dtype
    blosc = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle", typesize=typesize)
    return group.create_array(
        key,
        shape=(length, *others),
        chunks=(chunk_rows or length, *others),
        dimension_names=list(sizes),
        dtype=stored,
        fill_value=np.nan if dtype.kind == "f" else None,
        # Blosc decodes most damaged bytes without complaint; the checksum does not.
        compressors=[blosc, Crc32cCodec()],
        # Dots and not slashes: a folder for each chunk would double the files.
        chunk_key_encoding={"name": "default", "separator": "."},
        attributes=dict(attributes or {}),
        config={"write_empty_chunks": True},
    )


def write_rows(array: "zarr.Array[Any]", start: int, values: NDArray[Any]) -> None:
    """Set an array's rows from `start` on, with all of Zarr's work done in this thread.

    Plain assignment hands each chunk from thread to thread six times, and while several tasks do
    so, their cores idle for a quarter of the time.
    """
    rows = slice(start, start + len(values))
    if _has_running_loop():  # As in a notebook. A thread can run only one.
        array[rows] = values
        return
    with closing(asyncio.new_event_loop()) as loop:
        loop.set_default_executor(_InThisThread())
        loop.run_until_complete(array.async_array.setitem(rows, values))


def _has_running_loop() -> bool:
    try:
        return asyncio.get_running_loop().is_running()
    except RuntimeError:
        return False


class _InThisThread(ThreadPoolExecutor):
    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        done: Future[Any] = Future()
        done.set_result(function(*arguments, **named))
        return done


def array_keys(names: Iterable[str], reserved: Sequence[str]) -> dict[str, str]:
    """Give each label the key of an array, which is safe as a path and is none of the reserved."""
    keys, taken = {}, set(reserved)
    for name in names:
        # CF lists coordinates with spaces between them, and some disks ignore case.
        key = re.sub(r"[^\w-]+", "_", name)[:60].strip("_") or "label"
        while key.lower() in taken:
            key += "_"
        taken.add(key.lower())
        keys[name] = key
    return keys
