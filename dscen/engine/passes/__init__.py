"""The reads of a panel that the methods make."""

from dscen.engine.passes.scan import scan_groups, scan_panel
from dscen.engine.passes.scan_result import Scan
from dscen.engine.passes.scan_statistic import MOST_MOMENTS, Room, ScanRequest, is_wide

__all__ = ["MOST_MOMENTS", "Room", "Scan", "ScanRequest", "is_wide", "scan_groups", "scan_panel"]
