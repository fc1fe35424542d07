"""Write docs/reference.md from the docstrings: python -m workflows.reference

A class shows its docstring, whose section `Attributes` lists its data, and then its methods.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
MODULES = ("dscen", "dscen.cluster", "dscen.pypsa", "dscen.stages")
TOP = """\
# Reference

`make reference` writes this page from the docstrings. `help()` shows them with examples. A panel
has N rows of d variables, and there are m scenarios and k losses.
"""
_SECTION = re.compile(
    r"^(Args|Attributes|Keys of `stats`|Returns|Raises):\n((?:    .*\n)+)", re.MULTILINE
)
_EXAMPLES = re.compile(r"^(Examples?:|(.+:\n\n)?>>> )(.|\n)*", re.MULTILINE)
_COLUMNS = {
    "Args": "Argument",
    "Attributes": "Member",
    "Keys of `stats`": "Key of `stats`",
    "Raises": "Raises",
}


def public() -> Iterator[tuple[str, Any]]:
    """Yield each public function and class with its full name: by module, the functions first."""
    for module in map(import_module, MODULES):
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            yield f"{module.__name__}.{name}", getattr(module, name)


def methods(owner: type) -> dict[str, Any]:
    """Return the public methods that dscen gives a class."""
    members = inspect.getmembers(owner, lambda m: inspect.isfunction(m) or inspect.ismethod(m))
    return {name: member for name, member in members if not name.startswith("_")}


def _call(name: str, function: Any) -> str:
    """Show a function's parameters and defaults, without their types."""
    signature = inspect.signature(function)
    shown = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name not in ("self", "unknown")
    ]
    return f"{name}{inspect.Signature(shown)}".replace("'", '"')


def _section(match: re.Match[str]) -> str:
    title, body = match[1], textwrap.dedent(match[2])
    if title not in _COLUMNS:
        return f"**{title}:** {' '.join(body.split())}\n"
    lines = [f"| {_COLUMNS[title]} | Meaning |", "|---|---|"]
    for entry in re.split(r"\n(?=\S)", body):
        names, meaning = " ".join(entry.split()).replace("|", r"\|").split(": ", 1)
        lines.append(f"| `{names.replace(', ', '`, `')}` | {meaning} |")
    return "\n".join([*lines, ""])


def _described(thing: Any) -> str:
    text = _EXAMPLES.sub("", f"{inspect.getdoc(thing)}\n")
    linked = re.sub(r"docs/([\w/]+\.md)", r"[\1](\1)", text)
    return _SECTION.sub(_section, linked).strip()


def _title(name: str, thing: Any) -> str:
    """A class is called one, or a link could not tell `Check` from `check`."""
    return f"`{name}` (class)" if inspect.isclass(thing) else f"`{name}`"


def _link(name: str, thing: Any) -> str:
    anchor = re.sub(r"[^\w ]", "", _title(name, thing)).lower().replace(" ", "-")
    return f"[`{name.removeprefix('dscen.')}`](#{anchor})"


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"## {_title(name, thing)}"
    if not inspect.isclass(thing):
        call = textwrap.fill(_call(name, thing), 100, subsequent_indent="    ")
        yield f"```text\n{call}\n```"
    yield _described(thing)
    for method, function in methods(thing).items() if inspect.isclass(thing) else ():
        yield f"### `{_call(f'{thing.__name__}.{method}', function)}`"
        yield _described(function)


def page() -> str:
    entries = dict(public())
    links = ", ".join(_link(*entry) for entry in entries.items())
    index = textwrap.fill(links, 100, break_on_hyphens=False)
    parts = [part for entry in entries.items() for part in _entry(*entry)]
    return "\n\n".join([TOP.strip(), index, *parts]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
