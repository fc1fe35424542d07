"""What the user is told about the reading of a table."""

from dataclasses import dataclass, field

from dscen.errors import warn

_MOST_OF_A_KIND = 12


@dataclass
class Remarks:
    """Notes go into the summary. Doubts do too, and are warnings as well."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def extend(self, other: "Remarks", prefix: str = "") -> None:
        self.notes += [prefix + note for note in other.notes]
        self.doubts += [prefix + doubt for doubt in other.doubts]

    def issue(self) -> tuple[str, ...]:
        """Issue the warnings, and return every sentence."""
        doubts = _abridged(self.doubts, "doubts")
        for doubt in doubts:
            warn(doubt)
        return (*_abridged(self.notes, "notes"), *doubts)


def _abridged(sentences: list[str], kind: str) -> list[str]:
    # A folder of a thousand like files would otherwise bury the summary.
    distinct = list(dict.fromkeys(sentences))
    more = len(distinct) - _MOST_OF_A_KIND
    return distinct if more < 2 else [*distinct[:-more], f"There are {more:,} more such {kind}."]
