"""`evaluate`: the distribution of some losses over every row of a panel."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dscen.engine import Progress, Runner
from dscen.engine.panel import Sketched
from dscen.engine.panel.names import unique_names
from dscen.engine.passes.profile import profile_columns
from dscen.engine.passes.summaries import first_rows
from dscen.errors import DscenError, printable
from dscen.measures.limits import require_few_losses
from dscen.measures.loss_figures import N_WORST, Curves, Exceedance, measure_losses
from dscen.measures.losses import Losses, read_loss
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.risk import weighted_cvar, weighted_quantile
from dscen.numerics.scaling import Spread
from dscen.numerics.threads import single_threaded_blas
from dscen.results.members import Members
from dscen.results.opening import as_panel
from dscen.results.scenarios import read_levels


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The figures of k losses. Large is bad."""

    mean: Floats
    std: Floats
    """Both have an entry for each loss."""
    quantiles: Floats
    cvar: Floats
    """Both have the shape (levels, k)."""
    levels: tuple[float, ...]
    worst: pd.DataFrame
    """Each loss's worst rows, the worst first: `loss`, `row`, the rows' labels, and `value`."""
    _names: tuple[Any, ...] = field(repr=False)
    notes: tuple[str, ...] = ()
    """They say so if the figures are those of a sketch, or if holdings seem to lack a sign."""

    def to_pandas(self) -> pd.DataFrame:
        """Make a table with one row for each loss."""
        columns = {"mean": self.mean, "std": self.std}
        for name, figures in (("quantile", self.quantiles), ("cvar", self.cvar)):
            levels = (f"{name} {100 * level:.10g}%" for level in self.levels)
            columns |= dict(zip(levels, figures, strict=True))
        return pd.DataFrame(columns, pd.Index(self._names, name="loss", tupleize_cols=False))

    def __repr__(self) -> str:
        lines = [repr(self.to_pandas()), *(f"Note: {note}" for note in self.notes)]
        return printable("\n".join(lines))


def evaluate(
    panel: Any,
    loss: Any,
    *,
    levels: ArrayLike = (0.95, 0.99),
    progress: Callable[[Progress], None] | None = None,
) -> Evaluation:
    """Find the mean, quantiles, CVaRs and worst rows of losses, over every row and out of core.

    Args:
        panel: A `Panel`, or anything that `open_panel` takes.
        loss: Holdings p, which lose −x·p on the row x: a vector, a (k, d) array, or a Series or
            DataFrame, aligned by name. Or a function from an (n, d) block to (n,) or (n, k) losses.
        levels: The levels of the quantiles and CVaRs, from 0 to 1.
        progress: Called with a `Progress` as the reads advance.

    >>> import dscen, numpy as np
    >>> rows = np.arange(1.0, 101.0)[:, None]
    >>> dscen.evaluate(rows, lambda x: 2 * x[:, 0], levels=[0.9])
           mean       std  quantile 90%  cvar 90%
    loss
    0     101.0  57.73214         180.0     191.0
    """
    wanted = read_levels(levels)
    if wanted.ndim > 1 or not wanted.size:
        raise DscenError(f"`levels` must list at least one level, such as 0.95; got {levels!r}.")
    panel = as_panel(panel)
    runner = Runner(panel, progress=progress)
    with single_threaded_blas():
        losses = read_loss(loss, panel.variables, lambda: first_rows(runner, 256).values)
        return evaluate_panel(runner, losses, np.atleast_1d(wanted))[0]


def evaluate_panel(
    runner: Runner, losses: Losses, levels: Floats, *, with_curves: bool = False
) -> tuple[Evaluation, Curves | None]:
    """Evaluate the losses on the runner's panel, which is read at least twice."""
    require_few_losses(len(losses.names), len(levels))
    profile = profile_columns(runner, losses.of_block, len(losses.names))
    exceedance = Exceedance.of(profile) if with_curves else None
    found = measure_losses(
        runner, losses, levels, profile.sample, profile.spread.mass, exceedance=exceedance
    )
    worst = _worst_table(losses, found.worst, runner.panel.source.labels)
    figures = _evaluation(found.spread, found.quantiles, found.cvars, levels, worst, losses)
    figures = replace(figures, notes=tuple(losses.notes_on_sign(found.spread, found.cvars)))
    if sketched := runner.panel.sketched:
        figures = _of_sketch(figures, sketched)
    return figures, found.curves


def _of_sketch(figures: Evaluation, sketched: Sketched) -> Evaluation:
    """Give the worst rows their positions in the original panel, and say what the figures are."""
    positions = sketched.positions
    rows = pd.NA if positions is None else positions[figures.worst["row"]]
    figures = replace(figures, worst=figures.worst.assign(row=rows))
    if sketched.is_whole:
        return figures
    note = f"{sketched.note} The worst rows are the worst that it has."
    return replace(figures, notes=(*figures.notes, note))


def evaluate_scenarios(
    scenarios: Members, values: Floats, losses: Losses, levels: Floats
) -> Evaluation:
    """Evaluate the scenarios, whose losses are the (m, k) `values`."""
    weights = scenarios.weights
    orders = np.argsort(-values, axis=0, kind="stable")[:N_WORST].T
    labels = (
        pd.DataFrame(index=range(len(values))) if scenarios.labels is None else scenarios.labels
    )
    tops = [(order, values[order, j]) for j, order in enumerate(orders)]
    worst = _worst_table(losses, tops, lambda places: labels.iloc[places])
    if scenarios.rows is not None:
        worst["row"] = scenarios.rows[worst["row"]]
    quantiles = weighted_quantile(values, weights, levels)
    cvars = weighted_cvar(values, weights, levels)
    return _evaluation(Spread.of(values.T, weights), quantiles, cvars, levels, worst, losses)


def _evaluation(
    spread: Spread,
    quantiles: Floats,
    cvars: Floats,
    levels: Floats,
    worst: pd.DataFrame,
    losses: Losses,
) -> Evaluation:
    figures = [spread.scaling.mean, spread.deviation.copy(), quantiles, cvars]
    for array in figures:
        array.flags.writeable = False
    mean, std, quantiles, cvars = figures
    return Evaluation(mean, std, quantiles, cvars, tuple(levels.tolist()), worst, losses.names)


def _worst_table(
    losses: Losses, tops: list[tuple[Integers, Floats]], labels: Callable[[Integers], pd.DataFrame]
) -> pd.DataFrame:
    rows, values = (np.concatenate(arrays) for arrays in zip(*tops, strict=True))
    distinct, places = np.unique(rows, return_inverse=True)
    table = labels(distinct).iloc[places].reset_index(drop=True)
    table.columns = pd.Index(unique_names(table.columns, taken=["loss", "row", "value"]))
    names = [name for name, top in zip(losses.names, tops, strict=True) for _ in top[0]]
    return pd.concat([pd.DataFrame({"loss": names, "row": rows}), table], axis=1).assign(
        value=values
    )
