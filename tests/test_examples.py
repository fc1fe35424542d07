"""The `>>>` examples in the package's docstrings run, and print what they show."""

import doctest
import inspect
from importlib import import_module
from pathlib import Path

import pytest

import dscen

PACKAGE = Path(dscen.__file__).parent
SOLVING = {"dscen.pypsa.runs"}
"""These examples solve a model in PyPSA, which takes seconds."""


def _modules_with_examples():
    for file in sorted(PACKAGE.rglob("*.py")):
        if ">>> " in file.read_text("utf-8"):
            parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
            name = ".".join(parts).removesuffix(".__init__")
            yield pytest.param(name, marks=[pytest.mark.slow] if name in SOLVING else [])


@pytest.mark.parametrize("name", list(_modules_with_examples()))
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    if name.startswith("dscen.pypsa"):
        pytest.importorskip("pypsa")
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    # An example starts with no names and no files, as it would for a reader who copies it.
    for docstring in doctest.DocTestFinder().find(import_module(name), globs={}):
        folder = tmp_path / docstring.name
        folder.mkdir()
        monkeypatch.chdir(folder)
        runner.run(docstring, out=report.append)
    assert not runner.failures, "".join(report)
    assert runner.tries, "The examples are in a place where doctest does not find them."


@pytest.mark.parametrize("name", ["dscen", "dscen.stages", "dscen.cluster", "dscen.pypsa"])
def test_every_public_function_has_an_example(name):
    if name == "dscen.pypsa":
        pytest.importorskip("pypsa")
    module = import_module(name)
    public = {key: getattr(module, key) for key in module.__all__}
    functions = {key: value for key, value in public.items() if inspect.isfunction(value)}
    assert functions
    assert [key for key, value in functions.items() if ">>> " not in (value.__doc__ or "")] == []
