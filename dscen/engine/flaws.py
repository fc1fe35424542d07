"""Refusing a panel for the flaws that a pass found."""

from dscen.engine.blocks import Tally
from dscen.engine.panel import Panel
from dscen.engine.panel.outlying import refuse_marks
from dscen.errors import DscenError
from dscen.phrases import listing


def refuse_flaws(tally: Tally, panel: Panel) -> None:
    """Refuse a panel whose full read ended with this tally, if it cannot be used."""
    source, total = panel.source, panel.n_rows - len(panel.source.left_out)
    if tally.outlying and not panel.is_searched:
        refuse_marks(panel.variables, tally.outlying)
    if tally.missing and panel.missing == "error":
        row, column = tally.first_missing
        raise DscenError(
            f"{tally.missing:,} of {total:,} rows have missing or infinite values; the first "
            f'is {source.locate(row)}, column "{panel.variables[column]}".\n'
            'Pass --missing drop (missing="drop" to open_panel) to leave those rows out.\n'
            + _advice_on_gaps(tally, panel)
        )
    if tally.bad_weights:
        raise DscenError(
            f"{tally.bad_weights:,} of {total:,} row weights are negative, missing or "
            f"infinite; the first is that of {source.locate(tally.first_bad_weight)}.\n"
            "Give every row a finite weight of 0 or more; a weight of 0 leaves the row out."
        )
    if tally.used == 0 and tally.missing == total:
        raise DscenError(
            f"No rows are left: all {total:,} have missing or infinite values.\n"
            + _advice_on_gaps(tally, panel)
        )
    if tally.used == 0:
        raise DscenError("The row weights are all zero. Give at least one row some weight.")


def _advice_on_gaps(tally: Tally, panel: Panel) -> str:
    """Name the variables that have no value at all, and add what the source itself advises."""
    empty = [panel.variables[place] for place in tally.outlying.empty()] if tally.outlying else []
    advice = f"--variables (variables=) chooses other variables. {panel.source.advice_on_gaps}"
    if 0 < len(empty) < panel.n_variables:
        advice = (
            f"There is no value at all in {listing(empty)}. To leave out such variables, pass "
            "--missing drop-empty (missing=)."
        )
    return advice.strip()
