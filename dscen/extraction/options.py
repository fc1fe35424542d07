"""What a method is: its options, its limits, its cost and its function."""

import itertools
import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.engine.passes import MOST_MOMENTS
from dscen.errors import DscenError
from dscen.extraction import METHODS
from dscen.extraction.resources import Job
from dscen.measures.losses import Losses
from dscen.numerics.arrays import Floats
from dscen.numerics.tails import tuning
from dscen.phrases import counted
from dscen.results.scenarios import Scenarios

MOST_VARIABLES, MOST_HALF_MOMENTS = 10_000, 3003
"""With a count: at order 1, and the monomials up to a higher order. Tasks hold their squares."""
MOST_LEVELS = 100
MOST_LOSS_TAILS = 10_000
"""Losses times levels. The search holds five hinges of each for a few thousand candidates."""
MOST_LOSS_VALUES = 2**27
"""Losses times the rows on which they are known: 1 GiB."""


@dataclass(frozen=True)
class Options:
    """What to extract. `read_options` makes one from what the user passed."""

    order: int = 1
    method: str = "omp"
    n_scenarios: int | None = None
    tails: bool = True
    directions: Floats | None = None
    """(k, d), in the panel's units."""
    seed: int = 0
    keep: tuple[int, ...] = ()
    keep_extremes: tuple[int, ...] = ()
    """Columns."""
    features: Callable[[Floats], Floats] | None = None
    basis: str = "full"
    tol: float = 1e-8
    by: tuple[str, ...] = ()
    group_counts: Mapping[Any, int] | None = None
    """The counts by the groups' values, if the user listed them. `n_scenarios` is their sum."""
    given_levels: tuple[float, ...] = ()
    """They ascend."""
    loss: Losses | None = None
    start: Scenarios | None = None
    """Its variables are in the panel's order."""
    equal_weights: bool = False

    @property
    def levels(self) -> tuple[float, ...]:
        """The levels whose VaR and CVaR matter."""
        return self.given_levels or tuning.LEVELS

    @property
    def has_far_tails(self) -> bool:
        """Whether the aim is a level beyond the default ones."""
        return max(self.levels) > max(tuning.LEVELS)

    @property
    def has_option_books(self) -> bool:
        """Whether random books of options stand in for a `loss` at the user's own levels."""
        return self.tails and self.loss is None and self.levels != tuning.LEVELS

    def least_atoms(self, n_groups: int = 1) -> int:
        """Tell how many atoms each group gets without a count, however low its rank is."""
        if not self.tails and self.loss is None:
            return 0
        return min(tuning.LEAST_COUNT, tuning.LEAST_IN_ALL_GROUPS // n_groups)

    def describe(self) -> dict[str, Any]:
        """The options as plain values, which identify the job in a checkpoint."""
        directions = None if self.directions is None else self.directions.tolist()
        counts = sorted(map(str, self.group_counts.items())) if self.group_counts else None
        return vars(self) | {
            "directions": directions,
            "by": list(self.by),
            "group_counts": counts,
            "features": self.features is not None,
            "given_levels": list(self.given_levels),
            "loss": self.loss is not None,
            "start": self.start is not None,
            "keep": list(self.keep),
            "keep_extremes": list(self.keep_extremes),
        }


@dataclass(frozen=True)
class Method:
    run: Callable[[Runner, Options], Scenarios]
    cost: Callable[[Job, Options], Job]
    """From the sizes of a scan that sums the moment matrix and pools every row, to its own."""
    honours: Callable[[str], bool] = lambda name: False
    """Whether it takes an argument, other than the order and the seed."""
    limits: Callable[[Panel, Options], None] = lambda panel, options: refuse_too_many_moments(
        panel.n_variables, options.order
    )
    """Refuses a panel that is too large for it on any machine."""


def find_method(name: str) -> Method:
    method: Method = pkgutil.resolve_name(f"dscen.extraction.{METHODS[name]}")
    return method


def require_count(options: Options, n_rows: int, n_kept: int = 0, n_features: int = 0) -> None:
    """Refuse a count too small for the kept rows and features, or unfit for equal weights."""
    count = options.n_scenarios
    if options.equal_weights and count is None:
        raise DscenError(
            "`equal_weights` (--equal-weights) needs a count, since none makes the moments exact. "
            "Give one with `n_scenarios` (-n)."
        )
    if options.equal_weights and count and count > n_rows:
        raise DscenError(
            f"With equal weights the scenarios are distinct rows, and {count:,} are more than the "
            f"panel can give. The largest `n_scenarios` (-n) that works is {n_rows:,}."
        )
    needs = {"the kept rows": n_kept}
    if not options.equal_weights:
        needs |= {"the features": n_features, "the other rows": 1}
    if count and count < (least := min(sum(needs.values()), n_rows)):
        taken = ", ".join(f"{name} take {need}" for name, need in needs.items() if need)
        raise DscenError(
            f"{count:,} scenarios are too few: {taken}. "
            f"The smallest `n_scenarios` (-n) that works is {least:,}."
        )


def refuse_too_many_moments(n_variables: int, order: int, *, count_helps: bool = False) -> None:
    """Stop before anything as large as the moment matrix is allocated."""
    count = math.comb(n_variables + 2 * order, n_variables)
    if count <= MOST_MOMENTS:
        return
    shown = f"{count:,}" if count < 10**30 else "over 1e30"
    symptom = f"{n_variables:,} variables at order {order} have {shown} moments"
    ways = _ways_out(_widest(2 * order, MOST_MOMENTS), order)
    if n_variables > _widest_with_count(order):
        raise DscenError(f"{symptom}, and the limit is {MOST_MOMENTS:,}.\nYou can {ways}.")
    method = "" if count_helps else ', with the method "omp"'
    raise DscenError(
        f"Give a count with -n (n_scenarios=){method}, such as -n 100: {symptom}, and the limit "
        f"for matching them all is {MOST_MOMENTS:,}.\nYou can also {ways}."
    )


def refuse_too_wide(n_variables: int, order: int) -> None:
    """The limit where a count is given."""
    widest = _widest_with_count(order)
    if n_variables > widest:
        raise DscenError(
            f"The panel has {n_variables:,} variables, and with a count the limit at order {order} "
            f"is {widest:,}.\nYou can {_ways_out(widest, order)}."
        )


def refuse_too_many_tails(n_rows: int, options: Options) -> None:
    """Stop before the hinges of too many levels or losses are allocated."""
    n_levels = len(options.levels)
    if n_levels > MOST_LEVELS:
        raise DscenError(
            f"`levels` (--levels) lists {n_levels:,} levels, and the limit is {MOST_LEVELS}. Give "
            "a few: the levels between two fitted ones come close too."
        )
    most = min(MOST_LOSS_TAILS // n_levels, MOST_LOSS_VALUES // min(n_rows, tuning.LOSS_ROWS))
    if options.loss and len(options.loss.columns.names) > most:
        raise DscenError(
            f"`loss` has {len(options.loss.columns.names):,} losses, and with {n_rows:,} rows and "
            f"{counted(n_levels, 'level')} the limit is {most:,}. Give a sample of them, and "
            "measure all of them afterwards with `check`."
        )


def _widest_with_count(order: int) -> int:
    if order == 1:
        return MOST_VARIABLES
    return max(_widest(order, MOST_HALF_MOMENTS), _widest(2 * order, MOST_MOMENTS))


def _widest(degree: int, most: int) -> int:
    return next(d for d in itertools.count() if math.comb(d + 1 + degree, d + 1) > most)


def _ways_out(widest: int, order: int) -> str:
    ways = [f"choose at most {widest:,} variables with --variables"] if widest else []
    ways += ["lower --order"] if order > 1 else []
    ways += ['use the method "covariance" (--method covariance), which has no such limit']
    return ", or ".join(ways)
