"""Files and stores, on this machine or behind any fsspec URL."""

from dscen.storage.atomic import atomic_file, atomic_store, write_atomically
from dscen.storage.location import Location
from dscen.storage.redaction import redact
from dscen.storage.retries import StorageError, with_retries

__all__ = [
    "Location",
    "StorageError",
    "atomic_file",
    "atomic_store",
    "redact",
    "with_retries",
    "write_atomically",
]
