"""`extract`: validate, then hand over to the chosen method."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Never

from numpy.typing import ArrayLike

from dscen.engine import Progress, Runner
from dscen.errors import DscenError
from dscen.extraction.arguments import read_options
from dscen.extraction.by_groups import match_groups
from dscen.extraction.options import Options, find_method
from dscen.extraction.planning import require_fit
from dscen.numerics.arrays import Floats
from dscen.numerics.threads import single_threaded_blas
from dscen.results.from_sketch import for_original_panel
from dscen.results.opening import as_panel
from dscen.results.scenarios import Scenarios
from dscen.sources.grouping import with_groups


def extract(
    panel: Any,
    order: int = 1,
    *,
    method: str = "omp",
    n_scenarios: int | Mapping[Any, int] | None = None,
    tails: bool | ArrayLike = True,
    seed: int = 0,
    keep: ArrayLike | None = None,
    keep_extremes: bool | str | Sequence[str] = False,
    features: Callable[[Floats], Floats] | None = None,
    basis: str = "full",
    tol: float | None = None,
    levels: ArrayLike | None = None,
    loss: ArrayLike | Callable[[Floats], ArrayLike] | None = None,
    allocate: bool = False,
    start: Scenarios | str | PathLike[str] | None = None,
    equal_weights: bool = False,
    by: str | Sequence[str] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: Callable[[Progress], None] | None = None,
    **unknown: Never,
) -> Scenarios:
    """Pick a few weighted scenarios with the panel's moments up to degree 2·order.

    It runs on the caller's Dask scheduler or client, and returns `Scenarios`. An argument that the
    method cannot honour is an error. See docs/scenarios.md.

    Args:
        panel: A `Panel`, or anything that `open_panel` takes.
        order: 1 matches the means and covariances; 2 also the third and fourth moments.
        method: "omp" picks rows. "covariance" makes at most d + 1 new, equally likely points, at
            order 1 and any width. "omp-classic", "maxvol", "ghtp" and "lasserre" are the paper's;
            see docs/paper/studies.md.
        n_scenarios: The most scenarios. The means are exact from d + 1 on, and all moments from
            their rank on. By default it is that rank, or 100 if that is more.
        tails: Whether to fit the tails of random portfolios. Holdings add your own portfolios to
            those; unlike `loss`, this fits their large gains too.
        seed: Draws the random portfolios, and the candidate rows among which the search starts.
        keep: Positions of rows, from 0, that must be among the scenarios. Each gets at least its
            own probability.
        keep_extremes: True, or names of variables: keep the rows of their minima and maxima.
        features: A function from an (n, d) block to (n, k) values, whose means are matched too.
        basis: "full" also sums higher moments over all rows, to guide the search. "sample"
            estimates those from the candidates, which is as exact and faster. It is always used
            with `by`, and with a count below the number of moments.
        tol: The relative residual at which "omp-classic" and "ghtp" stop; 1e-8 by default.
        levels: Up to 100 levels whose VaR and CVaR matter, from 0.5 to 0.99999.
        loss: Holdings, or a function of a block, whose large losses are fitted first. The function
            sees at most 150,000 rows. Losses times levels may be at most 10,000. A long panel takes
            1,024 losses, and one under 131,072 rows more in proportion.
        allocate: Take the losses as the lines of one total, as `evaluate` does, and fit the total's
            tail and the lines' contributions to its CVaR.
        start: Earlier scenarios, or their path. As many of their rows stay as can.
        equal_weights: Return exactly `n_scenarios` distinct rows, all equally likely.
        by: The labels, or parts of a time label such as "date.month", whose values make groups.
            `n_scenarios` is then their total, or a dict by group.
        checkpoint: A folder or URL that saves the work, so that a rerun goes on from there.
        progress: Called with a `Progress` as the work advances.

    Examples:
        >>> import numpy as np
        >>> import dscen
        >>> returns = np.random.default_rng(0).standard_t(5, size=(5_000, 3))
        >>> scenarios = dscen.extract(returns, n_scenarios=30)
        >>> len(scenarios), scenarios.exact
        (30, True)
        >>> np.allclose(scenarios.covariance(), np.cov(returns.T, bias=True))
        True
    """
    if unknown:
        raise DscenError(
            f"`extract` has no argument `{next(iter(unknown))}`. Options on how to read the rows, "
            "such as `variables`, `missing` and `row_weights`, belong to the panel: "
            "dscen.extract(dscen.open_panel(source, ...))."
        )
    panel = with_groups(as_panel(panel), by)
    options = read_options(
        panel,
        order,
        method=method,
        n_scenarios=n_scenarios,
        tails=tails,
        seed=seed,
        keep=keep,
        keep_extremes=keep_extremes,
        features=features,
        basis=basis,
        tol=tol,
        levels=levels,
        loss=loss,
        allocate=allocate,
        start=start,
        equal_weights=equal_weights,
    )
    notes = require_fit(panel, options)
    runner = Runner(
        panel,
        progress=progress,
        checkpoint=checkpoint,
        job=options.describe(),
        job_defaults=Options().describe(),
    )
    runner.notes += notes
    with single_threaded_blas():
        run = match_groups if options.by else find_method(method).run
        scenarios = run(runner, options)
    return for_original_panel(scenarios, panel, kept_extremes=bool(options.keep_extremes))
