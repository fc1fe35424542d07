"""A few weighted scenarios with the moments of a panel of up to billions of rows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dscen.errors import DscenError, DscenWarning
from dscen.version import __version__ as __version__

if TYPE_CHECKING:
    from dscen.decisions.refine import refine as refine
    from dscen.decisions.rounds import Refinement as Refinement
    from dscen.engine.panel import Panel as Panel
    from dscen.engine.runner import Progress as Progress
    from dscen.extraction.covariance import covariance_scenarios as covariance_scenarios
    from dscen.extraction.extract import extract as extract
    from dscen.extraction.planning import Plan as Plan
    from dscen.extraction.planning import plan as plan
    from dscen.extraction.sketches.merging import merge as merge
    from dscen.extraction.sketches.sketching import sketch as sketch
    from dscen.measures.check import Check as Check
    from dscen.measures.check import check as check
    from dscen.measures.evaluate import evaluate as evaluate
    from dscen.measures.evaluation import Evaluation as Evaluation
    from dscen.measures.findings import Marginals as Marginals
    from dscen.measures.findings import OwnLosses as OwnLosses
    from dscen.measures.findings import TailErrors as TailErrors
    from dscen.numerics.mixtures import GaussianMixture as GaussianMixture
    from dscen.numerics.mixtures import gaussian_mixture as gaussian_mixture
    from dscen.periods.result import Periods as Periods
    from dscen.periods.segmentation import segments as segments
    from dscen.periods.typical import typical_periods as typical_periods
    from dscen.results.opening import open_panel as open_panel
    from dscen.results.scenarios import Scenarios as Scenarios
    from dscen.results.scenarios import load as load
    from dscen.sources.conversion import convert as convert
    from dscen.sources.generation import generate as generate
    from dscen.stages import Moments as Moments
    from dscen.stages import moments as moments

# Names load on first use, so that `dscen --help` does not wait for Dask and Numba.
_HOMES = {
    "Check": "dscen.measures.check",
    "Evaluation": "dscen.measures.evaluation",
    "GaussianMixture": "dscen.numerics.mixtures",
    "Marginals": "dscen.measures.findings",
    "Moments": "dscen.stages",
    "OwnLosses": "dscen.measures.findings",
    "Panel": "dscen.engine.panel",
    "Periods": "dscen.periods.result",
    "Plan": "dscen.extraction.planning",
    "Progress": "dscen.engine.runner",
    "Refinement": "dscen.decisions.rounds",
    "Scenarios": "dscen.results.scenarios",
    "TailErrors": "dscen.measures.findings",
    "check": "dscen.measures.check",
    "convert": "dscen.sources.conversion",
    "covariance_scenarios": "dscen.extraction.covariance",
    "evaluate": "dscen.measures.evaluate",
    "extract": "dscen.extraction.extract",
    "gaussian_mixture": "dscen.numerics.mixtures",
    "generate": "dscen.sources.generation",
    "load": "dscen.results.scenarios",
    "merge": "dscen.extraction.sketches.merging",
    "moments": "dscen.stages",
    "open_panel": "dscen.results.opening",
    "plan": "dscen.extraction.planning",
    "refine": "dscen.decisions.refine",
    "segments": "dscen.periods.segmentation",
    "sketch": "dscen.extraction.sketches.sketching",
    "typical_periods": "dscen.periods.typical",
}

__all__ = ["DscenError", "DscenWarning"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dscen' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
