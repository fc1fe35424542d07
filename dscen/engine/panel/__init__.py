"""What every source becomes: blocks of rows with positions."""

from dscen.engine.panel.panel import Panel
from dscen.engine.panel.source import Source, even_bounds

__all__ = ["Panel", "Source", "even_bounds"]
