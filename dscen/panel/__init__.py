"""What every source becomes: blocks of rows with positions."""

from dscen.panel.options import PanelOptions
from dscen.panel.panel import Panel
from dscen.panel.roles import Request
from dscen.panel.source import Source, even_bounds

__all__ = ["Panel", "PanelOptions", "Request", "Source", "even_bounds"]
