"""From parsed flags to the arguments of dscen's functions."""

import pkgutil
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import dscen
from dscen.cli import values
from dscen.engine.panel import Panel
from dscen.errors import DscenError
from dscen.sources.tables.options import TableOptions

_Opened = TypeVar("_Opened")

_NAME_LISTS = ("variables", "index", "sample_dims")
_TABLE_LISTS = tuple(f.name for f in fields(TableOptions) if f.metadata["kind"] == "list")
_PANEL = (*_NAME_LISTS, "row_weights", "missing", "absent_chunks", "group", "masking")
_METHOD = (
    "order",
    "method",
    "n_scenarios",
    "tails",
    "keep",
    "basis",
    "tol",
    "seed",
    "levels",
    "start",
)


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return those of these flags that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def with_panel_options(read: Callable[..., _Opened], arguments: Namespace) -> _Opened:
    """Call `read` with the sources and the options on how to read them."""
    sources = arguments.sources[0] if len(arguments.sources) == 1 else arguments.sources
    options = given(arguments, *_PANEL, *(option.name for option in fields(TableOptions)))
    typed = given(arguments, *_NAME_LISTS)
    for name, texts in given(arguments, *_NAME_LISTS, *_TABLE_LISTS).items():
        options[name] = values.names(texts)
    if getattr(arguments, "no_na_values", False) and options.setdefault("na_values", False):
        raise DscenError("--na-values and --no-na-values contradict each other. Choose one.")
    try:
        return read(sources, **options)
    except DscenError as error:
        # An unknown name's message quotes the known ones, which shows if a comma is part of one.
        known = [text for texts in typed.values() for text in texts if f'"{text}"' in str(error)]
        whole = {key: values.names(texts, known) for key, texts in typed.items()}
        if all(whole[key] == options[key] for key in whole):
            raise
    return read(sources, **(options | whole))


def method_options(arguments: Namespace, panel: Panel) -> dict[str, Any]:
    options = given(arguments, *_METHOD, "equal_weights") | _extremes(arguments, panel)
    if arguments.portfolios is not None:
        options["loss"] = named_table(arguments.portfolios)
    options |= by_option(arguments, panel)
    if arguments.tail_directions is not None:
        options["tails"] = named_table(arguments.tail_directions)
    options |= features(arguments)
    return options


def features(arguments: Namespace) -> dict[str, Any]:
    return {} if arguments.features is None else {"features": _function(arguments.features)}


def by_option(arguments: Namespace, panel: Panel) -> dict[str, Any]:
    return {"by": values.names(arguments.by, panel.source.column_names)} if arguments.by else {}


def period_options(arguments: Namespace, panel: Panel) -> dict[str, Any]:
    keep = [int(text) if text.isdecimal() else text for text in values.names(arguments.keep or [])]
    options = given(arguments, "n_periods", "period", "n_segments", "stress", "seed")
    return options | {"keep": keep} | _extremes(arguments, panel)


def _extremes(arguments: Namespace, panel: Panel) -> dict[str, Any]:
    texts = arguments.keep_extremes
    if not texts:
        return {}
    if True in texts:  # The flag was given without names.
        return {"keep_extremes": True}
    return {"keep_extremes": values.names(texts, panel.variables)}


def named_table(path: str) -> pd.DataFrame:
    """Return the numbers in a small table, such as one of portfolios."""
    table = dscen.open_panel(path)
    rows = np.arange(table.n_rows)
    numbers, labels = table.source.fetch(rows, table.variables), table.source.labels(rows)
    return numbers.set_axis(list(labels.iloc[:, 0])) if labels.shape[1] else numbers


def _function(reference: str) -> Any:
    try:
        function = pkgutil.resolve_name(reference)
    except (ImportError, AttributeError, ValueError) as error:
        raise DscenError(
            f"--features {reference} cannot be imported: {error}. Write MODULE:FUNCTION, and put "
            "the module's folder on PYTHONPATH, for a cluster's workers too."
        ) from None
    if not callable(function):
        raise DscenError(f"--features {reference} is not a function. Write MODULE:FUNCTION.")
    return function
