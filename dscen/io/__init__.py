"""Files and stores, on this machine or behind any fsspec URL."""

from dscen.io.atomic import write_atomically
from dscen.io.location import Location
from dscen.io.parallel import ordered_map
from dscen.io.redaction import redact
from dscen.io.retries import StorageError

__all__ = ["Location", "StorageError", "ordered_map", "redact", "write_atomically"]
