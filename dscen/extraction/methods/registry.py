"""Every method by name. Each loads on first use, so that `dscen --help` need not wait."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dscen.extraction.matching import Method

METHODS = {
    "omp": "dscen.extraction.methods.omp",
    "omp-classic": "dscen.extraction.methods.classic",
    "covariance": "dscen.extraction.methods.covariance",
    "maxvol": "dscen.extraction.baselines.maxvol",
    "ghtp": "dscen.extraction.baselines.ghtp",
    "lasserre": "dscen.extraction.baselines.lasserre",
}


def find_method(name: str) -> "Method":
    return import_module(METHODS[name]).METHOD
