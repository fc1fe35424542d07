"""The options of `open_panel`, validated once."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from dscen.engine.panel.names import as_name
from dscen.errors import DscenError
from dscen.phrases import listing
from dscen.sources.roles import Request

_CHOICES = {
    "missing": ("error", "drop", "drop-empty"),
    "absent_chunks": ("error", "fill"),
    "masking": ("netcdf", "xarray"),
}
_ORDERED = {"variables": "columns", "sample_dims": "rows"}


@dataclass(frozen=True, eq=False)
class PanelOptions:
    """How to open a source. The first three fields become tuples of names, or stay `None`."""

    variables: Any = None
    index: Any = None
    sample_dims: Any = None
    row_weights: Any = None
    missing: Any = "error"
    absent_chunks: Any = "error"
    group: Any = None
    masking: Any = "netcdf"
    na_values: Any = None
    """The one table option that every source takes, as `TableOptions` has validated it."""

    def __post_init__(self) -> None:
        for option in ("variables", "index", "sample_dims"):
            object.__setattr__(self, option, _names(option, getattr(self, option)))
        for option, choices in _CHOICES.items():
            value = getattr(self, option)
            if not isinstance(value, str) or value not in choices:
                allowed = " or ".join(f'"{choice}"' for choice in choices)
                raise DscenError(f"{option} must be {allowed}; it is {value!r}.")
        if self.group is not None:
            if not isinstance(self.group, str):
                raise DscenError(f'group must be a name such as "posterior"; it is {self.group!r}.')
            object.__setattr__(self, "group", self.group.strip("/"))
        if both := [name for name in self.variables or () if name in (self.index or ())]:
            raise DscenError(f"Both variables and index name {listing(both)}. Choose one.")

    @property
    def weights_name(self) -> str | None:
        """The name in `row_weights`, unless that is an array."""
        weights = self.row_weights
        several_levels = isinstance(weights, tuple) and any(isinstance(w, str) for w in weights)
        is_name = isinstance(weights, str | int) and not isinstance(weights, bool)
        return as_name(weights) if is_name or several_levels else None

    @property
    def request(self) -> Request:
        return Request(self.variables, self.index, self.weights_name)

    def refuse(self, source: str, *options: str) -> None:
        """Refuse the options that cannot apply to this source, so that none is ever ignored."""
        for option in options:
            value = getattr(self, option)
            if value is not None and not (option in _CHOICES and value == _CHOICES[option][0]):
                flag = option.replace("_", "-")
                raise DscenError(f"--{flag} ({option}=) does not apply to {source}. Leave it out.")


def _names(option: str, given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    if option in _ORDERED and isinstance(given, set | frozenset):
        raise DscenError(
            f"{option} is a set, but its order numbers the {_ORDERED[option]}. Pass a list."
        )
    names = tuple(map(as_name, given if several else [given]))
    if not names and option != "index":
        raise DscenError(f"{option} is empty. Name at least one, or leave the option out.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DscenError(f"{option} names {listing(repeated)} more than once. Name each once.")
    return names
