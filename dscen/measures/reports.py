"""The frame of a report, and where it may be written.

A report is one HTML page that holds its own figures and asks nothing of the network.
"""

import base64
import io
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import Any, Literal, NamedTuple

from dscen.errors import DscenError, import_extra, silenced
from dscen.io import Location
from dscen.io.destination import Output, blank_seal, require_apart

_drawing = threading.Lock()
"""Matplotlib has one style for the process."""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MATPLOTLIB = {
    # The browser sets the text, as it has fonts for names in any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "dscen",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "figure.constrained_layout.h_pad": 0.09,
    "figure.constrained_layout.w_pad": 0.07,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.edgecolor": "0.5",
}


class Card(NamedTuple):
    """A large figure at the top of a page."""

    name: str
    figure: str
    caption: str


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The top of a page."""

    tone: Literal["close", "apart", "foreign"]
    headline: str
    detail: str
    extent: str
    """What was read."""
    notes: Sequence[str]
    cards: Sequence[Card]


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
    # A path that is not valid Unicode must not cost the whole report.
    output.write(f"{page}<!-- {blank_seal(output.kind)} -->\n".encode(errors="replace"))


def document(title: str, *sections: str) -> str:
    """Return a whole page. The sections are HTML, and the title is text."""
    body = "\n".join(sections)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="dscen check">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<link rel="icon" href="data:,">
<style>
{files("dscen.measures").joinpath("page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<main>
{body}
</main>
</body>
</html>
"""


def top(summary: Summary) -> str:
    """Return the header with the notes, and the cards below it."""
    items = "".join(f"<li>{escape(note)}</li>" for note in summary.notes)
    template = '<div class="card"><dt>{}</dt><dd>{}<small>{}</small></dd></div>'
    cards = "".join(template.format(*map(escape, card)) for card in summary.cards)
    return f"""<header class="{summary.tone}">
<h1>{escape(summary.headline)}</h1>
<p>{escape(summary.detail)}</p>
<p class="aside">{escape(summary.extent)}</p>
{f"<ul>{items}</ul>" if items else ""}
</header>
<dl class="cards">{cards}</dl>"""


def picture(caption: str, draw: Callable[..., None], *arguments: Any) -> str:
    """Return a caption, and below it what `draw(figure, *arguments)` draws."""
    from matplotlib import style  # Destinations are checked without it.
    from matplotlib.figure import Figure

    image = io.BytesIO()
    quiet = silenced("Glyph .* missing from|Matplotlib currently does not")
    with _drawing, style.context(["default", _MATPLOTLIB]), quiet:
        figure = Figure(layout="constrained")
        draw(figure, *arguments)
        figure.savefig(image, format="svg", dpi=160, metadata={"Date": None})
    return (
        f'<p class="aside">{escape(caption)}</p><div class="wide"><img alt="{escape(caption)}" '
        f'src="data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"></div>'
    )
