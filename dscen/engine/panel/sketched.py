"""What a sketch that is opened as a panel knows of the original panel, for which it stands."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.numerics.arrays import Integers


@dataclass(frozen=True)
class Sketched:
    """Passes count a sketch's rows from 0. Users see the positions in the original panel."""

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
