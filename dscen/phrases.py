"""Counts, names and quotations in messages, and values in JSON."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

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
    quoted = [f'"{name}"' for name in names]
    more = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more if quoted else "none"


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
