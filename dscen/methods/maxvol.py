"""The paper's maximum-volume baseline."""

from dscen.arrays import Floats, Integers
from dscen.methods.baseline import row_baseline
from dscen.methods.options import Options
from dscen.numerics.maxvol import maximum_volume_rows
from dscen.passes.runner import Runner
from dscen.results.scenarios import Scenarios


def maxvol_scenarios(runner: Runner, options: Options) -> Scenarios:
    def select(features: Floats, mean: Floats) -> Integers:
        return maximum_volume_rows(features, min(len(mean), options.n_scenarios or len(mean)))

    return row_baseline(runner, options, select)
