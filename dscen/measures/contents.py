"""The top of every report, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple


class Card(NamedTuple):
    """A large figure at the top of a page."""

    name: str
    figure: str
    caption: str


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The top of a page."""

    tone: Literal["close", "apart", "foreign"]
    headline: str
    detail: str
    extent: str
    """What was read."""
    notes: Sequence[str]
    cards: Sequence[Card]
