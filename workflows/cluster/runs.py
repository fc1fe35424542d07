"""A workflow's scratch space, and its account of the claims that it checks."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def scratch_folder(parent: str | None, n_bytes: float) -> Iterator[Path]:
    """A folder with room for this much, which is removed afterwards."""
    with tempfile.TemporaryDirectory(prefix="dscen-", dir=parent) as folder:
        free = shutil.disk_usage(folder).free
        if free < 1.1 * n_bytes:
            raise SystemExit(
                f"The stores need {1.1 * n_bytes / 1e9:,.1f} GB, and {Path(folder).parent} has "
                f"{free / 1e9:,.1f} GB free. Name a larger disk with --scratch."
            )
        yield Path(folder)


class Claims:
    def __init__(self) -> None:
        self.status = 0

    def check(self, holds: bool, claim: str) -> None:
        print(f"{'ok    ' if holds else 'FAILED'} {claim}", flush=True)
        self.status |= not holds


def count(text: str) -> int:
    """A number of rows, such as 1e9."""
    return int(float(text))
