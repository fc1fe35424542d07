"""The reads of a panel that the methods make."""

from dscen.passes.pool import ScanRequest, all_weigh_one
from dscen.passes.ranking import Ranking, Shortlist
from dscen.passes.scan import scan_panel
from dscen.passes.scan_result import Scan

__all__ = ["Ranking", "Scan", "ScanRequest", "Shortlist", "all_weigh_one", "scan_panel"]
