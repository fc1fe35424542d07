"""The map as a CSV file, with a line for each of the panel's periods."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd

from dscen.errors import DscenError
from dscen.io import Location, write_atomically
from dscen.io.destination import require_apart, require_writable
from dscen.periods.layout import Layout

_COLUMNS = ("position", "start", "period", "regular")


def require_map_destination(path: str, sources: Iterable[str]) -> Location:
    """Refuse now what would fail, or do harm, after the work."""
    target, header = Location.of(path), f"{','.join(_COLUMNS)}\n".encode()
    require_apart(target, sources)
    if target.suffix != ".csv":
        raise DscenError(f"The map is a CSV file, but {target} does not end in .csv. Rename it.")
    if target.is_dir() or target.read(length=len(header)) not in (None, b"", header):
        raise DscenError(
            f"{target} exists and is not a map of dscen, so it is not replaced. "
            "Choose another name, or remove it."
        )
    require_writable(target)
    return target


@contextmanager
def map_written(layout: Layout, target: Location) -> Iterator[None]:
    """Write the map, and put back what was there if the block fails to write its partner."""
    timeline, earlier = layout.timeline, target.read()
    positions = np.arange(len(timeline))
    columns = (positions, timeline.starts(positions), layout.assignment, timeline.regular)
    table = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))
    write_atomically(target, table.to_csv(index=False, lineterminator="\n").encode())
    try:
        yield
    except BaseException:
        with suppress(DscenError):  # The first failure is the one to show.
            if earlier is None:
                target.remove()
            else:
                write_atomically(target, earlier)
        raise
