"""Figures and pages, and where a page may be written.

They are drawn from the plain data in `contents.py` and `views.py`, so results can draw themselves.
The other modules need Matplotlib, and are imported only when something is drawn.
"""

import os
from collections.abc import Iterable
from typing import Any

from dscen.errors import DscenError, import_extra
from dscen.io import Location, write_atomically
from dscen.io.destination import require_apart, require_writable

# Every report starts so, which tells it from a file that must not be replaced.
OPENING = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="dscen check">
"""


def require_report_destination(path: Any, sources: Iterable[str]) -> Location:
    """Refuse now what would fail, or do harm, after the work."""
    if not isinstance(path, str | os.PathLike):
        raise DscenError(f'The report is {path!r}. Give a path, such as "report.html".')
    import_extra("matplotlib", extra="plot", purpose="A report")
    target = Location.of(path)
    require_apart(target, sources)
    if target.suffix not in (".html", ".htm"):
        raise DscenError(f"A report is a web page, but {target} does not end in .html. Rename it.")
    _require_replaceable(target)
    require_writable(target)
    return target


def write_report(target: Location, page: str) -> None:
    _require_replaceable(target)
    # A path that is not valid Unicode must not cost the whole report.
    write_atomically(target, page.encode(errors="replace"))


def _require_replaceable(target: Location) -> None:
    opening = OPENING.encode()
    if target.is_dir() or target.read(length=len(opening)) not in (None, b"", opening):
        raise DscenError(
            f"{target} exists and is not a report of dscen, so it is not replaced. "
            "Choose another name, or remove it."
        )
