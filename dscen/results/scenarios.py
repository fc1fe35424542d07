"""The result of an extraction."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dscen.errors import DscenError, import_extra, printable
from dscen.numerics.arrays import Floats, require_unmasked
from dscen.numerics.risk import weighted_cvar, weighted_quantile
from dscen.phrases import counted, listed
from dscen.results import files, pairing, table
from dscen.results.display import accuracy, in_groups
from dscen.results.members import Members, label_table
from dscen.sources.grouping import label_names
from dscen.sources.weighting import in_row_order

if TYPE_CHECKING:
    import xarray

_MOST_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scenarios(Members):
    """A few points with probabilities. It is immutable, pickles, and does not hold the panel.

    To make your own, call `Scenarios(points=..., weights=...)`, with any other members as keywords.

    Attributes:
        points, variables: The (m, d) values in float64 and in the panel's units, and their names.
        weights: The m probabilities, which are above zero and add up to 1.
        rows, labels: Ascending positions in the source, from 0 and counting dropped rows, and a
            DataFrame of their dates or coordinates. Both are `None` for new points.
        order, method: How the scenarios were made.
        sources: The paths or URLs that were read, which `save` never replaces or stores.
        moment_error, exact: Measured on the final weights, as docs/accuracy.md defines them. With
            groups, they describe the set as a whole.
        stats: A read-only dict, with the keys below where they apply.

    Keys of `stats`:
        n_rows, n_dropped, n_positions, total_weight: The rows used, dropped and in all, and their
            weight.
        exact_degree, exact_features, exact_degree_in_groups: What was measured to be exact.
        exact_guaranteed: Whether the count should make the moments exact. If so and `exact` is
            false, dscen has failed, and has warned.
        rank: The number of independent moments. With a count below the number of moments it is an
            estimate, and beyond 1,000 moments perhaps only an upper bound.
        passes: The reads of the panel, rounded up, or after resuming the new ones. It is usually 2:
            a look at a few rows, and one whole read. Rare events or wild outliers can add one or
            two.
        seed, requested_count, levels, dscen_version: What was asked, and of which release.
        n_carried: With `start`, the scenarios that stayed.
        effective_size, seconds, resumed, notes: 1/Σw², each stage's time, whether a checkpoint was
            used, and the notes.

    >>> import dscen
    >>> dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25], variables=["wind", "load"])
    Scenarios: 2 points, 2 variables
    effective size 1.6
     probability  wind  load
            0.75   1.0  10.0
            0.25   3.0  30.0
    """

    def __repr__(self) -> str:
        frame = self.to_pandas()
        rows = frame.to_string(index=False, max_rows=_MOST_ROWS, max_cols=8, max_colwidth=32)
        return printable("\n".join([*self._headlines(), rows]))

    def _repr_html_(self) -> str:
        title, facts = map(html.escape, self._headlines())
        rows = self.to_pandas().to_html(index=False, max_rows=_MOST_ROWS, max_cols=14, border=0)
        # The classes keep a notebook from typesetting the text between two dollar signs in names.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{title}</strong><br>{facts}</p>{rows}</div>"
        )

    def _headlines(self) -> tuple[str, str]:
        stats, noun = self.stats, "point" if self.rows is None else "row"
        title = f"Scenarios: {counted(len(self), noun)}, {counted(len(self.variables), 'variable')}"
        if stats.get("n_rows"):
            title += f", from a panel of {counted(stats['n_rows'], 'row')}"
        facts = []
        if self.method is not None:
            facts.append(f"method {self.method}, order {self.order}")
        if self.moment_error is not None:
            facts.append(accuracy(stats, self.order, self.exact, self.moment_error))
        if stats.get("by"):
            facts.append(in_groups(stats, self.order))
        facts.append(f"effective size {stats['effective_size']:.1f}")
        return title, "; ".join(facts)

    @classmethod
    def from_pandas(cls, frame: pd.DataFrame) -> "Scenarios":
        """Read any table with a `probability` column. This is the inverse of `to_pandas`.

        Args:
            frame: The table. The columns after `probability` are the variables; if it comes last,
                all numeric ones are. A column `row` gives the rows, and the others are labels.

        >>> import dscen, pandas as pd
        >>> table = pd.DataFrame({"probability": [0.75, 0.25], "load": [10, 30]})
        >>> dscen.Scenarios.from_pandas(table).mean()
        array([15.])
        """
        return cls(**table.members_of(frame, "The table"))

    def to_pandas(self) -> pd.DataFrame:
        """Make a table of `row` (for rows of a panel), the labels, `probability` and the variables.

        >>> import dscen
        >>> s = dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25])
        >>> s.to_pandas()
           probability   x0    x1
        0         0.75  1.0  10.0
        1         0.25  3.0  30.0
        """
        return table.frame_of(self)

    def to_xarray(self) -> "xarray.Dataset":
        """Make a Dataset of `points` and `probability`, with any rows and labels as coordinates.

        >>> import dscen
        >>> s = dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25])
        >>> s.to_xarray()["points"].dims
        ('scenario', 'variable')
        """
        return table.dataset_of(self)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the scenarios, whole or not at all.

        The source is never replaced, nor a folder that is not dscen's.

        Args:
            path: A path or URL that ends in .csv, .parquet or .zarr.
            overwrite: Whether to replace any file. Without it, only scenarios that dscen wrote
                there are replaced, and only if they are unchanged.

        >>> import dscen
        >>> s = dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25])
        >>> s.save("scenarios.parquet")
        >>> dscen.load("scenarios.parquet").weights
        array([0.75, 0.25])
        """
        files.save(self, path, overwrite=overwrite)

    def plot(self, panel: Any = None) -> Any:
        """Draw a Matplotlib figure of the scenarios, and return it.

        Args:
            panel: A panel or its source, whose density is drawn behind them. It is read twice.

        >>> import dscen
        >>> s = dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25])
        >>> s.plot().savefig("scenarios.png")
        """
        import_extra("matplotlib", extra="plot", purpose="Plotting")
        from dscen.results.figures import plot_scenarios
        from dscen.results.views import Scene

        if panel is None:
            return plot_scenarios(Scene.alone(self.variables, self.points, self.weights))
        paired = pairing.pair(self, panel)
        scene = Scene.over_panel(paired.panel, paired.columns, paired.points, self.weights)
        return plot_scenarios(scene)

    def fetch(self, panel: Any, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Read the panel at the scenarios' rows, into a DataFrame.

        A column that is only fetched is not matched at all. A panel that has changed at those rows
        is refused.

        Args:
            panel: The panel that the scenarios came from, or its source.
            variables: The names of any of its variables or other columns. Default: all.

        >>> import dscen, pandas as pd
        >>> panel = pd.DataFrame({"load": [10.0, 20.0, 30.0], "price": [4.0, 5.0, 9.0]})
        >>> s = dscen.Scenarios(
        ...     points=[[10], [30]], weights=[0.5, 0.5], rows=[0, 2], variables=["load"]
        ... )
        >>> s.fetch(panel, "price")
           price
        0    4.0
        1    9.0
        """
        return pairing.fetch_rows(self, panel, variables)

    def groups(self, by: str | Sequence[str] | None = None) -> dict[Any, "Scenarios"]:
        """Map each group's value to its own scenarios, whose weights add up to 1.

        Several labels give tuples, and a missing value is `None`. Each group's `stats["share"]`
        is its probability. Scenarios that were extracted without these groups are refused.

        Args:
            by: The labels that make the groups. Default: those that `extract` was given, which a
                CSV file does not keep.

        >>> import dscen, pandas as pd
        >>> table = pd.DataFrame({"zone": ["N", "S", "N"], "load": [10.0, 20.0, 30.0]})
        >>> groups = dscen.extract(table, by="zone").groups()
        >>> list(groups), groups["N"].weights
        (['N', 'S'], array([0.5, 0.5]))
        """
        if by is not None:
            _require_made_with(self, label_names(by))
        return split(self, by)

    def mean(self) -> Floats:
        """Return each variable's weighted mean.

        >>> import dscen
        >>> s = dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25])
        >>> s.mean()
        array([ 1.5, 15. ])
        """
        # About a scenario, so that a large offset does not multiply the rounding of Σw.
        return self.points[0] + self.weights @ (self.points - self.points[0])

    def covariance(self) -> Floats:
        """Return the (d, d) covariance. Like the panel's own, it has no correction for bias.

        >>> import dscen
        >>> s = dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25])
        >>> s.covariance()
        array([[ 0.75,  7.5 ],
               [ 7.5 , 75.  ]])
        """
        shifted = self.points - self.points[0]
        spread = np.sqrt(self.weights)[:, None] * (shifted - self.weights @ shifted)
        return spread.T @ spread

    def expectation(self, of: Any) -> Any:
        """Return the weighted mean of a quantity.

        Args:
            of: A function from the (m, d) points to an array with m rows, such an array itself, or
                a variable's name. A Series or DataFrame is aligned by its index.

        >>> import dscen
        >>> s = dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25])
        >>> print(s.expectation(lambda x: x[:, 0] * x[:, 1]))
        30.0
        """
        return np.tensordot(self.weights, self._outcomes(of), axes=1)[()]

    def quantile(self, level: ArrayLike, of: Any = None) -> Any:
        """Return the least x with P(X ≤ x) ≥ level.

        Args:
            level: A probability from 0 to 1, or a list of them.
            of: The quantity, as in `expectation`. Default: each variable by itself.

        >>> import dscen
        >>> s = dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25])
        >>> s.quantile(0.9)
        array([ 3., 30.])
        """
        return weighted_quantile(self._outcomes(of), self.weights, read_levels(level))[()]

    def cvar(self, level: ArrayLike, of: Any = None) -> Any:
        """Return the mean of the largest values that hold probability 1 − level.

        Large is bad: for a portfolio of returns, pass the loss, `of=lambda x: -x @ holdings`.

        Args:
            level: A probability from 0 to 1, or a list of them.
            of: The quantity, as in `expectation`. Default: each variable by itself.

        >>> import dscen
        >>> s = dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25])
        >>> print(s.cvar(0.5, of="x1"))
        20.0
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
        if isinstance(of, pd.Series | pd.DataFrame):
            keys = self.to_pandas().iloc[:, : -1 - len(self.variables)]  # The rows and the labels.
            of = in_row_order(of, len(self), keys.take, keys.index, "The quantity")
        given = of(self.points.copy()) if callable(of) else of
        require_unmasked(given, "the quantity")
        outcomes = np.asarray(given)
        if outcomes.shape[:1] != (len(self),) or outcomes.dtype.kind not in "biuf":
            raise DscenError(
                f"The quantity has shape {outcomes.shape} and type {outcomes.dtype}, but needs one "
                f"real value or row for each of the {len(self)} scenarios. A function gets all "
                "points at once, as an (m, d) array."
            )
        if not np.isfinite(outcomes).all():
            raise DscenError("The quantity is NaN or infinite in some scenarios. Make it finite.")
        return outcomes.astype(np.float64)


def load(path: str | PathLike[str]) -> Scenarios:
    """Read `Scenarios` from the `path` or URL of a .csv, .parquet or .zarr result.

    Another tool's comma-separated or Parquet table works too, if it has a column `probability`. The
    columns after that are the variables, or if it comes last, all numeric ones. Rows of probability
    zero are left out. Probabilities that miss 1 only by the rounding of their digits, and by at
    most 0.01, are scaled with a warning. Any other sum is refused.

    >>> import dscen
    >>> dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25]).save("scenarios.csv")
    >>> dscen.load("scenarios.csv").weights
    array([0.75, 0.25])
    """
    return Scenarios(**files.read(path)._members())


def split(scenarios: Scenarios, by: Any) -> dict[Any, Scenarios]:
    """Slice scenarios by these labels. Each group's `stats` hold its share."""
    labels, stats = label_table(scenarios), scenarios.stats
    made_by = stats.get("by") or []
    asked = made_by if by is None else list(label_names(by))
    facts = {}
    if asked == made_by and "exact_degree_in_groups" in stats:
        facts["exact_degree"] = stats["exact_degree_in_groups"]
    if finer := [name for name in made_by if name not in asked]:
        facts |= {"by": finer, "equal_weights": stats.get("equal_weights", False)}
    is_exact = facts.get("exact_degree") == 2 * (scenarios.order or 1)
    found = {}
    for value, places in pairing.places_in_groups(scenarios, by).items():
        share = float(scenarios.weights[places].sum())
        found[value] = replace(
            scenarios,
            points=scenarios.points[places],
            weights=scenarios.weights[places] / share,
            rows=None if scenarios.rows is None else scenarios.rows[places],
            labels=labels.iloc[places],
            moment_error=None,
            exact=True if is_exact else None,
            stats=facts | {"share": share},
        )
    return found


def _require_made_with(scenarios: Scenarios, names: Sequence[str]) -> None:
    """Refuse groups that are not unions of those which the scenarios were chosen to match."""
    stats = scenarios.stats
    if scenarios.method is None or not ("n_rows" in stats or "share" in stats):
        return  # Nothing tells how they were made, as after a CSV file.
    made_by = stats.get("by") or []
    # A part of a time, such as "date.year", is the same throughout a group of that time.
    if all(name in made_by or name.rpartition(".")[0] in made_by for name in names):
        return
    made = f"by {listed(made_by)}" if made_by else "without `by`"
    raise DscenError(
        f"These scenarios were extracted {made}, so a slice by {listed(names)} would have neither "
        f"the share nor the moments of its group.\nExtract them with by={list(names)!r}."
    )


def read_levels(level: ArrayLike) -> Floats:
    """Read one level or several, each a probability from 0 to 1."""
    levels = np.asarray(level)
    if levels.dtype.kind not in "iuf" or not np.all((levels >= 0) & (levels <= 1)):
        raise DscenError(f"A level is a probability from 0 to 1, such as 0.95; got {level!r}.")
    return levels.astype(np.float64)
