"""A few weighted scenarios with the moments of a panel of up to billions of rows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dscen.errors import DscenError, DscenWarning
from dscen.version import __version__ as __version__

if TYPE_CHECKING:
    from dscen.checking.check import check as check
    from dscen.checking.evaluation import evaluate as evaluate
    from dscen.conversion import convert as convert
    from dscen.decisions.refine import refine as refine
    from dscen.engine.runner import Progress as Progress
    from dscen.extraction import extract as extract
    from dscen.generation import generate as generate
    from dscen.methods.covariance import covariance_scenarios as covariance_scenarios
    from dscen.numerics.mixtures import gaussian_mixture as gaussian_mixture
    from dscen.panel.panel import Panel as Panel
    from dscen.periods.result import Periods as Periods
    from dscen.periods.segmentation import segments as segments
    from dscen.periods.typical import typical_periods as typical_periods
    from dscen.planning import Plan as Plan
    from dscen.planning import plan as plan
    from dscen.raw_moments import moments as moments
    from dscen.readers.opening import open_panel as open_panel
    from dscen.results.files import load as load
    from dscen.results.scenarios import Scenarios as Scenarios
    from dscen.sketches.merging import merge as merge
    from dscen.sketches.sketching import sketch as sketch

# Names load on first use, so that `dscen --help` does not wait for Dask and Numba.
_HOMES = {
    "Panel": "dscen.panel.panel",
    "Periods": "dscen.periods.result",
    "Plan": "dscen.planning",
    "Progress": "dscen.engine.runner",
    "Scenarios": "dscen.results.scenarios",
    "convert": "dscen.conversion",
    "covariance_scenarios": "dscen.methods.covariance",
    "moments": "dscen.raw_moments",
    "check": "dscen.checking.check",
    "evaluate": "dscen.checking.evaluation",
    "refine": "dscen.decisions.refine",
    "extract": "dscen.extraction",
    "gaussian_mixture": "dscen.numerics.mixtures",
    "generate": "dscen.generation",
    "load": "dscen.results.files",
    "plan": "dscen.planning",
    "open_panel": "dscen.readers.opening",
    "merge": "dscen.sketches.merging",
    "sketch": "dscen.sketches.sketching",
    "segments": "dscen.periods.segmentation",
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
