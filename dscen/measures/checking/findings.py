"""The result of `dscen.check`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine.panel.keys import group_name
from dscen.measures.checking import grading, wording
from dscen.measures.checking.evaluation import Evaluation
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.risk import risk_scale
from dscen.phrases import plain
from dscen.results.display import Exactness

_MEASURES = (
    "exact", "moment_error", "worst_moment_error", "moment_error_by_degree", "paper_error",
    "from_panel", "effective_size", "order", "seed", "n_scenarios", "n_rows", "n_dropped",
    "passes", "variables", "notes", "grade", "levels", "feature_error",
)  # fmt: skip


def _unmeasured() -> Any:
    return np.empty((0, 0))


class _ReadOnly:
    """A dataclass whose arrays cannot be changed."""

    def __post_init__(self) -> None:
        for member in fields(self):  # type: ignore[arg-type]
            if isinstance(value := getattr(self, member.name), np.ndarray):
                value.flags.writeable = False


def relative_gaps(gaps: Floats, sizes: Floats, directions: Floats) -> Floats:
    """Divide the (k, levels) gaps in the risks of k directions by those risks' sizes."""
    # Only a constant loss has a CVaR of 0; the floor is what rounding leaves of one.
    floor = 1e-13 * np.abs(directions).sum(axis=1, keepdims=True)
    return np.where(np.abs(gaps) <= floor, 0.0, gaps) / np.maximum(sizes, floor)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TailErrors(_ReadOnly):
    """The CVaRs of the loss −z·p for one family of directions p, where z is standardised."""

    levels: tuple[float, ...]
    directions: Floats
    """Each of the k rows is one direction."""
    panel: Floats
    scenarios: Floats
    """Both hold CVaRs, with the shape (k, levels)."""
    quantile_errors: Floats = field(default_factory=_unmeasured)
    """What `errors` is to CVaR, for VaR. A VaR near 0 counts as a tenth of its CVaR."""
    n_beyond: Integers = field(default_factory=_unmeasured)
    """How many scenarios lose more than the panel's VaR."""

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
        return float(np.abs(self.errors).max())

    def __repr__(self) -> str:
        return f"TailErrors(median={self.median:.3g}, worst={self.worst:.3g})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Marginals(_ReadOnly):
    """Each variable's distribution, in the panel's units."""

    variables: tuple[str, ...]
    mean: Floats
    std: Floats
    minimum: Floats
    maximum: Floats
    levels: tuple[float, ...]
    quantiles: Floats
    """For each variable and level, the smallest value x with P(X ≤ x) ≥ level."""

    def to_pandas(self) -> pd.DataFrame:
        """Make a table with one row for each variable."""
        quantiles = {f"{level:.0%}": self.quantiles[:, i] for i, level in enumerate(self.levels)}
        columns = {"mean": self.mean, "std": self.std, "min": self.minimum}
        return pd.DataFrame(
            columns | quantiles | {"max": self.maximum},
            index=pd.Index(self.variables, name="variable"),
        )

    def __repr__(self) -> str:
        return repr(self.to_pandas())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OwnLosses(_ReadOnly):
    """The user's own losses, in the panel's units."""

    panel: Evaluation
    scenarios: Evaluation
    n_beyond: Integers = field(default_factory=_unmeasured)
    """How many scenarios lose more than the panel's VaR, by level and loss."""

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
        return repr(self.to_pandas())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Check:
    """How well scenarios stand for a panel. Errors are fractions: 0.01 is 1 %."""

    exact: bool
    """Whether `worst_moment_error` is at most 1e-10."""
    moment_error: float
    """‖Δŷ‖ / ‖ŷ‖ over the monomials of the standardised variables up to degree 2·order."""
    worst_moment_error: float
    """The largest |Δŷ| / max(1, the scenarios' mean of that monomial's absolute value)."""
    moment_error_by_degree: Mapping[int, float]
    """Each degree's ‖Δŷ‖ over the whole ‖ŷ‖, so that their squares add up to the error's."""
    paper_error: float
    """‖M − VᵀΛV‖ / ‖M‖ for the monomials up to degree `order`, in the panel's units."""
    long_only: TailErrors
    long_short: TailErrors
    panel: Marginals
    scenarios: Marginals
    from_panel: bool | None
    """Whether each scenario is the panel's row at its position; `None` if they have none."""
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
    """The largest error of a feature's mean, in its standard deviations; `None` without any."""
    groups: pd.DataFrame | None = None
    """With `by`: each group's shares, its count of scenarios, and its moment and tail errors."""
    _keeps_groups: bool | None = None
    """Whether the groups are as exact as the scenarios promise; `None` if they promise nothing."""
    _promised: Exactness = field(default_factory=Exactness)
    _measured: Exactness = field(default_factory=Exactness)

    _of_sketch: bool = False
    """Whether a sketch stood in for the panel."""

    @property
    def grade(self) -> grading.Grade:
        """The colour of the report: "green", "amber" or "red"."""
        return grading.grade(self)

    @property
    def levels(self) -> tuple[float, ...]:
        """The levels of every VaR and CVaR."""
        return self.long_only.levels

    @property
    def variables(self) -> tuple[str, ...]:
        return self.panel.variables

    @property
    def verdict(self) -> str:
        """The findings in a sentence or two."""
        return " ".join(wording.verdict(self))

    @property
    def quantile_gaps(self) -> Floats:
        """Each variable's largest gap between quantiles, in standard deviations."""
        gaps = np.abs(self.scenarios.quantiles - self.panel.quantiles).max(axis=1)
        return gaps / np.where(self.panel.std > 0, self.panel.std, 1.0)

    def to_dict(self) -> dict[str, Any]:
        """Return the findings in the types of JSON. A number that overflowed is `None`."""
        found = {name: getattr(self, name) for name in ("verdict", *_MEASURES)}
        for name, tail in (("long_only", self.long_only), ("long_short", self.long_short)):
            found[name] = {"median": tail.median, "worst": tail.worst}
        if self.loss is not None:
            losses = self.loss.to_pandas().reset_index()
            found["loss"] = losses.astype({"loss": str}).to_dict("records")
        if self.groups is not None:
            names = map(group_name, self.groups.index)
            found["groups"] = [
                {"group": name} | row
                for name, row in zip(names, self.groups.to_dict("records"), strict=True)
            ]
        found["panel"] = self.panel.to_pandas().to_dict("index")
        found["scenarios"] = self.scenarios.to_pandas().to_dict("index")
        return plain(found, strict=True)

    def __repr__(self) -> str:
        return wording.as_text(self)
