"""The form of the panels that dscen writes.

A Zarr group of format 3 holds the 2-D array `panel` over the dimensions `row` and `variable`, the
variables' names, and one coordinate along `row` for each label.
"""

from collections.abc import Mapping
from typing import Any

from dscen.errors import DscenError

VERSION = 1
ATTRIBUTE = "dscen_panel"
"""The group's attribute that holds the version and the labels' names."""
VALUES, ROW, VARIABLE = "panel", "row", "variable"

BLOCK_BYTES = 4 * 2**20
"""The size, as float64, of the blocks that dscen cuts where the input has none of its own."""
_RUN_BYTES, _RUN_ROWS = 24 * 2**20, 2**19
"""From about 30 MiB, glibc maps a run's memory anew too often, which costs more than a longer run
saves. A scan also holds some numbers for each row."""


def rows_per_block(n_columns: int) -> int:
    """Return the largest power of two of rows that fits `BLOCK_BYTES`, and at least 256."""
    return max(256, 1 << (max(1, BLOCK_BYTES // (8 * max(1, n_columns))).bit_length() - 1))


def rows_per_run(n_columns: int) -> int:
    """Return the most rows that several blocks may have if they are read into one array."""
    return min(_RUN_BYTES // (8 * n_columns), _RUN_ROWS)


def description(attributes: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """Return what dscen noted in a group's attributes, which is nothing in another's group."""
    noted = attributes.get(ATTRIBUTE)
    if not isinstance(noted, Mapping):
        return {}
    if noted.get("version") != VERSION:
        raise DscenError(
            f"{name} is a panel of format version {noted.get('version')}, but this dscen reads "
            f"only up to version {VERSION}. Update dscen."
        )
    return noted
