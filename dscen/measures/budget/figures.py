"""An `Evaluation` from a budget of valuations."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.errors import DscenError
from dscen.measures.budget.rounds import Outcome, Rounds
from dscen.measures.budget.valuations import Valuations
from dscen.measures.evaluation import (
    MOST_CURVES,
    Evaluation,
    contributions_table,
    evaluate_values,
    for_original_rows,
    labelled,
    worst_among,
)
from dscen.measures.loss_figures import TailCurve
from dscen.numerics.arrays import Floats
from dscen.numerics.estimates import Estimate
from dscen.numerics.threads import single_threaded_blas

MOST_VARIABLES = 200
"""A few hundred valuations can teach a proxy no more, and its pool must fit in memory."""
_MOST_BUDGET, _MOST_LEVELS = 100_000, 100


def evaluate_within_budget(
    runner: Runner,
    loss: Callable[[Floats], Any],
    levels: Floats,
    *,
    budget: int,
    seed: int,
    allocate: bool = False,
    checkpoint: str | PathLike[str] | None = None,
) -> Evaluation:
    """Estimate the figures of a function on the runner's panel, from at most `budget` rows."""
    panel = runner.panel
    _require_within_limits(panel, levels, budget)
    valuations = Valuations(loss, panel, seed, checkpoint)
    rounds = Rounds(runner, valuations, levels, budget=budget, seed=seed, allocate=allocate)
    outcome = rounds.spend()

    positions, lines = valuations.rows().positions, valuations.losses()
    line_names = tuple(range(lines.shape[1]))
    names, losses = (("total",), lines.sum(axis=1)[:, None]) if allocate else (line_names, lines)
    allocated = line_names if allocate else ()
    worst = worst_among(losses, positions, names, panel.source.labels)
    with single_threaded_blas():
        if outcome.is_exact:
            values, weights = outcome.samples[0].valued, outcome.pool.rows.weights
            found = evaluate_values(values, weights, levels, worst, names, allocated)
        else:
            found = _estimated(outcome, levels, worst, names, allocated)
            found = replace(found, notes=_notes(found, len(positions), runner.stats()["n_rows"]))

    columns = ["loss"] if len(line_names) == 1 else [f"loss {name}" for name in line_names]
    valued = labelled(positions, panel.source.labels, taken=columns)
    valued = pd.concat([valued, pd.DataFrame(lines, columns=columns)], axis=1)
    return for_original_rows(replace(found, valued=valued), panel)


def _require_within_limits(panel: Panel, levels: Floats, budget: int) -> None:
    if panel.n_variables > MOST_VARIABLES and panel.n_rows > budget:
        raise DscenError(
            f"With a `budget`, the limit is {MOST_VARIABLES} variables, and the panel has "
            f"{panel.n_variables:,}. Open it with only the `variables` on which the loss depends."
        )
    if min(budget, panel.n_rows) > _MOST_BUDGET:
        raise DscenError(
            f"The largest `budget` is {_MOST_BUDGET:,}; got {budget:,}. If the loss is cheap "
            "enough for every row, leave it out."
        )
    if len(levels) > _MOST_LEVELS:
        raise DscenError(
            f"A `budget` can serve at most {_MOST_LEVELS} levels; got {len(levels):,}. Pass fewer."
        )


def _estimated(
    outcome: Outcome,
    levels: Floats,
    worst: pd.DataFrame,
    names: tuple[Any, ...],
    line_names: tuple[Any, ...],
) -> Evaluation:
    """With `line_names`, the columns are the lines of one total."""
    means, deviations, quantiles, cvars, curves, contributions = [], [], [], [], [], None
    for number in range(len(names)):
        estimate = outcome.estimate(slice(None) if line_names else slice(number, number + 1))
        means.append(estimate.mean())
        deviations.append(estimate.deviation())
        quantiles.append([estimate.quantile(level) for level in levels])
        cvars.append([estimate.cvar(level) for level in levels])
        if number < MOST_CURVES:
            curves.append(_curve(estimate, levels))
        if line_names:
            shares = np.array([estimate.contributions(level) for level in levels])
            contributions = contributions_table(shares, levels, line_names)
    mean, quantile, cvar = np.array(means), np.swapaxes(quantiles, 0, 1), np.swapaxes(cvars, 0, 1)
    return Evaluation(
        mean=mean[:, 0],
        std=np.array(deviations),
        quantiles=quantile[..., 0],
        cvar=cvar[..., 0],
        levels=tuple(levels.tolist()),
        mean_interval=mean[:, 1:],
        quantile_interval=quantile[..., 1:],
        cvar_interval=cvar[..., 1:],
        worst=worst,
        contributions=contributions,
        _names=names,
        _curves=curves.copy,  # They are made at once, so that no pool stays in memory.
    )


def _curve(estimate: Estimate, levels: Floats) -> TailCurve:
    losses = np.unique([estimate.exceeded_by(tail) for tail in TailCurve.tails_around(levels)])
    chances = np.array([estimate.exceedance(loss) for loss in losses])
    margins = np.array([estimate.exceedance_margin(loss) for loss in losses])
    # Few errors decide the margin at any one loss, so its neighbours' count too.
    floor = np.maximum(chances, TailCurve.tails_around(levels)[-1])
    margins = floor * np.sqrt(uniform_filter1d((margins / floor) ** 2, 9).clip(min=0))
    return TailCurve(losses, chances, margins, estimate.predicted, estimate.valued)


def _notes(found: Evaluation, n_valued: int, n_rows: int) -> tuple[str, ...]:
    notes = [
        f"The figures are estimated from {n_valued:,} valued rows of {n_rows:,}. No sample can see "
        "a rare pocket of loss among ordinary rows, and the intervals do not allow for one."
    ]
    is_open = np.isinf(found.quantile_interval).any(axis=(1, 2))
    if is_open.any():
        named = ", ".join(f"{100 * level:.10g} %" for level in np.array(found.levels)[is_open])
        notes.append(f"At {named}, the budget is too small to close the interval. Raise it.")
    return tuple(notes)
