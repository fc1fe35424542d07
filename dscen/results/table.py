"""Scenarios as a pandas table or an xarray Dataset, and a table read as scenarios.

The table has the columns `row`, the labels, `probability`, and then the variables.
"""

import re
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dscen.errors import DscenError, warn
from dscen.numerics.arrays import Floats
from dscen.results.members import SUM_TOLERANCE, Members, label_table

if TYPE_CHECKING:
    import xarray

ROW, PROBABILITY = "row", "probability"
POINTS, SCENARIO, VARIABLE = "points", "scenario", "variable"
DATASET_NAMES = (POINTS, SCENARIO, VARIABLE, PROBABILITY, ROW)

_RESERVED = re.compile(f"({ROW}|{PROBABILITY})_*")
_MOST_ROUNDING = 0.01
"""However few digits probabilities have, a sum that is further from 1 is refused."""


def frame_of(scenarios: Members) -> pd.DataFrame:
    """Make the table of these scenarios."""
    table = label_table(scenarios).rename(columns=column_name)
    table[PROBABILITY] = scenarios.weights
    if scenarios.rows is not None:
        table.insert(0, ROW, scenarios.rows)
    points = pd.DataFrame(scenarios.points, columns=list(map(column_name, scenarios.variables)))
    return pd.concat([table, points], axis=1).copy()


def column_name(name: str) -> str:
    """`row` becomes `row_`, and `row_` becomes `row__`, so that the change can be undone."""
    return f"{name}_" if _RESERVED.fullmatch(name) else name


def members_of(frame: pd.DataFrame, subject: str) -> dict[str, Any]:
    """Read the members of `Scenarios` that a table holds, which may come from another tool."""
    frame = frame.rename(columns=str)
    labels, variables = _split_columns(frame, subject)
    weights = _numbers(frame, PROBABILITY, subject)
    points = np.column_stack([_numbers(frame, name, subject) for name in variables])
    is_possible = weights > 0
    return {
        "points": points[is_possible],
        "weights": _probabilities(weights, subject)[is_possible],
        "rows": pd.to_numeric(frame[ROW], "coerce").to_numpy()[is_possible]
        if ROW in frame
        else None,
        "variables": tuple(map(_own_name, variables)),
        "labels": frame.loc[is_possible, labels].rename(columns=_own_name),
    }


def _own_name(column: str) -> str:
    return column.removesuffix("_") if _RESERVED.fullmatch(column) else column


def _split_columns(frame: pd.DataFrame, subject: str) -> tuple[list[str], list[str]]:
    """Return the names of the labels, and those of the variables."""
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DscenError(f"{subject} has two columns named {twice!r}. Rename one.")
    names = [name for name in frame.columns if name != ROW]
    if PROBABILITY not in names:
        raise DscenError(
            f'{subject} has no column "{PROBABILITY}", so it holds no scenarios. A table of '
            f'scenarios has any labels, then "{PROBABILITY}", then the variables. In a CSV file, '
            "commas lie between them."
        )
    cut = names.index(PROBABILITY)
    labels, variables = names[:cut], names[cut + 1 :]
    if not variables:
        # Other tools tend to put the probability last, and pandas puts an unnamed index first.
        numeric = [name for name in labels if _is_mostly_numbers(frame[name])]
        variables = [name for name in numeric if name not in ("", "Unnamed: 0")]
        labels = [name for name in labels if name not in variables]
    if not variables or len(frame) == 0:
        raise DscenError(f"{subject} has no scenarios: it needs a row, and a column of numbers.")
    return labels, variables


def _is_mostly_numbers(column: pd.Series) -> bool:
    """A stray word among numbers is an error; it must not turn a variable into a label."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "biuf"
    return 2 * np.isfinite([_number(cell) for cell in column]).sum() >= len(column)


def _numbers(frame: pd.DataFrame, name: str, subject: str) -> Floats:
    column = frame[name]
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        numbers = np.array([_number(cell) for cell in column])
    flawed = np.flatnonzero(~np.isfinite(numbers))
    if len(flawed):
        or_else = f', or if the column holds labels, move it in front of "{PROBABILITY}"'
        raise DscenError(
            f'{subject} has "{column.iloc[flawed[0]]}" in the column {name!r} of scenario '
            f"{flawed[0] + 1}, where a plain, finite number belongs. "
            f"Correct it{'' if name == PROBABILITY else or_else}."
        )
    return numbers


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _probabilities(weights: Floats, subject: str) -> Floats:
    total = weights.sum()
    if weights.min() < 0:
        raise DscenError(f"{subject} has the negative probability {weights.min():g}. Correct it.")
    if abs(total - 1) <= SUM_TOLERANCE:
        return weights
    if abs(total - 1) > _MOST_ROUNDING or abs(total - 1) > _rounding(weights) + SUM_TOLERANCE:
        raise DscenError(
            f"{subject} has probabilities that add up to {total:.12g}, which is further from 1 "
            "than their rounding explains. Rows may be missing; if the numbers are counts or "
            "percentages, divide them by their sum."
        )
    warn(f"{subject} has rounded probabilities that add up to {total:.12g}; they were scaled to 1.")
    return weights / total


def _rounding(weights: Floats) -> float:
    """Return how far the sum of these numbers can have moved when they were rounded.

    All were rounded to the same number of decimals, or of significant digits. A zero at the end
    does not show, so the longest number tells how many that were.
    """
    numbers = [Decimal(repr(weight)) for weight in weights[weights > 0].tolist()]
    digits = np.array([len(number.as_tuple().digits) for number in numbers])
    first_places = np.array([number.adjusted() for number in numbers])
    to_decimals = len(weights) * 10.0 ** (first_places - digits + 1).min() / 2
    to_digits = np.sum(10.0 ** (first_places - digits.max() + 1)) / 2
    # Sums in single precision miss by more than the digits that they print.
    is_single = digits.max() <= 9 or np.array_equal(weights.astype(np.float32), weights)
    return float(max(to_decimals, to_digits, 1e-6 if is_single else 0))


def dataset_of(scenarios: Members) -> "xarray.Dataset":
    """Make a Dataset of the points and their probabilities, with the rest as coordinates."""
    import xarray

    coordinates: dict[str, Any] = {VARIABLE: np.array(scenarios.variables, dtype=object)}
    if scenarios.rows is not None:
        coordinates[ROW] = SCENARIO, scenarios.rows.copy()
    for name, column in label_table(scenarios).items():
        # xarray holds a time zone only in a pandas array.
        values = column.array if getattr(column.dtype, "tz", None) else column.to_numpy(copy=True)
        key = str(name)
        while key in coordinates or key in DATASET_NAMES:
            key += "_"
        coordinates[key] = SCENARIO, values
    facts = {name: getattr(scenarios, name) for name in ("order", "method", "moment_error")}
    return xarray.Dataset(
        {
            POINTS: ((SCENARIO, VARIABLE), scenarios.points.copy()),
            PROBABILITY: (SCENARIO, scenarios.weights.copy()),
        },
        coords=coordinates,
        attrs={name: value for name, value in facts.items() if value is not None},
    )
