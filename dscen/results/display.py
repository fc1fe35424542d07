"""What scenarios hold exactly, for the summaries that say so first."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dscen.phrases import counted, listed


@dataclass(frozen=True)
class Exactness:
    """The moments up to `degree` are exact, and perhaps the means of the features."""

    degree: int = 0
    features: bool = False

    @classmethod
    def recorded(cls, stats: Mapping[str, Any]) -> "Exactness":
        """Read what was measured when the scenarios were made."""
        return cls(stats.get("exact_degree", 0), bool(stats.get("exact_features")))

    def covers(self, other: "Exactness") -> bool:
        """Tell whether all that is exact in the other is exact here."""
        return self.degree >= other.degree and self.features >= other.features

    def in_words(self) -> str:
        """Name what is exact, as in "mean and covariance". It is empty if nothing is."""
        lowest = {0: [], 1: ["mean"], 2: ["mean", "covariance"]}
        names = lowest.get(self.degree, [f"moments up to degree {self.degree}"])
        if self.features:
            names.append("features' means")
        return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def accuracy(stats: Mapping[str, Any], order: int | None, exact: bool | None, error: float) -> str:
    """Say what is exact, then what is not, and then the moment error."""
    top, held = 2 * (order or 1), Exactness.recorded(stats)
    misses_features = stats.get("exact_features") is False
    if exact:
        held = Exactness(top, held.features)
    elif not misses_features:
        held = Exactness(min(held.degree, top - 1), held.features)
    clauses = [f"exact {held.in_words()}"] if held.in_words() else []
    if held.degree < top:
        clauses.append(f"approximate moments up to degree {top}")
    if misses_features:
        clauses.append("approximate features' means")
    return f"{', '.join(clauses)}; moment error {error:.2g}"


def in_groups(stats: Mapping[str, Any], order: int | None) -> str:
    """Say how scenarios with `stats["by"]` are grouped, and what is exact within every group."""
    count = counted(stats["n_groups"], "group") if "n_groups" in stats else "groups"
    which = f"{count} by {listed(stats['by'])}"
    if stats.get("equal_weights"):
        return f"{which}, whose shares are as near as the count allows"
    if stats.get("close_shares"):
        return f"{which}, whose shares are close to the panel's"
    degree = min(stats.get("exact_degree_in_groups", 0), 2 * (order or 1))
    held = Exactness(degree, bool(stats.get("exact_features"))).in_words()
    if not held and stats.get("from_sketch"):
        return f"{which}, with the shares that they have in the sketch"
    return f"{which}, each with its exact share" + (f", and exact {held}" if held else "")
