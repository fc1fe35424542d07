"""How any pass runs: as Dask tasks, with retries, progress and checkpoints."""

from dscen.engine.blocks import Block
from dscen.engine.runner import Progress, Runner, StepProgress
from dscen.engine.statistic import Partial, Prepared, Statistic, Sum, Together

__all__ = [
    "Block",
    "Partial",
    "Prepared",
    "Progress",
    "Runner",
    "Statistic",
    "StepProgress",
    "Sum",
    "Together",
]
