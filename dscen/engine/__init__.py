"""How any pass runs: as Dask tasks, with retries, progress and checkpoints."""

from dscen.engine.blocks import Block
from dscen.engine.runner import Progress, Runner
from dscen.engine.tasks import Partial

__all__ = ["Block", "Partial", "Progress", "Runner"]
