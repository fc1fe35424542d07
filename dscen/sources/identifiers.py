"""Ids, codes and times that are written as numbers, and so count as variables.

They stay variables, since that is promised. One warning names them all when the rows are first
read. It waits until then because periods and segments take the times among them as labels.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dscen.engine.panel import Panel, Source
from dscen.engine.panel.names import as_flag
from dscen.engine.panel.panel import Suspicion
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.tables.odd_values import EQUAL_STEPS
from dscen.sources.times.clocks import clock_variables
from dscen.sources.times.column_names import sounds_like_calendar, words_of

_HEAD = 1000
_ID_NAME = re.compile(
    r"(?:.* )?(?:id|code|key|idx|year|yr)|id .*"
    r"|(?:time|row|step|hour|day) index|index"
    r"|(?:trial|run|draw|chain|sample|member|scenario|simulation|sim|iteration|replicate"
    r"|reali[sz]ation|event|path|seed|horizon|step)(?: ?(?:id|no|nr|num|number|index))?"
    # The keys of stock databases, and the codes of industries and places.
    r"|gvkey|permno|permco|cusip|cik|h?sic(?:cd|h)?|naics|gics|nace|isic|exchcd|shrcd|zip|fips"
    r"|zipcode|postcode|[fc]year|fyr|fyend|fqtr"
)
_NUMBER_NAME = re.compile(r".* (?:no|nr|number)")
"""Such a name may be that of a count too, so its values must be distinct."""
_COUNT_NAME = re.compile(
    r"(?:n|num|number|count|total|is|has) .*|.* (?:per|a|last|this) (?:year|yr)"
)
_WEIGHT_NAME = re.compile(r"(?:.* )?(?:weight|probability|prob)")
_CALENDAR_NOTE = "Taken as variables, though named like parts of a date"


def suspect_identifiers(panel: Panel, *, search_all: bool) -> Panel:
    """Note on the panel which of its variables may be meant as labels, unless they were named.

    Without `search_all`, only the first rows of the columns with a telling name are read.
    """
    if panel.has_named_variables:
        return panel
    notes = tuple(note for note in panel.source.notes if not note.startswith(_CALENDAR_NOTE))
    source = panel.source.described(notes=notes)
    rows = np.arange(source.bounds[-1] if search_all else min(_HEAD, source.bounds[-1]))
    named = _values(source, rows, [name for name in source.variables if _may_identify(name)])
    found = {name for name in named if _identifies(name, named[name].dropna())}
    if calendar := [name for name in named if name in found and sounds_like_calendar(name)]:
        source = source.with_notes(
            f"{_CALENDAR_NOTE}: {listing(calendar)}. "
            "To label the rows with them, pass --index (index=)."
        )
    if search_all:
        found.update(clock_variables(panel))
    suspects = [name for name in source.variables if name in found]
    counters = " ".join(note for note in source.notes if EQUAL_STEPS in note)
    if all(listing([name]) in counters for name in suspects) or suspects == list(source.variables):
        return replace(panel, source=source, suspicion=None)
    with_gaps = [name for name in named if name in found and named[name].isna().any()]
    text = _warning(source, suspects, with_gaps, _weights(source, rows))
    return replace(panel, source=source, suspicion=Suspicion(tuple(suspects), text))


def _may_identify(name: str) -> bool:
    words = words_of(name)
    is_like_id = _ID_NAME.fullmatch(words) or _NUMBER_NAME.fullmatch(words)
    return sounds_like_calendar(name) or bool(is_like_id and not _COUNT_NAME.fullmatch(words))


def _identifies(name: str, values: pd.Series) -> bool:
    """Only whole numbers count, as DAY and KEY are tickers too. An indicator does not."""
    if values.empty or (values % 1 != 0).any() or set(values.unique()) == {0, 1}:
        return False
    words = words_of(name)
    if words.endswith((" year", " yr")) and not sounds_like_calendar(name):
        return bool(values.between(1600, 2199).all())
    if _NUMBER_NAME.fullmatch(words) and not _ID_NAME.fullmatch(words):
        return bool(values.nunique() > 0.9 * len(values))
    return True


def _weights(source: Source, rows: Integers) -> str | None:
    """Find a variable that is named like a weight, and holds probabilities."""
    if source.weighted:
        return None
    names = [name for name in source.variables if _WEIGHT_NAME.fullmatch(words_of(name))]
    table = _values(source, rows, names)
    return next((name for name in names if table[name].between(0, 1).all()), None)


def _values(source: Source, rows: Integers, names: Sequence[str]) -> pd.DataFrame:
    return source.fetch(rows, names).astype(float) if names else pd.DataFrame()


def _warning(
    source: Source, suspects: Sequence[str], with_gaps: Sequence[str], weights: str | None
) -> str:
    text = f"Taken as variables, though they look like ids, codes or times: {listing(suspects)}."
    if with_gaps:
        text += f" A gap in {listing(with_gaps)} therefore makes its whole row incomplete."
    # The flag replaces the labels that were guessed for a file, so it must name those too.
    labels = {*source.label_names, *suspects}
    index = as_flag(name for name in source.column_names if name in labels)
    text += f" To make them labels, pass --index {index} (index=)."
    if weights is not None:
        text += f' If "{weights}" weighs the rows, add --row-weights {as_flag([weights])}.'
    return f"{text} To keep them, name all the variables with --variables."
