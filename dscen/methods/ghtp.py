"""The paper's baseline of graded hard thresholding pursuit."""

from dscen.arrays import Floats, Integers
from dscen.errors import DscenError
from dscen.methods.baseline import row_baseline
from dscen.methods.options import Options
from dscen.numerics.ghtp import graded_pursuit
from dscen.numerics.monomials import n_monomials
from dscen.passes.runner import Runner
from dscen.results.scenarios import Scenarios

MOST_STEPS = 2000
"""Each step solves a new least-squares problem, so the work grows as the steps' third power."""


def ghtp_scenarios(runner: Runner, options: Options) -> Scenarios:
    panel = runner.panel
    count = n_monomials(panel.n_variables, 2 * options.order)
    steps = min(count, panel.n_rows, options.n_scenarios or count)
    if steps > MOST_STEPS:
        raise DscenError(
            f'The method "ghtp" would take up to {steps:,} steps, one for each scenario, and its '
            f'limit is {MOST_STEPS:,}.\nAsk for fewer with -n (n_scenarios=), or use "omp".'
        )

    def select(features: Floats, mean: Floats) -> Integers:
        return graded_pursuit(features, mean, steps=min(steps, len(mean)), tol=options.tol)

    return row_baseline(runner, options, select)
