"""Figures and pages, and where a page may be written.

They are drawn from the plain data in `contents.py` and `views.py`, so results can draw themselves.
The other modules need Matplotlib, and are imported only when something is drawn.
"""

import os
from collections.abc import Iterable
from typing import Any

from dscen.errors import DscenError, import_extra
from dscen.io import Location
from dscen.io.destination import Output, require_apart
from dscen.io.seals import blank_seal


def require_report_destination(path: Any, sources: Iterable[str], *, overwrite: bool) -> Output:
    """Refuse now what would fail, or do harm, after the work."""
    if not isinstance(path, str | os.PathLike):
        raise DscenError(f'The report is {path!r}. Give a path, such as "report.html".')
    import_extra("matplotlib", extra="plot", purpose="A report")
    target = Location.of(path)
    require_apart(target, sources)
    if target.suffix not in (".html", ".htm"):
        raise DscenError(f"A report is a web page, but {target} does not end in .html. Rename it.")
    output = Output(target, "report", overwrite, sources)
    output.require()
    return output


def write_report(output: Output, page: str) -> None:
    """Write the page, with its seal in a comment at the end."""
    output.require()
    # A path that is not valid Unicode must not cost the whole report.
    output.write(f"{page}<!-- {blank_seal(output.kind)} -->\n".encode(errors="replace"))
