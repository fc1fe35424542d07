"""Seals, which prove that an output is still as dscen wrote it.

A seal is the text `dscen-seal:<kind>:<digest>`. The kind says what was written, such as a sketch.
The digest is that of the whole output, with zeros in the digest's own place. A file holds its seal
near its end, and a store in its root's attributes. A CSV file has no room for one, so its seal
lies in a hidden file beside it.
"""

import hashlib
import re
from pathlib import Path

from dscen.io import Location, ordered_map
from dscen.io.atomic import ROOT

SEAL_KEY = "dscen_seal"
"""Parquet and Zarr hold the seal under this key."""

_SEAL = re.compile(rb"dscen-seal:([a-z ]+):([0-9a-f]{64})")
_END_OF_FILE = 2**20
_END_OF_CHUNK = 64


def blank_seal(kind: str) -> str:
    """Return what an unfinished output holds in the place of its seal."""
    return f"dscen-seal:{kind}:{'0' * 64}"


def sealed(content: bytes, rest: bytes = b"") -> bytes:
    """Fill in the last seal of this content. Its digest covers the `rest` of the output too."""
    start, end = list(_SEAL.finditer(content))[-1].span(2)
    before, after = content[:start], content[end:]
    return before + _digest(before + b"0" * 64 + after + rest) + after


def sealed_root(root: bytes, store: Location) -> bytes:
    """Fill in the seal in the root metadata of a store whose other files are all written."""

    def entry(key: str) -> bytes:
        # A chunk ends in a checksum of its content, so a huge store need not be read whole.
        if key.endswith(ROOT):
            content = store.read(key)
        else:
            content = store.read(key, -_END_OF_CHUNK, _END_OF_CHUNK)
        return _digest(repr((key, content)).encode())

    return sealed(root, b"".join(ordered_map(entry, sorted(store_keys(store) - {ROOT}))))


def store_keys(store: Location) -> set[str]:
    """Return the keys of a store's files, without those that merely opening a folder leaves."""
    return {key for key in store.all_keys() if not key.endswith(".DS_Store")}


def seal_beside(target: Location) -> Location:
    """Return the hidden file for the seal of a CSV file."""
    path = Path(target.path).resolve().as_posix() if target.is_local else target.url
    folder, _, name = path.rpartition("/")
    return Location.of(f"{folder}/.{name}.dscen")


def detached_seal(kind: str, content: bytes) -> bytes:
    """Return the line that stands for this content in the file beside it."""
    return b"dscen-seal:%s:%s\n" % (kind.encode(), _digest(content))


def is_unchanged(target: Location, kind: str) -> bool:
    """Tell whether a seal proves that dscen wrote just this, as an output of this kind."""
    if target.is_dir():
        root = target.read(ROOT) or b""
        return _has_seal(root, kind) and sealed_root(root, target) == root
    if target.suffix == ".csv":
        seals = seal_beside(target).read() or b""
        return bool(seals) and detached_seal(kind, target.read() or b"") in seals
    # Somebody else's file may be huge, and is not read whole.
    if not _has_seal(target.read("", -_END_OF_FILE, _END_OF_FILE) or b"", kind):
        return False
    content = target.read() or b""
    return sealed(content) == content


def _has_seal(content: bytes, kind: str) -> bool:
    seals = _SEAL.findall(content)
    return bool(seals) and seals[-1][0] == kind.encode()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()
