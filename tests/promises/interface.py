"""What programs can rely on, as a set of lines that may only grow.

`python -m tests.promises.interface` adds today's lines to `interface.txt`.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dscen
from dscen import cli, cluster, pypsa, stages
from dscen.cli.flags import build_parser

RECORD = Path(__file__).with_name("interface.txt")
ROWS = pd.DataFrame(np.random.default_rng(0).standard_t(5, (300, 2)), columns=["a", "b"])


def describe():
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        return {*_names(), *_results(), *_flags(), *_commands(Path(folder))}


def _names():
    for module in (dscen, stages, cluster, pypsa):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if not inspect.isclass(value):
                yield from _arguments(path, value)
            elif issubclass(value, Exception):
                yield from (f"{path} is a {base.__name__}" for base in value.__mro__[1:])
            else:
                yield from _members(path, value)
                if name in ("Scenarios", "Progress"):  # The classes that users construct.
                    yield from _arguments(path, value)


def _arguments(path, function):
    """A function's line lists what a call must pass, so a new required argument breaks it."""
    parameters = inspect.signature(function).parameters.values()
    required = []
    for place, p in enumerate(parameters):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            continue
        where = "keyword" if p.kind is p.KEYWORD_ONLY else f"argument {place}"
        yield f"{path} {where} {p.name}" + ("" if p.default is p.empty else f" = {p.default!r}")
        required += [p.name] * (p.default is p.empty)
    yield f"{path} requires ({', '.join(required)})"


def _members(path, kind):
    fields = [field.name for field in dataclasses.fields(kind)]
    for name in (name for name in {*dir(kind), *fields} if not name.startswith("_")):
        yield f"{path}.{name}"
        if inspect.isroutine(member := getattr(kind, name, None)) and callable(member):
            yield from _arguments(f"{path}.{name}", member)


def _results():
    """The members of what functions return, where the class has no public name."""
    scenarios = dscen.extract(ROWS)
    checked = dscen.check(scenarios, ROWS)
    periods = dscen.typical_periods(ROWS, 5, period=10)
    refined = dscen.refine(ROWS, lambda _: np.array([0.5, 0.5]), n_scenarios=10, rounds=1)
    evaluated, planned = dscen.evaluate(ROWS, [0.5, 0.5]), dscen.plan(ROWS)
    results = {
        "evaluate()": evaluated,
        "refine()": refined,
        "check()": checked,
        "check().long_only": checked.long_only,
        "check().panel": checked.panel,
        "moments()": dscen.moments(ROWS),
        "gaussian_mixture()": dscen.gaussian_mixture(2),
    }
    for path, result in results.items():
        yield from _members(path, type(result))
    tables = {
        "evaluate().worst": evaluated.worst,
        "evaluate().to_pandas()": evaluated.to_pandas(),
        "refine().history": refined.history,
        "typical_periods().to_pandas()": periods.to_pandas(),
    }
    for path, table in tables.items():
        names = [*table.index.names, *table.columns]
        yield from (f"column of {path}: {name}" for name in names if name is not None)
    yield from _keys("stats of typical_periods", periods.stats)
    yield from _keys("stats of refine", refined.scenarios.stats)
    yield from _keys("plan().to_dict()", planned.to_dict())
    for method in ("omp", "omp-classic", "covariance", "maxvol", "ghtp", "lasserre"):
        reports = []
        stats = dscen.extract(ROWS, method=method, progress=reports.append).stats
        yield from _keys(f"stats of {method}", stats)
        yield from (f"progress of {method}: {report.stage}" for report in reports)


def _flags():
    for command, parser in build_parser()[1].items():
        required = [action.dest for action in parser._actions if action.required]
        yield f"dscen {command} requires ({', '.join(required)})"
        for action in parser._actions:
            for flag in action.option_strings:
                yield f"dscen {command} {flag}, values: {action.nargs}, default: {action.default}"
                yield from (f"dscen {command} {flag} {choice}" for choice in action.choices or ())


def _commands(folder):
    ROWS.to_csv(folder / "rows.csv", index=False)
    for command in (
        "extract @rows.csv -o @out.csv --report @out.html",
        "check @out.csv @rows.csv",
        "periods @rows.csv -n 5 --period 10 -o @typical.csv --assignment @map.csv",
        "sketch @rows.csv -o @sketch.parquet --name monday",
        "merge @sketch.parquet -o @merged.parquet",
        "plan @rows.csv",
        "convert @rows.csv @rows.zarr",
        "generate @drawn.zarr --rows 50 --dim 2",
        "extract @absent.csv -o @out.csv",
        "extract @rows.csv -o @out.csv --order 0",
        "extract @rows.csv -o @out.csv -n 4",
    ):
        words = [word.replace("@", f"{folder}/") for word in command.split()]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            status = cli.main([*words, "--json"])
        yield f"dscen {command.replace('@', '')} exits with {status}"
        yield from _keys(f"JSON of {words[0]}", json.loads(printed.getvalue() or "{}"))
    from dscen.cli.commands import NOT_EXACT

    yield f"exit statuses: failure {cli.FAILED}, bad input {cli.BAD_INPUT}, not exact {NOT_EXACT}"


def _keys(path, mapping):
    for key, value in mapping.items():
        yield f"{path}: {key}"
        if isinstance(value, dict):
            yield from _keys(f"{path}: {key}", value)


if __name__ == "__main__":
    recorded = RECORD.read_text("utf-8").splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*recorded, *describe()})) + "\n", "utf-8")
