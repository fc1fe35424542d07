"""The look that all pages and figures share.

A report is one HTML page that holds its own figures and asks nothing of the network.
"""

import base64
import io
import threading
from collections.abc import Callable
from html import escape
from importlib.resources import files
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from dscen.errors import silenced
from dscen.measures.reports.contents import Summary
from dscen.phrases import shown

PANEL = "#93a7bf"
SCENARIOS = "#d9531e"
WIDTH = 10.0
"""The width of a figure, in inches."""
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps Matplotlib from reading a name with dollar signs as a formula."""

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
{files("dscen.measures.reports").joinpath("page.css").read_text(encoding="utf-8")}</style>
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


def grid_of(
    figure: Figure, count: int, *, columns: int, height: float, sharey: bool = False
) -> list[Axes]:
    """Size the figure and fill it with `count` axes, in rows of this height."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure.set_size_inches(WIDTH if count > 1 else 0.75 * WIDTH, height * rows)
    grid = figure.subplots(rows, columns, squeeze=False, sharey=sharey).ravel().tolist()
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(nbins=5 if columns > 2 else 7)
    for axes in grid[count:]:
        axes.remove()
    return grid[:count]


def name_axis(axis: Axis, name: str, limit: int) -> None:
    axis.set_label_text(shown(name, limit), **LITERAL)
