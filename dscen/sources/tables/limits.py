"""The shapes for which a table is refused. The sizes lie far above real use."""

from collections.abc import Sequence

from dscen.errors import DscenError
from dscen.phrases import listing

LINE_BYTES = 16 * 2**20
COLUMNS = 100_000
WORKBOOK_BYTES = 4 * 2**30
"""This is the unpacked size. A million rows of fifty columns take about half of it."""


def require_few_columns(count: int, name: str) -> None:
    if count > COLUMNS:
        raise DscenError(
            f"{name} has more than {COLUMNS:,} columns, which is the limit.\nIf each line is a "
            "variable, transpose the table; if not, store it as a Zarr or .npy array."
        )


def require_same_columns(files: Sequence[tuple[str, Sequence[str]]], what: str = "columns") -> None:
    """Refuse files whose columns differ. Each file is given by its name and its columns."""
    first_name, first = files[0]
    for name, columns in files[1:]:
        if others := set(columns) ^ set(first):
            sides = {"lacks": first, "also has": columns}
            odd = {verb: [n for n in names if n in others] for verb, names in sides.items()}
            found = " and ".join(f"{verb} {listing(names)}" for verb, names in odd.items() if names)
            raise DscenError(
                f"The {what} of {name} differ from those of {first_name}: it {found}.\n"
                f"Give all files the same {what}, in any order, or read them apart."
            )
