"""How scenarios show at a prompt and in a notebook."""

import html
from typing import TYPE_CHECKING

from dscen.phrases import counted

if TYPE_CHECKING:
    from dscen.results.scenarios import Scenarios

_MOST_ROWS = 10


def as_text(scenarios: "Scenarios") -> str:
    frame = scenarios.to_pandas()
    rows = frame.to_string(index=False, max_rows=_MOST_ROWS, max_cols=8, max_colwidth=32)
    return "\n".join([*_headlines(scenarios), rows])


def as_html(scenarios: "Scenarios") -> str:
    title, facts = map(html.escape, _headlines(scenarios))
    rows = scenarios.to_pandas().to_html(index=False, max_rows=_MOST_ROWS, max_cols=14, border=0)
    # The classes keep a notebook from typesetting the text between two dollar signs in names.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{title}</strong><br>{facts}</p>{rows}</div>"
    )


def _headlines(scenarios: "Scenarios") -> tuple[str, str]:
    stats = scenarios.stats
    title = (
        f"Scenarios: {counted(len(scenarios), 'point' if scenarios.rows is None else 'row')}, "
        f"{counted(len(scenarios.variables), 'variable')}"
    )
    if stats.get("n_rows"):
        title += f", from a panel of {counted(stats['n_rows'], 'row')}"
    facts = [f"effective size {stats['effective_size']:.1f}"]
    if scenarios.moment_error is not None:
        verdict = "exact" if scenarios.exact else "not exact"
        facts.insert(0, f"moment error {scenarios.moment_error:.2g} ({verdict})")
    if scenarios.method is not None:
        facts.insert(0, f"method {scenarios.method}, order {scenarios.order}")
    return title, "; ".join(facts)
