"""The reads of a panel that the methods make."""

from dscen.engine.passes.pool import all_weigh_one
from dscen.engine.passes.scan import MOST_MOMENTS, ScanRequest, is_wide, scan_panel
from dscen.engine.passes.scan_result import Scan

__all__ = [
    "MOST_MOMENTS",
    "Scan",
    "ScanRequest",
    "all_weigh_one",
    "is_wide",
    "scan_panel",
]
