"""A report is one HTML page that holds its own figures and asks nothing of the network."""

import base64
import io
import threading
from collections.abc import Callable, Iterable
from html import escape
from importlib.resources import files
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure

from dscen.checking.report import OPENING
from dscen.errors import silenced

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
    """The sections are HTML, and the title is text."""
    body = "\n".join(sections)
    return f"""{OPENING}<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<link rel="icon" href="data:,">
<style>
{files("dscen.checking.report").joinpath("page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<main>
{body}
</main>
</body>
</html>
"""


def header(tone: str, headline: str, detail: str, aside: str, notes: Iterable[str]) -> str:
    """The tone is "close", "apart" or "foreign"."""
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return f"""<header class="{tone}">
<h1>{escape(headline)}</h1>
<p>{escape(detail)}</p>
<p class="aside">{escape(aside)}</p>
{f"<ul>{items}</ul>" if items else ""}
</header>"""


def cards(contents: Iterable[tuple[str, str, str]]) -> str:
    """Each has a name, a large figure and a small remark."""
    template = '<div class="card"><dt>{}</dt><dd>{}<small>{}</small></dd></div>'
    filled = (template.format(*map(escape, card)) for card in contents)
    return f'<dl class="cards">{"".join(filled)}</dl>'


def picture(caption: str, draw: Callable[..., None], *arguments: Any) -> str:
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
