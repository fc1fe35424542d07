"""The lazy panel that every method reads."""

from dataclasses import dataclass
from typing import Any, Literal

from dscen.engine.panel.source import Source
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import listing


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows of numeric variables, read block by block. `dscen.open_panel` makes one.

    Example:
        >>> import dscen
        >>> panel = dscen.open_panel({"load": [51.2, 48.9, 50.3], "wind": [8.4, 12.0, 9.7]})
        >>> panel.n_rows, panel.variables
        (3, ('load', 'wind'))
    """

    source: Source
    missing: Literal["error", "drop"] = "error"
    reordered: bool = False
    """Whether the user listed the variables in another order than the source's, which they keep."""

    def __repr__(self) -> str:
        source = self.source
        lines = [
            f"Panel of {self.n_rows:,} rows and {self.n_variables:,} variables from {source.name}",
            f"  variables: {listing(self.variables)}",
            f"  labels: {listing(source.label_names)}",
        ]
        return "\n".join(lines + [f"  {note}" for note in source.notes])

    @property
    def variables(self) -> tuple[str, ...]:
        return self.source.variables

    @property
    def n_rows(self) -> int:
        """The rows of the source, counting any that will be dropped."""
        return int(self.source.bounds[-1])

    @property
    def n_variables(self) -> int:
        return len(self.source.variables)

    @property
    def n_blocks(self) -> int:
        return len(self.source.bounds) - 1


class WeightedPoints:
    """Points in memory with probabilities, which open as a panel. `Scenarios` are such points."""

    points: Floats
    weights: Floats
    variables: tuple[str, ...]
    labels: Any
    """A DataFrame with a row for each point, or `None`."""
    rows: Integers | None
    method: str | None
    stats: Any
    sources: tuple[str, ...]
