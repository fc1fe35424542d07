"""`refine`: scenarios on which the user's optimiser takes the right decision."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dscen.arguments import one_of, whole_number
from dscen.decisions import tuning
from dscen.decisions.budget import Spending
from dscen.decisions.calls import CountedLoss
from dscen.decisions.operating import OperatedFitter, PeriodReducer, SegmentReducer
from dscen.decisions.reductions import PeriodsReduction, RowReduction
from dscen.decisions.rounds import Criterion, NoMoreGain, Refinement, SmallGap, run_rounds
from dscen.decisions.row_fitter import RowFitter
from dscen.decisions.valued_fitter import ValuedFitter
from dscen.engine import Progress, Runner
from dscen.errors import DscenError
from dscen.extraction.arguments import read_options
from dscen.extraction.planning import require_fit
from dscen.numerics.arrays import Floats
from dscen.numerics.threads import single_threaded_blas
from dscen.periods.options import as_series, read_segment_options
from dscen.periods.options import read_options as read_period_options
from dscen.periods.typical import PeriodReduction, warn_of_missed_means
from dscen.results.opening import as_panel


def refine(
    panel: Any,
    solve: Callable[[Any], Any],
    *,
    n_scenarios: int | None = None,
    loss: Callable[[Any, Floats], Any] | None = None,
    level: float | None = 0.95,
    period: Any = None,
    rounds: int = 10,
    tolerance: float = 0.005,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    order: int | None = None,
    keep: ArrayLike | None = None,
    keep_extremes: bool | str | Sequence[str] = False,
    stress: Any = None,
    prefer: str = "gap",
    operate: Callable[[Any], Any] | None = None,
    n_segments: int | None = None,
    gradient: bool = False,
    budget: int | None = None,
) -> Refinement:
    """Fit scenarios to your optimiser, in rounds that judge its decision on the whole panel.

    It returns a `Refinement`. See docs/decisions.md, and for series docs/periods.md.

    Args:
        panel: A `Panel`, or anything that `open_panel` takes.
        solve: From `Scenarios` to a decision, a 1-D array or a Series. It runs in this process.
        n_scenarios: The most scenarios in each round, which only segments of the whole series do
            without. Take five for each entry of the decision that you expect to lie between its
            bounds.
        loss: `None` if a decision is holdings. Else `loss(decision, block)` gives the (n,) losses
            of a block of rows.
        level: The level of the CVaR that the problem cares about, or `None` for the mean loss. With
            `loss`, the mean is fitted in either case, since `solve` may minimise either.
        gradient: `loss` returns a pair: the losses, and their (n, k) gradients or subgradients in
            the decision. Beyond 50 million rows, it needs a budget.
        budget: The most rows that `loss` gets in all, each counted for every decision that it is
            run with. `loss` then runs in this process, unless the budget covers the panel. One that
            is too small for two rounds is refused with the least that works.
        rounds, tolerance: It stops after so many rounds, or at a gap within the tolerance. With
            `gradient`, `budget` or `operate`, it takes several such gaps in a row.
        prefer: "gap" returns the round of least gap, in the risk that `solve` is seen to minimise.
            "actual" returns that of least actual risk, for a `solve` that minimises this very risk.
        order: By default the means are exact, and the covariances if they take at most half of the
            count. An order is held as far as the count allows, at a cost to the decision.
        keep, keep_extremes, seed, progress: As for `extract`, or with `period` for
            `typical_periods`.
        period, stress: As for `typical_periods`. `solve` then takes `Periods`, and the block of
            `loss` is (n, steps, series).
        operate: In place of `loss`, for a model that must run on the whole series, in order. It
            takes what `solve` returned, and gives each row's cost, (N,), or a pair of that and
            marginal prices with N rows. `level`, `prefer`, `gradient` and `budget` do not apply.
        n_segments: With `operate`, the segments of each period, or without `period` those of the
            whole series.

    Raises:
        DscenError: Also where `solve` fails, or returns NaN or another length. Its `partial` is the
            result so far, or `None`. Ctrl-C's exception has that too: `sys.last_value.partial`.

    Examples:
        An order is placed before the demand is known. It costs 1 a unit, and a sale earns 4.

        >>> import numpy as np
        >>> import dscen
        >>> demand = np.random.default_rng(0).gamma(4, 25, size=(5_000, 1))
        >>> def solve(scenarios):
        ...     return scenarios.quantile(0.75)
        >>> def loss(order, rows):
        ...     return order[0] - 4 * np.minimum(order[0], rows[:, 0])
        >>> result = dscen.refine(demand, solve, n_scenarios=30, loss=loss, level=None)
        >>> result.converged, round(float(result.decision[0]), -1)
        (True, 130.0)
    """
    if not callable(solve):
        raise DscenError(
            f"`solve` must be a function from scenarios to a decision; got {solve!r:.80}."
        )
    if loss is not None and not callable(loss):
        raise DscenError("`loss` must be a function of a decision and a block of rows, or None.")
    one_of("prefer", prefer, ("gap", "actual"))
    if level is not None and not (_is_real(level) and 0 < level < 1):
        raise DscenError(f"`level` lies between 0 and 1, or is None for the mean; got {level!r}.")
    if not (_is_real(tolerance) and tolerance >= 0):
        raise DscenError(f"`tolerance` is a relative error of 0 or more; got {tolerance!r}.")
    rounds = whole_number("rounds", rounds, 1)
    budget = None if budget is None else whole_number("budget", budget, 1)
    if not isinstance(gradient, bool | np.bool_):
        raise DscenError(
            f"`gradient` is True or False; got {gradient!r:.80}. With True, `loss` itself returns "
            "the gradients, beside the losses."
        )
    if operate is not None and (gradient or budget is not None):
        raise DscenError("`gradient` and `budget` are for `loss`. Leave them out with `operate`.")
    if gradient and loss is None:
        raise DscenError(
            "`gradient` needs a `loss` that returns the gradients. Holdings need none."
        )
    counted = None if loss is None else CountedLoss(loss, bool(gradient))
    panel = as_panel(panel) if period is None and operate is None else as_series(panel)
    if operate is not None:
        if not callable(operate) or loss is not None or order not in (None, 1):
            raise DscenError(
                "`operate` must be a function from a decision to each row's cost. It takes the "
                "place of `loss`, so leave out `loss` and `order`."
            )
    elif n_segments is not None:
        raise DscenError("`n_segments` needs `operate`, which runs a decision on the whole series.")

    fitter: OperatedFitter | ValuedFitter | RowFitter
    spending = None
    if period is not None:
        count = whole_number("n_scenarios", n_scenarios, 1)
        wanted = read_period_options(
            panel, count, period, stress, keep, keep_extremes, seed, n_segments
        )
        if operate is not None:
            fitter = OperatedFitter(PeriodReducer(panel, wanted, progress), operate, panel.n_rows)
        elif counted is not None and order in (None, 1):
            with single_threaded_blas():
                periods = PeriodsReduction(PeriodReduction(panel, wanted, progress), seed)
            if budget is not None:
                spending = Spending.of(budget, periods.n_atoms, count, rounds, gradient)
            fitter = ValuedFitter(periods, counted, level, spending, seed)
        else:
            raise DscenError(
                "With `period`, pass `loss(decision, block)`, which gives the loss of each period "
                "in a block (n, steps, series), and leave out `order`."
            )
    elif operate is not None:
        if n_segments is None or n_scenarios is not None or keep is not None or keep_extremes:
            raise DscenError(
                "With `operate`, pass `period` and `n_scenarios` for typical periods. For segments "
                "of the whole series, pass `n_segments`, and leave out `n_scenarios`, `keep` and "
                "`keep_extremes`."
            )
        wanted = read_segment_options(panel, n_segments, stress, seed)
        fitter = OperatedFitter(SegmentReducer(panel, wanted, progress), operate, panel.n_rows)
    else:
        count = whole_number("n_scenarios", n_scenarios, 1)
        if stress is not None:
            raise DscenError('`stress` is for typical periods. Pass `period` too, such as "1D".')
        kept: dict[str, Any] = {"keep": keep, "keep_extremes": keep_extremes}
        options = read_options(
            panel, 1 if order is None else order, n_scenarios=count, seed=seed, **kept
        )
        require_fit(panel, options)
        if budget is not None and loss is not None:
            spending = Spending.of(budget, panel.n_rows, count, rounds, gradient)
        elif gradient and panel.n_rows > tuning.MOST_LISTED_ROWS:
            raise DscenError(
                f"With `gradient`, a round values all {panel.n_rows:,} rows, and the limit is "
                f"{tuning.MOST_LISTED_ROWS:,}. Pass a `budget`, or a sketch of the panel."
            )
        runner, n_valued = Runner(panel, progress=progress), spending and spending.n_rows
        with single_threaded_blas():
            rows = RowReduction(runner, options, order is not None, n_valued or 0)
        if counted is not None and (gradient or spending):
            fitter = ValuedFitter(rows, counted, level, spending, seed)
        else:
            fitter = RowFitter(rows, counted, level, seed)

    criterion: Criterion = NoMoreGain(tolerance)
    if not isinstance(fitter, OperatedFitter):
        noun = "mean loss" if level is None else "risk"
        further = "a larger `budget`" if spending else "more rounds"
        patience = tuning.PATIENCE_IN_BUDGET if spending else tuning.PATIENCE if gradient else 1
        criterion = SmallGap(
            tolerance, prefer, noun, fitter.n_atoms, fitter.reader, further, patience
        )
    rounds = min(rounds, spending.n_decisions) if spending else rounds
    result = run_rounds(fitter, solve, criterion, rounds, progress)
    if period is not None:
        warn_of_missed_means(result.scenarios)
    return result


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
