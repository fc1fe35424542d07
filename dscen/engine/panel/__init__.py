"""What the engine reads: a `Panel`, and the `Source` of its rows."""

from dscen.engine.panel.panel import Panel, Sketched
from dscen.engine.panel.source import Source, even_bounds

__all__ = ["Panel", "Sketched", "Source", "even_bounds"]
