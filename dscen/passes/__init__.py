"""The reads of a panel that the methods make."""

from dscen.passes.pool import ScanRequest
from dscen.passes.ranking import Ranking, Shortlist
from dscen.passes.scan import scan_panel
from dscen.passes.scan_result import Scan

__all__ = ["Ranking", "Scan", "ScanRequest", "Shortlist", "scan_panel"]
