"""The plain facts that decide which values a source yields, and their digest.

Facts are nested dicts and lists of JSON values and arrays, which say nothing of a reader's classes.
They are part of the checkpoints' format, so a change needs a migration. These keys are special:

- "kind" says what an entry describes;
- "stores" lists Zarr arrays' `Files`, and "files" lists `Location`s. Their versions count;
- "blocks" is a function that yields the values, where nothing else shows that they have changed;
- "reading" holds what a reader made of the data. A later dscen may differ, so it is no part of the
  fingerprint.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from dscen.io import ordered_map
from dscen.io.stamps import file_stamp, store_stamp

Facts: TypeAlias = dict[str, Any]


def fingerprint(facts: Facts) -> str:
    """Return a digest that changes when the data do, or raise `Unverifiable`."""
    return hashlib.sha256(json.dumps(_plain(facts), sort_keys=True).encode()).hexdigest()


def entries(facts: Any) -> Iterator[Facts]:
    """Yield the facts and all those inside them."""
    if isinstance(facts, dict) and "kind" in facts:
        yield facts
        facts = list(facts.values())
    for inner in facts if isinstance(facts, list) else ():
        yield from entries(inner)


def digest_of_arrays(arrays: Iterable[Any], prefix: str = "") -> str:
    digest = hashlib.sha256(prefix.encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def _plain(value: Any, key: str = "") -> Any:
    if key == "stores":
        return list(map(store_stamp, value))
    if key == "files":
        return list(ordered_map(file_stamp, value))
    if key == "blocks":
        return digest_of_arrays(value())
    if isinstance(value, dict):
        return {key: _plain(inner, key) for key, inner in value.items() if key != "reading"}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return digest_of_arrays([value]) if isinstance(value, np.ndarray) else value
