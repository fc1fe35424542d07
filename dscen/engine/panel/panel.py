"""The lazy, immutable panel that every source becomes and every method reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dscen.engine.panel.source import Source
from dscen.errors import printable
from dscen.numerics.arrays import Integers
from dscen.phrases import listing


@dataclass(frozen=True)
class Sketched:
    """What a sketch that is opened as a panel knows of the original panel, for which it stands.

    Passes count a sketch's rows from 0. Users see the positions in the original panel.
    """

    positions: Integers | None
    """The ascending position of each row in the original panel, where that is known."""
    stats: Mapping[str, Any]
    """The sketch's own."""
    n_rows: int
    """The number of rows in the sketch."""

    @property
    def is_whole(self) -> bool:
        """Whether the sketch has every distinct row of the panel, at its own weight."""
        return bool(self.stats.get("is_whole"))

    @property
    def note(self) -> str:
        """The sentence by which a result says that its figures are a sketch's."""
        total = self.stats.get("n_rows")
        panel = f"a panel of {total:,}" if total else "a larger panel"
        return (
            f"The figures are those of a sketch, whose {self.n_rows:,} rows stand for {panel}. "
            "Its tails are close to the panel's, and not exact."
        )

    def holds_degree(self, degree: int) -> bool:
        """Tell whether the sketch has the panel's moments up to this degree."""
        return self.is_whole or degree <= self.stats.get("exact_degree", 0)

    def places_of(self, positions: Integers) -> Integers:
        """Return the sketch's row for each position in the panel, or −1 where it has none."""
        if self.positions is None:
            return np.full(len(positions), -1)
        places = np.searchsorted(self.positions, positions).clip(max=len(self.positions) - 1)
        return np.where(self.positions[places] == positions, places, -1)


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows of numeric variables, which are read block by block. `open_panel` makes one.

    Printing it shows which columns were taken as what.

    Attributes:
        variables, n_variables: The names of the variables, and their number.
        n_rows: The rows of the source, counting any that will be dropped.
        reordered: False, since the variables are in the order in which they were listed.
        source: What is read. Its `notes` say how.

    Example:
        >>> import dscen
        >>> panel = dscen.open_panel({"load": [51.2, 48.9, 50.3], "wind": [8.4, 12.0, 9.7]})
        >>> panel.n_rows, panel.variables
        (3, ('load', 'wind'))
    """

    source: Source
    missing: Literal["error", "drop"] = "error"
    by: tuple[str, ...] = ()
    """The labels that put the rows in groups. With any, the source's blocks are `Keyed`."""
    named_labels: tuple[str, ...] = ()
    """The labels that the user named as the index."""
    has_named_variables: bool = False
    """Whether the user chose the variables, which are then never taken for labels."""
    is_searched: bool = False
    """Whether passes need not search the rows for marks that stand for a missing value."""
    is_series: bool = False
    """Whether the columns that tell the time have been made labels, for periods and segments."""
    result_stats: Mapping[str, Any] | None = None
    """The `stats` of the scenarios or the sketch whose points these rows are, if they are such."""
    sketched: Sketched | None = None
    """What the rows stand for, if they are those of a sketch."""

    def __repr__(self) -> str:
        source = self.source
        lines = [
            f"Panel of {self.n_rows:,} rows and {self.n_variables:,} variables from {source.name}",
            f"  variables: {listing(self.variables)}",
            f"  labels: {listing(source.label_names)}",
        ]
        return printable("\n".join(lines + [f"  {note}" for note in source.notes]))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the numeric columns whose moments are matched."""
        return self.source.variables

    @property
    def n_rows(self) -> int:
        """The rows of the source, counting any that will be dropped."""
        return int(self.source.bounds[-1])

    @property
    def n_variables(self) -> int:
        """The number of variables."""
        return len(self.source.variables)

    @property
    def reordered(self) -> bool:
        """False, since the variables are always in the order in which the user listed them."""
        return False

    @property
    def n_blocks(self) -> int:
        """The number of blocks in which the rows are read."""
        return len(self.source.bounds) - 1
