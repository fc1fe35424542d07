"""The figures of some losses, and how they are found from every row of a panel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine import Block, Prepared, Statistic, Together
from dscen.engine.panel import Panel
from dscen.engine.panel.names import unique_names
from dscen.engine.passes.profile import Sample
from dscen.errors import import_extra, printable
from dscen.measures.loss_figures import (
    N_WORST,
    Contributions,
    Curves,
    Exceedance,
    LossFigures,
    TailCurve,
    loss_figures,
)
from dscen.measures.losses import Losses
from dscen.measures.narrowing import ROUNDING, Measurement
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.risk import weighted_cvar, weighted_quantile
from dscen.numerics.scaling import Spread
from dscen.results.members import Members, label_table

MOST_CURVES = 4
"""So many of the losses are drawn."""
_SAMPLE_VALUES, _VALUED_AT_ONCE = 2**22, 2**13

Labels = Callable[[Integers], pd.DataFrame]
"""Returns the labels of the rows at some positions."""


class ReadOnly:
    """A dataclass whose arrays cannot be changed."""

    def __post_init__(self) -> None:
        for member in fields(self):  # type: ignore[arg-type]
            if isinstance(value := getattr(self, member.name), np.ndarray):
                value.flags.writeable = False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(ReadOnly):
    """The figures of k losses. Large is bad.

    Attributes:
        mean, std: Each has an entry for each loss.
        levels, quantiles, cvar: The levels, and the VaRs and CVaRs, with the shape (levels, k).
        mean_interval, quantile_interval, cvar_interval: These have a last axis of two. With a
            budget they are 95 % intervals for the figure on all rows, whose ends may be infinite,
            and else the bounds of its precision.
        worst: Each loss's ten worst rows, or worst valued rows: `loss`, `row`, labels and `value`.
        valued: With a budget, the rows that `loss` got: `row`, their labels, and `loss`, or `loss
            0`, `loss 1` and so on.
        contributions: With `allocate`, each line's mean over the total's tail, by level.
        notes: They say so if the figures are estimates, or those of a sketch.
    """

    mean: Floats
    std: Floats
    quantiles: Floats
    cvar: Floats
    levels: tuple[float, ...]
    mean_interval: Floats
    quantile_interval: Floats
    cvar_interval: Floats
    worst: pd.DataFrame
    valued: pd.DataFrame | None = None
    contributions: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    _names: tuple[Any, ...]
    _curves: Callable[[], Sequence[TailCurve]]
    """Only `plot` calls it, so that no other use pays for sorting a sample."""

    def to_pandas(self) -> pd.DataFrame:
        """Make a table with one row for each loss."""
        columns = {"mean": self.mean, "std": self.std}
        for name, figures in (("quantile", self.quantiles), ("cvar", self.cvar)):
            levels = (f"{name} {100 * level:.10g}%" for level in self.levels)
            columns |= dict(zip(levels, figures, strict=True))
        return pd.DataFrame(columns, pd.Index(self._names, name="loss", tupleize_cols=False))

    def plot(self) -> Any:
        """Draw a Matplotlib figure of the first four losses' exceedance curves, with 95 % bands.

        With a budget it also shows the proxy against the valuations. Without one, the curves are a
        sample's.
        """
        import_extra("matplotlib", extra="plot", purpose="Plotting")
        from dscen.measures.evaluation_plot import plot_evaluation

        return plot_evaluation(self._curves(), self._names, np.array(self.levels), self.quantiles)

    def __repr__(self) -> str:
        lines = [repr(self.to_pandas() if self.valued is None else self._with_intervals())]
        if self.contributions is not None:
            lines += ["", "Contributions to the CVaR:", repr(self.contributions.T)]
        return printable("\n".join([*lines, *(f"Note: {note}" for note in self.notes)]))

    def _with_intervals(self) -> pd.DataFrame:
        figures = self.to_pandas().drop(columns="std").rename_axis(columns="figure").stack()
        ends = np.concatenate([[self.mean_interval], self.quantile_interval, self.cvar_interval])
        low, high = ends.swapaxes(0, 1).reshape(-1, 2).T
        return pd.DataFrame({"estimate": figures, "95% from": low, "to": high})


def sample_size(losses: Losses) -> int:
    """Return the most rows whose losses are held in memory to guide an evaluation."""
    return max(_SAMPLE_VALUES // len(losses.columns.names), 1024)


def evaluation_on(
    panel: Panel, losses: Losses, levels: Floats, rows: Sample, *, with_curves: bool = False
) -> Measurement[tuple[Evaluation, Curves | None]]:
    """Evaluate the losses on every row of a panel, of which `rows` are a sample."""
    step = -(-rows.values.shape[1] // sample_size(losses))
    some = np.ascontiguousarray(rows.values.T[::step])
    blocks = np.array_split(some, -(-len(some) // _VALUED_AT_ONCE))
    values = np.hstack([losses.by_loss(block) for block in blocks])
    sample = Sample(values, rows.mass, rows.is_whole and step == 1)
    found = yield from loss_figures(losses, levels, sample)
    rows_at, worst = found.worst
    ones, is_sample = np.ones(values.shape[1]), not sample.is_whole
    figures = _to_rounding(
        found,
        levels,
        worst=_worst_table(losses.names, rows_at, worst, panel.source.labels),
        notes=tuple(losses.notes_on_sign(found.spread, found.cvars)),
        _names=losses.names,
        _curves=partial(_tail_curves, values[:MOST_CURVES].copy(), ones, levels.copy(), is_sample),
    )
    # These need the figures above, and so a read of their own.
    later: dict[str, Statistic] = {}
    if with_curves:
        later["curves"] = Prepared(losses.of_block, Exceedance.of(values, found.spread.greatest))
    if lines := losses.lines:
        later["shares"] = Prepared(lines.of_block, _contributions(figures, found.spread.mass))
    more = (yield Together(later)) if later else {}
    if lines:
        table = contributions_table(more["shares"], levels, lines.names)
        figures = replace(figures, contributions=table)
    return for_original_rows(figures, panel), more.get("curves")


def evaluate_scenarios(
    scenarios: Members, points: Floats, losses: Losses, levels: Floats
) -> Evaluation:
    """Evaluate the scenarios, whose `points` have the variables in the order of the losses."""
    values, labels = losses.function(points), label_table(scenarios)
    worst = worst_among(values, np.arange(len(values)), losses.names, labels.take)
    if scenarios.rows is not None:
        worst["row"] = scenarios.rows[worst["row"]]
    if lines := losses.lines:
        values = lines.function(points)
    line_names = lines.names if lines else ()
    return evaluate_values(values, scenarios.weights, levels, worst, losses.names, line_names)


def evaluate_values(
    columns: Floats,
    weights: Floats,
    levels: Floats,
    worst: pd.DataFrame,
    names: tuple[Any, ...],
    line_names: tuple[Any, ...],
) -> Evaluation:
    """Evaluate weighted rows of losses or, with `line_names`, of the lines of one total."""
    values = columns.sum(axis=1, keepdims=True) if line_names else columns
    quantiles, cvars = (
        risk(values, weights, levels) for risk in (weighted_quantile, weighted_cvar)
    )
    found = LossFigures(
        Spread.of(values.T, weights), quantiles, cvars, np.zeros(cvars.shape), quantiles[..., None]
    )
    curves = partial(_tail_curves, values.T[:MOST_CURVES].copy(), weights, levels.copy(), False)
    figures = _to_rounding(found, levels, worst=worst, _names=names, _curves=curves)
    if not line_names:
        return figures
    tails = _contributions(figures, weights.sum())
    shares = tails.finish(tails.fold([Block(columns, weights, 0)]))
    return replace(figures, contributions=contributions_table(shares, levels, line_names))


def _tail_curves(
    losses: Floats, weights: Floats, levels: Floats, is_sample: bool
) -> list[TailCurve]:
    return [TailCurve.of(values, weights, levels, is_sample) for values in losses]


def _to_rounding(found: LossFigures, levels: Floats, **members: Any) -> Evaluation:
    """Make an evaluation of every row, whose intervals also leave room for rounding."""
    spread, cvars = found.spread, found.cvars
    mean, sides = spread.scaling.mean, np.array([-1.0, 1.0])
    size = np.abs(mean) + spread.deviation

    def widened(ends: Floats) -> Floats:
        return ends + 10 * ROUNDING * sides * (np.abs(ends) + size[:, None])

    return Evaluation(
        mean=mean,
        std=spread.deviation.copy(),
        quantiles=found.quantiles,
        cvar=cvars,
        levels=tuple(levels.tolist()),
        mean_interval=widened(mean[:, None]),
        quantile_interval=widened(found.quantile_bounds),
        cvar_interval=widened(cvars[..., None] + sides * found.cvar_errors[..., None]),
        **members,
    )


def _contributions(total: Evaluation, mass: float) -> Contributions:
    levels = np.array(total.levels)
    return Contributions(levels, total.quantile_interval[:, 0], total.cvar[:, 0], mass)


def contributions_table(shares: Floats, levels: Floats, names: Sequence[Any]) -> pd.DataFrame:
    columns = pd.Index(names, name="line", tupleize_cols=False)
    return pd.DataFrame(shares, pd.Index(levels, name="level"), columns)


def for_original_rows(figures: Evaluation, panel: Panel) -> Evaluation:
    """On a sketch, give rows their positions in the original panel, and say what was measured."""
    if not (sketched := panel.sketched):
        return figures

    def moved(table: pd.DataFrame) -> pd.DataFrame:
        positions = sketched.positions
        return table.assign(row=pd.NA if positions is None else positions[table["row"]])

    note = f"{sketched.note} The worst rows are the worst that it has."
    return replace(
        figures,
        worst=moved(figures.worst),
        valued=None if figures.valued is None else moved(figures.valued),
        notes=figures.notes if sketched.is_whole else (*figures.notes, note),
    )


def worst_among(
    values: Floats, positions: Integers, names: tuple[Any, ...], labels: Labels
) -> pd.DataFrame:
    """Tabulate the worst of the rows at these positions, which have these (m, k) losses."""
    orders = np.argsort(-values, axis=0, kind="stable")[:N_WORST]
    return _worst_table(names, positions[orders].T, np.take_along_axis(values, orders, 0).T, labels)


def _worst_table(
    names: tuple[Any, ...], rows: Integers, values: Floats, labels: Labels
) -> pd.DataFrame:
    table = labelled(rows.ravel(), labels, taken=["loss", "value"])
    table.insert(0, "loss", [name for name in names for _ in rows[0]])
    return table.assign(value=values.ravel())


def labelled(rows: Integers, labels: Labels, taken: Sequence[str]) -> pd.DataFrame:
    """Tabulate positions as `row`, and their labels under names that are not `taken`."""
    distinct, places = np.unique(rows, return_inverse=True)
    table = labels(distinct).iloc[places].reset_index(drop=True)
    table.columns = pd.Index(unique_names(table.columns, taken=["row", *taken]))
    table.insert(0, "row", rows)
    return table
