"""The result of an extraction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dscen.arrays import Floats, Integers


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenarios:
    """A few points with probabilities."""

    points: Floats
    weights: Floats
    rows: Integers | None
    variables: tuple[str, ...]
    labels: pd.DataFrame | None
    order: int | None
    method: str | None
    moment_error: float | None
    exact: bool | None
    stats: Mapping[str, Any]
