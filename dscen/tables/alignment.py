"""Several files make one table only if they have the same columns, in whatever order."""

from collections.abc import Sequence

from dscen.errors import DscenError
from dscen.panel.names import listing


def require_same_columns(files: Sequence[tuple[str, Sequence[str]]], what: str = "columns") -> None:
    """Each file is given by its name and its columns."""
    first_name, first = files[0]
    for name, columns in files[1:]:
        if set(columns) != set(first):
            faults = {"lacks": _without(first, columns), "also has": _without(columns, first)}
            found = " and ".join(f"{verb} {listing(odd)}" for verb, odd in faults.items() if odd)
            raise DscenError(
                f"The {what} of {name} differ from those of {first_name}: it {found}.\n"
                f"Give all files the same {what}, in any order, or read them apart."
            )


def _without(names: Sequence[str], others: Sequence[str]) -> list[str]:
    excluded = set(others)
    return [name for name in names if name not in excluded]
