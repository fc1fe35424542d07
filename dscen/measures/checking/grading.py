"""When a check is green."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from dscen.numerics.arrays import Floats

if TYPE_CHECKING:
    from dscen.measures.checking.findings import Check, OwnLosses

Grade = Literal["green", "amber", "red"]

CLOSE = 0.05
FAR = 0.1
"""A median over several levels must not hide one level that is typically off by more."""


def grade(check: "Check") -> Grade:
    """Grade the findings: red for another panel's rows, and green if nothing is amiss."""
    if check.from_panel is False:
        return "red"
    is_green = (
        keeps_promise(check)
        and check._keeps_groups is not False
        and tail_error(check) <= CLOSE
        and level_errors(check).max() <= FAR
        and (check.feature_error is None or check.feature_error <= CLOSE)
        and (check.loss is None or loss_gaps(check.loss).max() <= CLOSE)
    )
    return "green" if is_green else "amber"


def keeps_promise(check: "Check") -> bool:
    """Tell whether all that the scenarios promise, as far as it was measured, is exact."""
    return check._measured.covers(check._promised)


def tail_error(check: "Check") -> float:
    """Return one figure for the tails: the larger of the two medians."""
    return max(check.long_only.median, check.long_short.median)


def level_errors(check: "Check") -> Floats:
    """Return the same figure for each level alone."""
    errors = np.abs([check.long_only.errors, check.long_short.errors])
    return np.median(errors, axis=1).max(axis=0)


def loss_gaps(own: "OwnLosses") -> Floats:
    """Measure each VaR's and CVaR's gap by its loss's CVaR less its mean, on the panel.

    The shape is (2, levels, losses), with VaR first. No constant in a loss changes it.
    """
    panel, scenarios = own.panel, own.scenarios
    gaps = np.abs([scenarios.quantiles - panel.quantiles, scenarios.cvar - panel.cvar])
    rounding = 1e-13 * (np.abs(panel.cvar) + panel.std)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gaps <= rounding, 0.0, gaps / np.maximum(panel.cvar - panel.mean, 0.0))
