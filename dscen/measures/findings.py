"""The figures that `dscen.check` finds, and the grade that they earn."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from dscen.errors import printable
from dscen.measures.evaluation import Evaluation, ReadOnly
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.risk import risk_scale
from dscen.results.display import Exactness

Grade = Literal["green", "amber", "red"]

FAMILIES = ("long_only", "short_only", "long_short")
"""The kinds of random portfolio, in the order in which their directions are stacked."""
CLOSE = 0.05
FAR = 0.1
"""A median over several levels must not hide one level that is typically off by more."""


def _unmeasured() -> Any:
    return np.empty((0, 0))


def relative_gaps(gaps: Floats, sizes: Floats, directions: Floats) -> Floats:
    """Divide the (k, levels) gaps in the risks of k directions by those risks' sizes."""
    # Only a constant loss has a CVaR of 0; the floor is what rounding leaves of one.
    floor = 1e-13 * np.abs(directions).sum(axis=1, keepdims=True)
    return np.where(np.abs(gaps) <= floor, 0.0, gaps) / np.maximum(sizes, floor)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TailErrors(ReadOnly):
    """The CVaRs of one family of random portfolios. Arrays have the shape (portfolios, levels).

    Attributes:
        median, worst: The median and the largest of the absolute `errors`.
        levels, directions: The levels, and a row for each portfolio, with its holdings of the
            standardised variables.
        panel, scenarios: The CVaRs on all rows, and on the scenarios.
        errors: Each CVaR's relative error. Below zero, the risk is understated.
        quantile_errors: The same for VaR. A VaR near 0 counts as a tenth of its CVaR.
        n_beyond: How many scenarios lose more than the panel's VaR.
    """

    levels: tuple[float, ...]
    directions: Floats
    panel: Floats
    scenarios: Floats
    quantile_errors: Floats = field(default_factory=_unmeasured)
    n_beyond: Integers = field(default_factory=_unmeasured)

    @property
    def errors(self) -> Floats:
        """Each CVaR(scenarios) / CVaR(panel) − 1. Below zero, the risk is understated."""
        return relative_gaps(self.scenarios - self.panel, self.panel, self.directions)

    @property
    def median(self) -> float:
        """The tail error: the median of the absolute `errors`."""
        return float(np.median(np.abs(self.errors)))

    @property
    def worst(self) -> float:
        """The largest of the absolute `errors`."""
        return float(np.abs(self.errors).max())

    def __repr__(self) -> str:
        return f"TailErrors(median={self.median:.3g}, worst={self.worst:.3g})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Marginals(ReadOnly):
    """Each variable's distribution, in the panel's units.

    Attributes:
        variables, mean, std, minimum, maximum: Each has an entry for each variable.
        levels, quantiles: Seven levels from 1 to 99 %, and each variable's quantiles there.
    """

    variables: tuple[str, ...]
    mean: Floats
    std: Floats
    minimum: Floats
    maximum: Floats
    levels: tuple[float, ...]
    quantiles: Floats

    def to_pandas(self) -> pd.DataFrame:
        """Make a table with one row for each variable."""
        quantiles = {f"{level:.0%}": self.quantiles[:, i] for i, level in enumerate(self.levels)}
        columns = {"mean": self.mean, "std": self.std, "min": self.minimum}
        return pd.DataFrame(
            columns | quantiles | {"max": self.maximum},
            index=pd.Index(self.variables, name="variable"),
        )

    def __repr__(self) -> str:
        return printable(repr(self.to_pandas()))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OwnLosses(ReadOnly):
    """Your own losses, in the panel's units. Arrays have the shape (levels, k).

    Attributes:
        panel, scenarios: Their `Evaluation` on all rows, and on the scenarios.
        errors, quantile_errors, n_beyond: As in `TailErrors`.
    """

    panel: Evaluation
    scenarios: Evaluation
    n_beyond: Integers = field(default_factory=_unmeasured)

    @property
    def errors(self) -> Floats:
        """The relative errors of CVaR, by level and loss. Below zero, the risk is understated."""
        return self._relative(self.scenarios.cvar, self.panel.cvar)

    @property
    def quantile_errors(self) -> Floats:
        """The same for VaR."""
        return self._relative(self.scenarios.quantiles, self.panel.quantiles)

    def _relative(self, claimed: Floats, actual: Floats) -> Floats:
        gaps, size = claimed - actual, risk_scale(actual, self.panel.std)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(gaps == 0, 0.0, gaps / size)

    def to_pandas(self) -> pd.DataFrame:
        """Make a table with two rows for each loss: on the panel, and on the scenarios."""
        sides = {"panel": self.panel.to_pandas(), "scenarios": self.scenarios.to_pandas()}
        both = pd.concat(sides, names=["on"]).swaplevel()
        return both.iloc[np.arange(len(both)).reshape(2, -1).T.ravel()]

    def __repr__(self) -> str:
        return printable(repr(self.to_pandas()))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """How well scenarios stand for a panel. Errors are fractions: 0.01 is 1 %."""

    exact: bool
    moment_error: float
    worst_moment_error: float
    moment_error_by_degree: Mapping[int, float]
    paper_error: float
    long_only: TailErrors
    short_only: TailErrors
    long_short: TailErrors
    panel: Marginals
    scenarios: Marginals
    from_panel: bool | None
    effective_size: float
    order: int
    seed: int
    n_scenarios: int
    n_rows: int
    n_dropped: int
    passes: int
    notes: tuple[str, ...]
    loss: OwnLosses | None = None
    feature_error: float | None = None
    groups: pd.DataFrame | None = None
    _keeps_groups: bool | None = None
    """Whether the groups are as exact as the scenarios promise; `None` if they promise nothing."""
    _promised: Exactness = field(default_factory=Exactness)
    _measured: Exactness = field(default_factory=Exactness)
    _common_shares: tuple[float, float] = (0.0, 0.0)
    """The probability of the common row that is furthest off: on the panel, and here."""
    _of_sketch: bool = False
    """Whether a sketch stood in for the panel."""

    @property
    def grade(self) -> Grade:
        """The colour of the report: "green", "amber" or "red"."""
        if self.from_panel is False:
            return "red"
        is_green = (
            keeps_promise(self)
            and self._keeps_groups is not False
            and keeps_common_rows(self)
            and tail_error(self) <= CLOSE
            and level_errors(self).max() <= FAR
            and (self.feature_error is None or self.feature_error <= CLOSE)
            and (self.loss is None or loss_gaps(self.loss).max() <= CLOSE)
            and (self.allocation_error is None or self.allocation_error.max() <= CLOSE)
        )
        return "green" if is_green else "amber"

    @property
    def levels(self) -> tuple[float, ...]:
        """The levels of every VaR and CVaR."""
        return self.long_only.levels

    @property
    def allocation_error(self) -> Floats | None:
        """With `allocate`: Σ|error| / Σ|contribution| over the lines, for each level."""
        if self.loss is None or self.loss.panel.contributions is None:
            return None
        actual = self.loss.panel.contributions.to_numpy()
        errors = np.abs(np.asarray(self.loss.scenarios.contributions) - actual).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(errors == 0, 0.0, errors / np.abs(actual).sum(axis=1))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that were measured."""
        return self.panel.variables

    @property
    def quantile_gaps(self) -> Floats:
        """Each variable's largest gap between quantiles, in standard deviations."""
        gaps = np.abs(self.scenarios.quantiles - self.panel.quantiles).max(axis=1)
        return gaps / np.where(self.panel.std > 0, self.panel.std, 1.0)


def keeps_promise(check: Findings) -> bool:
    """Tell whether all that the scenarios promise, as far as it was measured, is exact."""
    return check._measured.covers(check._promised)


def keeps_common_rows(check: Findings) -> bool:
    """Tell whether each common row keeps its share, which no moment or tail need show."""
    actual, claimed = check._common_shares
    return abs(claimed - actual) < CLOSE


def tail_error(check: Findings) -> float:
    """Return one figure for the tails: the largest of the families' medians."""
    return max(getattr(check, name).median for name in FAMILIES)


def level_errors(check: Findings) -> Floats:
    """Return the same figure for each level alone."""
    errors = np.abs([getattr(check, name).errors for name in FAMILIES])
    return np.median(errors, axis=1).max(axis=0)


def loss_gaps(own: OwnLosses) -> Floats:
    """Measure each VaR's and CVaR's gap by its loss's CVaR less its mean, on the panel.

    The shape is (2, levels, losses), with VaR first. No constant in a loss changes it.
    """
    panel, scenarios = own.panel, own.scenarios
    gaps = np.abs([scenarios.quantiles - panel.quantiles, scenarios.cvar - panel.cvar])
    rounding = 1e-13 * (np.abs(panel.cvar) + panel.std)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gaps <= rounding, 0.0, gaps / np.maximum(panel.cvar - panel.mean, 0.0))
