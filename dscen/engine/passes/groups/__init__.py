"""The scan of a panel whose rows are in groups. `scan_groups` is the entry."""

from dscen.engine.passes.groups.reading import Room, scan_groups
from dscen.engine.passes.groups.result import Group, Pooled, pooled_moments
from dscen.engine.passes.groups.solving import solve_groups

__all__ = ["Group", "Pooled", "Room", "pooled_moments", "scan_groups", "solve_groups"]
