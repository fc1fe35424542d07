"""`evaluate`: the figures of some losses on a panel, from every row or from a budget of them."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dscen.arguments import whole_number
from dscen.engine import Progress, Runner
from dscen.engine.passes.profile import Sample, sampling
from dscen.engine.passes.summaries import first_rows
from dscen.errors import DscenError
from dscen.measures.budget.figures import evaluate_within_budget
from dscen.measures.evaluation import Evaluation, evaluation_on, sample_size
from dscen.measures.loss_figures import require_few_losses
from dscen.measures.losses import allocated, read_loss
from dscen.measures.narrowing import measure
from dscen.numerics.threads import single_threaded_blas
from dscen.results.opening import as_panel
from dscen.results.scenarios import read_levels


def evaluate(
    panel: Any,
    loss: Any,
    *,
    levels: ArrayLike = (0.95, 0.99),
    allocate: bool = False,
    budget: int | None = None,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Evaluation:
    """Find the mean, VaRs, CVaRs and worst rows of losses on all rows, as an `Evaluation`.

    See docs/risk.md.

    Args:
        panel: A `Panel`, or anything that `open_panel` takes.
        loss: Holdings p, which lose −x·p on the row x: a vector, a (k, d) array, or a Series or
            DataFrame, aligned by name. Or a function from an (n, d) block to (n,) or (n, k) losses.
        levels: The levels of the VaRs and CVaRs, from 0 to 1.
        allocate: Take the k losses as the lines of one total, or one vector of holdings as its
            positions. The figures are then the total's, with each line's `contributions`. Without a
            budget it takes one more read.
        budget: The most rows that a function `loss` may get, from 100 to 100,000, for at most 200
            variables and 100 levels. It gets none twice, and equal rows once, in at most six calls
            in this process. Unless the budget covers the panel, the figures are estimates.
        seed: Chooses the rows on which a budget is spent.
        checkpoint: With a budget, a folder or URL that keeps each valuation as soon as its call
            returns. A rerun repeats none, and a larger budget goes on from there.
        progress: Called with a `Progress` as the work advances.

    >>> import dscen, numpy as np
    >>> rows = np.arange(1.0, 101.0)[:, None]
    >>> dscen.evaluate(rows, lambda x: 2 * x[:, 0], levels=[0.9])
           mean       std  quantile 90%  cvar 90%
    loss
    0     101.0  57.73214         180.0     191.0
    """
    wanted = np.atleast_1d(read_levels(levels))
    if wanted.ndim > 1 or not wanted.size:
        raise DscenError(f"`levels` must list at least one level, such as 0.95; got {levels!r}.")
    seed = whole_number("seed", seed, 0)
    if budget is not None:
        budget = whole_number("budget", budget, 100)
    elif checkpoint is not None:
        raise DscenError("`checkpoint` keeps the valuations of a `budget`. Give one, or neither.")
    runner = Runner(as_panel(panel), progress=progress)
    if budget is not None and callable(loss):
        return evaluate_within_budget(
            runner, loss, wanted, budget=budget, seed=seed, allocate=allocate, checkpoint=checkpoint
        )
    with single_threaded_blas():
        variables = runner.panel.variables
        losses = read_loss(loss, variables, lambda: first_rows(runner, 256).values)
        if allocate:
            losses = allocated(losses, variables)
        require_few_losses(losses, len(wanted))
        # Wide rows are dear to gather, so take only as many as show the rarest tail.
        rarest = np.min(1 - wanted, where=wanted < 1, initial=1.0)
        size = min(max(2**19 // len(variables), int(10 / rarest)), sample_size(losses))
        drawn = sampling(runner.panel, len(variables), size)
        sample = Sample.of(runner.read(drawn, "survey"))
        return measure(runner, evaluation_on(runner.panel, losses, wanted, sample))[0]
