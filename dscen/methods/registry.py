"""Every method by name. Each loads on first use, so that `dscen --help` need not wait."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dscen.matching import Method

METHODS = {
    "omp": "dscen.methods.omp",
    "omp-classic": "dscen.methods.classic",
    "covariance": "dscen.methods.covariance",
    "maxvol": "dscen.baselines.maxvol",
    "ghtp": "dscen.baselines.ghtp",
    "lasserre": "dscen.baselines.lasserre",
}


def find_method(name: str) -> "Method":
    return import_module(METHODS[name]).METHOD
