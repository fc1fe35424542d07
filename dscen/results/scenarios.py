"""The result of an extraction."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dscen.arrays import Floats, Integers
from dscen.errors import DscenError, import_extra
from dscen.numerics.risk import weighted_cvar, weighted_quantile
from dscen.panel.panel import WeightedPoints
from dscen.phrases import listed
from dscen.results import dataset, display, table
from dscen.results.members import CopiedOnRead, checked_members

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scenarios(WeightedPoints):
    """A few points with probabilities. Immutable; its arrays are read-only copies."""

    points: Floats
    """(m, d), in the panel's units."""
    weights: Floats
    """(m,) probabilities, each above zero, with sum 1."""
    rows: Integers | None = None
    """(m,) ascending positions in the source, or `None` for new points."""
    variables: tuple[str, ...] = ()
    labels: CopiedOnRead[pd.DataFrame | None] = CopiedOnRead()  # noqa: RUF009
    """Each row's dates or coordinates, or `None` for new points."""
    order: int | None = None
    method: str | None = None
    moment_error: float | None = None
    exact: bool | None = None
    stats: CopiedOnRead[Mapping[str, Any]] = CopiedOnRead()  # noqa: RUF009
    sources: tuple[str, ...] = ()
    """The paths or URLs that were read, which `save` refuses to replace. Never stored in a file."""

    def __post_init__(self) -> None:
        for name, value in checked_members(self._members()).items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and copying make arrays writable again.
        vars(self).update(state)
        self.__post_init__()

    def _members(self) -> dict[str, Any]:
        return {member.name: getattr(self, member.name) for member in fields(self)}

    @classmethod
    def from_pandas(cls, frame: pd.DataFrame) -> "Scenarios":
        """Scenarios from any table with a `probability` column; the inverse of `to_pandas`."""
        return cls(**table.members_of(frame, "The table"))

    def to_pandas(self) -> pd.DataFrame:
        """The columns `row` (for rows of a panel), the labels, `probability` and the variables."""
        return table.frame_of(self)

    def to_xarray(self) -> "xarray.Dataset":
        """`points` (scenario, variable) and `probability`, with rows and labels as coordinates."""
        return dataset.dataset_of(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write atomically to a path or URL that ends in .csv, .parquet or .zarr.

        An earlier result there is replaced. The source, and anything else, never is.
        """
        from dscen.results.files import save

        save(self, path)

    def plot(self, panel: Any = None) -> Any:
        """A Matplotlib figure of the scenarios, over the panel's density if one is given."""
        import_extra("matplotlib", extra="plot", purpose="Plotting")
        from dscen.reports.scenario_figures import plot_scenarios
        from dscen.reports.views import Scene
        from dscen.results.pairing import pair

        if panel is None:
            return plot_scenarios(Scene.alone(self.variables, self.points, self.weights))
        paired = pair(self, panel)
        scene = Scene.over_panel(paired.panel, paired.columns, paired.points, self.weights)
        return plot_scenarios(scene)

    def fetch(self, panel: Any, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Any columns or variables of the panel at the scenarios' rows; all of them by default."""
        from dscen.results.pairing import fetch_rows

        return fetch_rows(self, panel, variables)

    def mean(self) -> Floats:
        """(d,)"""
        # About a scenario, so that a large offset does not multiply the rounding of Σw.
        return self.points[0] + self.weights @ (self.points - self.points[0])

    def covariance(self) -> Floats:
        """(d, d), without a correction for bias: the panel's own divides by N."""
        shifted = self.points - self.points[0]
        spread = np.sqrt(self.weights)[:, None] * (shifted - self.weights @ shifted)
        return spread.T @ spread

    def expectation(self, of: Any) -> Any:
        """The weighted mean of a quantity.

        `of` is a function from the (m, d) points to an array with m rows, such an array itself,
        or a variable's name. A Series or DataFrame is aligned by its index.
        """
        return np.tensordot(self.weights, self._outcomes(of), axes=1)[()]

    def quantile(self, level: ArrayLike, of: Any = None) -> Any:
        """The smallest value x with P(X ≤ x) ≥ level: of each variable, or of the quantity `of`."""
        return weighted_quantile(self._outcomes(of), self.weights, read_levels(level))[()]

    def cvar(self, level: ArrayLike, of: Any = None) -> Any:
        """The mean of the largest values that hold probability 1 − level.

        Large is bad: for a portfolio of returns, pass the loss, `of=lambda x: -x @ holdings`.
        """
        return weighted_cvar(self._outcomes(of), self.weights, read_levels(level))[()]

    def _outcomes(self, of: str | Callable[[Floats], ArrayLike] | ArrayLike | None) -> Floats:
        if of is None:
            return self.points
        if isinstance(of, str):
            if of not in self.variables:
                known = listed(self.variables)
                raise DscenError(f"There is no variable {of!r}. The variables are {known}.")
            return self.points[:, self.variables.index(of)]
        if isinstance(of, pd.Series | pd.DataFrame) and len(of) == len(self):
            of = table.in_scenario_order(of, self)
        outcomes = np.asarray(of(self.points.copy()) if callable(of) else of)
        if outcomes.shape[:1] != (len(self),) or outcomes.dtype.kind not in "biuf":
            raise DscenError(
                f"The quantity has shape {outcomes.shape} and type {outcomes.dtype}, but needs one "
                f"real value or row for each of the {len(self)} scenarios. A function gets all "
                "points at once, as an (m, d) array."
            )
        if not np.isfinite(outcomes).all():
            raise DscenError("The quantity is NaN or infinite in some scenarios. Make it finite.")
        return outcomes.astype(np.float64)


def read_levels(level: ArrayLike) -> Floats:
    levels = np.asarray(level)
    if levels.dtype.kind not in "iuf" or not np.all((levels >= 0) & (levels <= 1)):
        raise DscenError(f"A level is a probability from 0 to 1, such as 0.95; got {level!r}.")
    return levels.astype(np.float64)
