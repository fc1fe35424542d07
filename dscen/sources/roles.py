"""Which columns are variables, labels and weights: one rule for every kind of source."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from dscen.engine.panel.names import require_known
from dscen.errors import DscenError
from dscen.phrases import listing


@dataclass(frozen=True)
class Request:
    """What the user has said about the columns."""

    variables: Sequence[str] | None = None
    index: Sequence[str] | None = None
    weights: str | None = None
    names: str | None = None
    """The column of a long table that names the variables. It is a label, whatever it holds."""

    @property
    def numeric(self) -> list[str]:
        names = list(self.variables or ())
        if self.weights is not None:
            names.append(self.weights)
        return names

    def require_known(self, columns: Sequence[str], owner: str) -> None:
        pivot = [] if self.names is None else [self.names, *self.numeric]
        asked = {
            "pivot": pivot,
            "variables": self.variables,
            "index": self.index,
            "row_weights": self.numeric,
        }
        for option, wanted in asked.items():
            require_known(wanted or (), columns, option=option, owner=owner)


@dataclass(frozen=True)
class Roles:
    variables: tuple[str, ...]
    labels: tuple[str, ...]
    weights: str | None = None

    @property
    def numeric(self) -> list[str]:
        """The columns of a block."""
        return list(self.variables) if self.weights is None else [*self.variables, self.weights]


def assign_roles(
    columns: Sequence[str],
    numbers: Collection[str],
    labels: Iterable[str],
    request: Request,
    *,
    index: Literal["replaces", "adds"],
    owner: str,
    advice: str,
) -> Roles:
    """Give the columns the roles that the user asked for, and else those that the reader guessed.

    The user's index replaces the labels guessed for a file. It adds to those of a DataFrame or a
    cube, which come with an index of their own.
    """
    taken = {*(request.index or ()), request.weights}
    if request.variables is None:
        wanted = set(numbers) - taken
        variables = tuple(name for name in columns if name in wanted)
    else:
        wanted, variables = set(request.variables), tuple(dict.fromkeys(request.variables))
    if not variables:
        raise DscenError(
            f"There are no columns of numbers to match in {owner}; its columns are "
            f"{listing(columns)}.\n{advice}"
        )
    guessed = () if index == "replaces" and request.index is not None else labels
    chosen = [name for name in (*guessed, *(request.index or ())) if name not in wanted]
    if request.names is not None:
        chosen.append(request.names)
    return Roles(variables, tuple(dict.fromkeys(chosen)), request.weights)
