"""Files and stores, on this machine or behind any fsspec URL."""

from dscen.storage.atomic import atomic_store, write_atomically
from dscen.storage.location import Location
from dscen.storage.redaction import redact
from dscen.storage.retries import StorageError

__all__ = ["Location", "StorageError", "atomic_store", "redact", "write_atomically"]
