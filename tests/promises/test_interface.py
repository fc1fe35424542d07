"""What the manual shows is there: its names, arguments, members, flags, keys and exit statuses.

The manual is the promise, so these tests read it, and keep no list of their own.
"""

import ast
import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import warnings
from functools import cache
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen import stages
from dscen.cli import main
from tests import sparing
from tests.manual import ROOT, TEXTS
from workflows import reference

MANUAL = "\n".join(text for name, text in TEXTS.items() if name != "architecture.md")
ROWS = pd.DataFrame(
    np.random.default_rng(0).standard_t(5, (480, 2)),
    pd.date_range("2030-01-01", periods=480, freq="h", name="time"),
    ["a", "b"],
)


def quoted(text):
    return re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))


def entry(name):
    """What the reference says of a function or class, without a class's methods."""
    return TEXTS["reference.md"].split(f"\n## `{name}`")[1].split("\n##")[0]


def table(text, head):
    """The cells of the tables whose first column has this head."""
    found = re.findall(rf"^\| {head} \|.*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [line.split("|")[1:-1] for line in "".join(found).splitlines()]


def listed(text, head):
    return [name for row in table(text, head) for name in quoted(row[0])]


def assert_takes(function, call):
    """The function takes as many arguments as the call gives, and those keywords."""
    keywords = {keyword.arg: None for keyword in call.keywords if keyword.arg}
    arguments = [argument for argument in call.args if ast.unparse(argument) != "..."]
    inspect.signature(function).bind_partial(*arguments, **keywords)


def run(line):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
    return status, printed.getvalue()


@cache
def flags_of(command):
    return set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", run(f"{command} --help")[1]))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        sparing.shorten_search(patch)
        sparing.narrow_search(patch)
        options = {"levels": 0.9, "checkpoint": tmp_path_factory.mktemp("state")}
        for _ in ("begun", "resumed"):
            scenarios = dscen.extract(ROWS, n_scenarios=20, features=np.abs, **options)
        found = dscen.check(scenarios, ROWS, loss=[0.5, 0.5])
        made = [scenarios, found, found.loss, found.loss.panel, found.long_only, found.panel]
        made += [dscen.plan(ROWS), dscen.typical_periods(ROWS, 5, stress={"a": 1})]
        made += [dscen.open_panel(ROWS), dscen.moments(ROWS), dscen.gaussian_mixture(2)]
        made += [dscen.refine(ROWS, lambda _: [0.5, 0.5], n_scenarios=20, rounds=1)]
        made += [stages.select_atoms(ROWS), stages.pivoted_cholesky(np.eye(2))]
        dscen.extract(ROWS, tails=False, progress=made.append)
        return {type(result).__name__: result for result in made}


def test_every_name_of_the_package_exists():
    names = set(re.findall(r"(?<![\w/.])dscen(?:\.\w+)+", MANUAL))
    assert len(names) > 15
    for name in names:
        if find_spec("pypsa") or not name.startswith("dscen.pypsa"):
            pkgutil.resolve_name(name)


def test_every_call_fits_its_function():
    """This also covers the calls in the running text, which no test runs."""
    calls = []
    for code in [*re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL), *quoted(MANUAL)]:
        with contextlib.suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
            calls += [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    named = [(ast.unparse(call.func).removeprefix("dscen."), call) for call in calls]
    own = [(name, call) for name, call in named if name in dscen.__all__]
    assert len(own) > 40
    for name, call in own:
        assert_takes(getattr(dscen, name), call)


def test_the_reference_is_current():
    pytest.importorskip("pypsa")
    assert TEXTS["reference.md"] == reference.page(), "Run `make reference`."


def test_the_reference_explains_every_argument_and_no_other():
    pytest.importorskip("pypsa")
    for name, function in reference.public():
        if inspect.isfunction(function):
            taken = set(inspect.signature(function).parameters) - {"unknown"}
            gathered = {"na_values", "pivot"} if function is dscen.open_panel else set()
            shown = {word.strip("*") for word in listed(entry(name), "Argument")}
            assert shown <= taken | gathered, name
            assert taken <= set(re.findall(r"\w+", entry(name).split("```")[2])), name


def test_what_a_function_returns_can_be_imported_beside_it():
    for module in (dscen, stages):
        functions = filter(inspect.isfunction, (getattr(module, name) for name in module.__all__))
        for kind in {inspect.signature(function).return_annotation for function in functions}:
            if kind.__module__.startswith("dscen."):
                assert getattr(module, kind.__name__) is kind


def test_each_flag_on_tables_is_a_keyword_of_open_panel():
    keywords = [flag[2:].replace("-", "_") for flag in listed(TEXTS["tables.md"], "Option")]
    assert len(keywords) > 8
    assert dscen.open_panel(ROWS, **dict.fromkeys(keywords)).n_rows == len(ROWS)


def test_the_reference_lists_every_member_of_a_result_and_no_other(results):
    for name, result in results.items():
        shown = listed(
            entry(f"dscen.{name}" if name in dscen.__all__ else f"dscen.stages.{name}"), "Member"
        )
        present = {member for member in dir(result) if not member.startswith("_")}
        data = present - set(reference.methods(type(result)))
        # A panel's other members serve the engine.
        assert set(shown) <= data if name == "Panel" else set(shown) == data, name
    assert set(results) >= {name for name in dscen.__all__ if re.match("(?!Dscen)[A-Z]", name)}


def test_every_listed_key_of_stats_is_there(results, narrow_search):
    days = ROWS.assign(day=ROWS.index.day % 2)
    in_groups = dscen.extract(days, by="day", n_scenarios=20)
    carried = dscen.extract(ROWS, n_scenarios=20, start=results["Scenarios"])
    for name, kinds in {"Scenarios": [in_groups, carried], "Periods": []}.items():
        keys = {key for result in [results[name], *kinds] for key in result.stats}
        assert set() < set(listed(entry(f"dscen.{name}"), "Key of `stats`")) <= keys


def test_every_flag_is_taken_by_its_command():
    every = set().union(*map(flags_of, listed(MANUAL, "Command")))
    alone = {code.split()[0] for code in quoted(MANUAL) if re.match("--[a-z]", code)}
    of_workflows = "".join(file.read_text("utf-8") for file in (ROOT / "workflows").glob("*.py"))
    assert len(alone & every) > 25
    assert [flag for flag in alone - every if f'"{flag}"' not in of_workflows] == []
    for command, words in re.findall(r"(?:^|`)dscen ([a-z]+) ([^`#\n]*)", MANUAL, re.MULTILINE):
        if command in listed(MANUAL, "Command"):
            assert set(re.findall(r"(?<!\S)--?[a-z][a-z-]*", words)) <= flags_of(command)


COMMANDS = {
    "extract": "rows.csv -o out.csv",
    "sketch": "rows.csv -o sketch.parquet",
    "merge": "sketch.parquet -o merged.parquet",
    "check": "out.csv rows.csv",
    "plan": "rows.csv",
    "periods": "rows.csv -n 5 -o typical.csv",
    "segments": "rows.csv -n 20 -o segments.csv",
    "convert": "rows.csv rows.zarr",
    "generate": "drawn.zarr --rows 50 --dim 2",
}


@pytest.fixture
def folder(tmp_path, monkeypatch, narrow_search):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv")


def test_every_command_prints_its_listed_keys(folder, results):
    assert set(COMMANDS) == set(listed(MANUAL, "Command"))
    keys = {
        command: set(json.loads(run(f"{command} {words} --json")[1]))
        for command, words in COMMANDS.items()
    }
    for commands, shown in table(MANUAL, r"Command(?= \| Keys)"):
        wanted = set(quoted(re.sub(r"\(not for .*?\)|[Tt]hose of .*", "", shown)))
        for command in quoted(commands):
            lacking = set(re.findall(rf"`(\w+)` \(not for `{command}`\)", shown))
            assert wanted - keys[command] == lacking, command
    assert keys["extract"] >= set(dscen.extract(ROWS).stats)
    assert keys["periods"] >= set(results["Periods"].stats)
    assert keys["check"] == set(dscen.check("out.csv", ROWS).to_dict())
    assert keys["plan"] == set(results["Plan"].to_dict())


def test_every_listed_exit_status_has_its_meaning(folder, monkeypatch):
    def status_of(meaning):
        rows = table(MANUAL, "Status")
        (status,) = (int(status) for status, text in rows if meaning in text)
        return status

    def fill_the_disk(*_, **__):
        raise OSError(28, "No space left on device")

    assert run("extract rows.csv -o out.csv -n 4")[0] == status_of("Done")
    assert run("extract absent.csv -o out.csv --json") == (status_of("Bad input"), "")
    found = dscen.extract(ROWS)
    missed = dataclasses.replace(found, exact=False)
    monkeypatch.setattr(dscen, "extract", lambda *_, **__: missed)
    assert run("extract rows.csv -o missed.csv")[0] == status_of("misses moments")
    monkeypatch.setattr(dscen, "extract", fill_the_disk)
    assert run("extract rows.csv -o out.csv")[0] == status_of("a full disk")
