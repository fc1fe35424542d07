"""The manual's pages, and a way to run their examples."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXTS = {page.name: page.read_text("utf-8") for page in PAGES}


def examples(page, heading=""):
    """The Python blocks of a page, or of its section whose heading starts so."""
    text = TEXTS[page]
    if heading:
        (text,) = (part for part in text.split("\n## ") if part.startswith(heading))
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def run_examples(page, heading="", **given):
    """Run them one after the other, and return the names that they made."""
    names = {"__name__": __name__} | given
    for code in examples(page, heading):
        exec(code, names)
    return names
