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
from functools import cache, reduce
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen.cli import main
from tests import sparing

ROOT = Path(__file__).resolve().parents[2]
PAGES = {
    page.name: page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if page.name != "architecture.md"
}
MANUAL = "\n".join(PAGES.values())
ROWS = pd.DataFrame(
    np.random.default_rng(0).standard_t(5, (480, 2)),
    pd.date_range("2030-01-01", periods=480, freq="h", name="time"),
    ["a", "b"],
)


def quoted(text):
    return re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))


def table(page, head):
    """The cells of the page's tables whose first column has this head."""
    found = re.findall(rf"^\| {head} \|.*\n.*\n((?:\|.*\n)+)", PAGES[page], re.MULTILINE)
    assert found, f"{page} has no table headed {head}"
    return [line.split("|")[1:-1] for line in "".join(found).splitlines()]


def listed(page, head):
    return [name for row in table(page, head) for name in quoted(row[0])]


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
        return {
            "results.md": scenarios,
            "check.md": dscen.check(scenarios, ROWS, loss=[0.5, 0.5]),
            "cluster.md": dscen.plan(ROWS),
            "periods.md": dscen.typical_periods(ROWS, 5, stress={"a": 1}),
        }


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
    assert len(own) > 50
    for name, call in own:
        assert_takes(getattr(dscen, name), call)


@pytest.mark.parametrize(
    ("page", "function"),
    [
        ("extract.md", "extract"),
        ("decisions.md", "refine"),
        ("panels.md", "open_panel"),
        ("periods.md", "typical_periods"),
    ],
)
def test_every_listed_argument_is_taken(page, function):
    function = getattr(dscen, function)
    others = set(listed(page, "Argument")) - set(inspect.signature(function).parameters)
    if function is dscen.open_panel:  # It gathers the options on tables in one parameter.
        assert function(ROWS, **dict.fromkeys(others)).n_rows == len(ROWS)
    else:
        assert not others


def test_each_flag_on_tables_is_a_keyword_of_open_panel():
    keywords = [flag[2:].replace("-", "_") for flag in listed("tables.md", "Option")]
    assert len(keywords) > 8
    assert dscen.open_panel(ROWS, **dict.fromkeys(keywords)).n_rows == len(ROWS)


def assert_has(owner, shown):
    """`shown` is a member, such as `loss.errors`, or a call with its parameters and defaults."""
    node = ast.parse(shown.removeprefix(f"{type(owner).__name__}."), mode="eval").body
    is_call = isinstance(node, ast.Call)
    member = reduce(getattr, ast.unparse(node.func if is_call else node).split("."), owner)
    if is_call:
        assert_takes(member, node)
        parameters = inspect.signature(member).parameters
        assert [name.id for name in node.args] == list(parameters)[: len(node.args)], shown
        for keyword in (keyword for keyword in node.keywords if keyword.arg):
            assert parameters[keyword.arg].default == ast.literal_eval(keyword.value), shown


@pytest.mark.parametrize(
    ("page", "head"),
    [
        ("results.md", "Member"),
        ("periods.md", "Member"),
        ("check.md", "Field"),
        ("cluster.md", "Field"),
    ],
)
def test_every_listed_member_is_there(results, page, head):
    for shown in listed(page, head):
        assert_has(results[page], shown)


def test_the_functions_for_pypsa_are_as_listed():
    pytest.importorskip("pypsa")
    for shown in listed("pypsa.md", "Function"):
        assert_has(pkgutil.resolve_name("dscen.pypsa"), shown)


@pytest.mark.parametrize("page", ["results.md", "periods.md"])
def test_every_listed_key_of_stats_is_there(results, page):
    assert set(listed(page, "Key of `stats`")) <= set(results[page].stats)


def test_every_flag_is_taken_by_its_command():
    every = set().union(*map(flags_of, listed("cli.md", "Command")))
    alone = {code.split()[0] for code in quoted(MANUAL) if re.match("--[a-z]", code)}
    of_workflows = "".join(file.read_text("utf-8") for file in (ROOT / "workflows").glob("*.py"))
    assert len(alone & every) > 25
    assert [flag for flag in alone - every if f'"{flag}"' not in of_workflows] == []
    for command, words in re.findall(r"(?:^|`)dscen ([a-z]+) ([^`#\n]*)", MANUAL, re.MULTILINE):
        if command in listed("cli.md", "Command"):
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
    assert set(COMMANDS) == set(listed("cli.md", "Command"))
    keys = {
        command: set(json.loads(run(f"{command} {words} --json")[1]))
        for command, words in COMMANDS.items()
    }
    for commands, shown in table("cli.md", r"Command(?= \| Keys)"):
        wanted = set(quoted(re.sub(r"\(not for .*?\)|[Tt]hose of .*", "", shown)))
        for command in quoted(commands):
            lacking = set(re.findall(rf"`(\w+)` \(not for `{command}`\)", shown))
            assert wanted - keys[command] == lacking, command
    assert keys["extract"] >= set(dscen.extract(ROWS).stats)
    assert keys["periods"] >= set(results["periods.md"].stats)
    assert keys["check"] == set(dscen.check("out.csv", ROWS).to_dict())
    assert keys["plan"] == set(results["cluster.md"].to_dict())


def test_every_listed_exit_status_has_its_meaning(folder, monkeypatch):
    def status_of(meaning):
        rows = table("cli.md", "Status")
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
