"""A program that was written against a release keeps working."""

import inspect

import pytest

import dscen
from tests import sparing
from tests.promises import interface


@pytest.fixture(scope="module")
def lines():
    with pytest.MonkeyPatch.context() as patch:
        sparing.shorten_search(patch)
        sparing.narrow_search(patch)
        sparing.blank_figures(patch)
        today = interface.describe()
    return today, set(interface.RECORD.read_text("utf-8").splitlines())


def test_nothing_recorded_is_gone_or_changed(lines):
    today, recorded = lines
    assert sorted(recorded - today) == []


def test_all_that_is_public_is_recorded(lines):
    today, recorded = lines
    assert sorted(today - recorded) == [], "run: python -m tests.promises.interface"


def test_each_reading_flag_is_a_keyword_of_open_panel(lines):
    prefix = "dscen convert --"
    flags = {line.removeprefix(prefix).partition(",")[0] for line in lines[1] if prefix in line}
    others = {"help", "json", "overwrite", "workers", "scheduler", "scheduler-file", "memory-limit"}
    others.add("no-na-values")  # It is na_values=False.
    keywords = {flag.replace("-", "_") for flag in flags - others if " " not in flag}
    through_options = keywords - set(inspect.signature(dscen.open_panel).parameters)
    assert len(through_options) > 8
    assert dscen.open_panel(interface.ROWS, **dict.fromkeys(through_options)).n_rows == 300
