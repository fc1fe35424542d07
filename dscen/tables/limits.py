"""The sizes beyond which a table is refused. They lie far above real use."""

from dscen.errors import DscenError

LINE_BYTES = 16 * 2**20
COLUMNS = 100_000
WORKBOOK_BYTES = 4 * 2**30
"""Unpacked. A full sheet of a million rows and fifty columns takes about half of it."""


def require_few_columns(count: int, name: str) -> None:
    if count > COLUMNS:
        raise DscenError(
            f"{name} has more than {COLUMNS:,} columns, which is the limit.\nIf each line is a "
            "variable, transpose the table; if not, store it as a Zarr or .npy array."
        )
