"""How any pass runs: as Dask tasks, with progress and checkpoints."""

from dscen.engine.blocks import Block
from dscen.engine.runner import Progress, Runner, StepProgress
from dscen.engine.running import run_tasks
from dscen.engine.statistic import Partial, Prepared, Statistic, Sum, Together
from dscen.engine.work import stop_if_abandoned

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
    "run_tasks",
    "stop_if_abandoned",
]
