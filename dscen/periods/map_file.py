"""The map as a CSV file, with a line for each of the panel's periods."""

from collections.abc import Iterable
from contextlib import AbstractContextManager

import numpy as np
import pandas as pd

from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.destination import Output
from dscen.periods.layout import Layout

_COLUMNS = ("position", "start", "period", "regular")


def require_map_destination(path: str, sources: Iterable[str], *, overwrite: bool) -> Output:
    """Refuse now what would fail, or do harm, after the work."""
    target, header = Location.of(path), f"{','.join(_COLUMNS)}\n".encode()
    if target.suffix != ".csv":
        raise DscenError(f"The map is a CSV file, but {target} does not end in .csv. Rename it.")
    output = Output(target, "map", overwrite, sources)
    # A map without a valid seal may still prove to be the new one.
    output.require(lambda _: not target.is_dir() and target.read(length=len(header)) == header)
    return output


def map_written(layout: Layout, output: Output) -> AbstractContextManager[None]:
    """Write the map, and put back what was there if the block fails to write its partner."""
    timeline = layout.timeline
    positions = np.arange(len(timeline))
    columns = (positions, timeline.starts(positions), layout.assignment, timeline.regular)
    table = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))
    return output.csv_written(table.to_csv(index=False, lineterminator="\n").encode())
