"""Counts, names and quotations in messages, and values in JSON."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from dscen.errors import printable

_MOST_NAMES = 8


def listed(names: Sequence[str]) -> str:
    """The first few names and the last."""
    shown = [name if name.isprintable() and "," not in name else repr(name) for name in names]
    if len(shown) > _MOST_NAMES:
        shown[_MOST_NAMES - 2 : -1] = ["..."]
    return ", ".join(shown)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Iterable[Any], limit: int = 12) -> str:
    """The first few names, quoted, for a message."""
    quoted = [printable(f'"{name}"').replace("\n", "\\n") for name in names]
    more = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more if quoted else "none"


def percent(share: float) -> str:
    value = 100 * share
    if value >= 1e6:
        return f"{value:.1e} %"
    return f"{value:,.{0 if value >= 9.95 else 1 if value >= 0.995 else 2}f} %"


def shown(name: str, limit: int) -> str:
    """Put a name on one line. A long one loses its middle, as names tend to differ at the ends."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= limit else f"{name[: limit // 2]}…{name[-((limit - 1) // 2) :]}"


def excerpt(text: str, length: int = 50) -> str:
    """A file's text, quoted and cut short, with nothing in it that a terminal would obey."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text.strip()[:length])
    return f'"{shown}..."' if len(text.strip()) > length else f'"{shown}"'


def plain(value: Any, *, strict: bool = False, text: Callable[[str], str] = str) -> Any:
    """A copy in the types that JSON gives back; if `strict`, with `None` for NaN and infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): plain(item, strict=strict, text=text) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, strict=strict, text=text) for item in value]
    if strict and isinstance(value, float) and not math.isfinite(value):
        return None
    return text(value) if isinstance(value, str) else value
