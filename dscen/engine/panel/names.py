"""The names of columns: as text, each once, and looked up with a helpful error."""

import difflib
import itertools
import shlex
from collections.abc import Iterable, Sequence
from typing import Any

from dscen.errors import UnknownNameError
from dscen.phrases import listing


def as_name(label: Any) -> str:
    """Return a column label as text. The levels of a tuple are joined by slashes."""
    if isinstance(label, tuple):
        return "/".join(filter(None, map(as_name, label)))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def unique_names(labels: Iterable[Any], *, taken: Iterable[str] = ()) -> list[str]:
    """Return the labels as text; a repeated one gets ".1", ".2" and so on, as pandas does it."""
    names = [as_name(label) for label in labels]
    seen = set(taken)
    reserved = seen | set(names)
    for position, name in enumerate(names):
        if name in seen:
            numbered = (f"{name}.{count}" for count in itertools.count(1))
            names[position] = next(other for other in numbered if other not in reserved)
        seen.add(names[position])
        reserved.add(names[position])
    return names


def as_flag(entries: Iterable[str]) -> str:
    """Write a list as it is typed after a flag, safe from the shell and the split at commas."""
    quoted = ('"' + e.replace('"', '""') + '"' if "," in e or '"' in e else e for e in entries)
    return shlex.quote(",".join(quoted))


def require_known(wanted: Iterable[str], known: Sequence[str], *, option: str, owner: str) -> None:
    """Refuse a name that is not among the known ones, and suggest the nearest."""
    present = set(known)
    for name in wanted:
        if name not in present:
            by_case = {other.lower(): other for other in known}
            near = difflib.get_close_matches(name.lower(), by_case, n=1)
            hint = f' Did you mean "{by_case[near[0]]}"?' if near else ""
            error = UnknownNameError(
                f'{option} names "{name}", which {owner} does not have.{hint}\n'
                f"Choose among: {listing(known, 30)}."
            )
            error.known = tuple(known)
            raise error
