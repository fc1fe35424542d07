import base64
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen import DscenError, DscenWarning, Scenarios

NAMES = ["<script>alert(1)</script>", r"$\frac{a$ & 負荷", 'q"\x07']


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts.append((self.tags[-1], data))

    def within(self, tag):
        return [text for owner, text in self.texts if owner == tag]

    def figures(self):
        """The texts of each figure."""
        images = [link.partition(",")[2] for link in self.links if link.startswith("data:image")]
        trees = [ElementTree.fromstring(base64.b64decode(image)) for image in images]
        return [[node.text for node in tree.findall(".//{*}text")] for tree in trees]


def panel_of(names, n_rows=500):
    values = np.random.default_rng(0).standard_normal((n_rows, len(names)))
    return pd.DataFrame(values, columns=names)


def first_rows(panel, count=10):
    count = min(count, len(panel))
    return Scenarios(
        points=panel[:count].to_numpy(),
        weights=np.full(count, 1 / count),
        rows=np.arange(count),
        variables=tuple(panel),
    )


def test_the_page_leads_with_the_verdict_holds_everything_and_keeps_names_as_text(tmp_path):
    panel, path = panel_of(NAMES), tmp_path / "new" / "report.html"
    found = dscen.check(first_rows(panel), panel, report=path)
    assert found.to_dict() == dscen.check(first_rows(panel), panel).to_dict()
    page = Page(path)
    assert f"{page.within('h1')[0]} {page.within('p')[0]}" == found.verdict
    sections = ["Scenarios over the panel", "Distributions side by side", "Tail errors", "Weights"]
    assert page.within("h2")[:4] == sections
    assert all(link.startswith("data:") for link in page.links)
    assert "url(" not in page.within("style")[0]
    assert "script" not in page.tags
    assert set(NAMES[:2]) <= set(page.within("th"))
    figures = page.figures()
    assert len(figures) == 5
    assert all(NAMES[1] in texts for texts in figures[:3])


def test_a_wide_panel_shows_its_worst_variables_and_lists_all(tmp_path):
    panel = panel_of([f"v{j}" for j in range(120)], 200)
    table = panel.assign(v77=panel["v77"] + 1, probability=1 / 200)
    dscen.check(table, panel, report=tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    curves, bars = (set(texts) & set(panel) for texts in page.figures()[1:3])
    assert (len(curves), len(bars)) == (12, 50)
    assert "v77" in curves & bars
    assert set(panel) <= set(page.within("th"))


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_an_earlier_report_is_replaced_even_by_one_on_a_single_value(tmp_path):
    panel, path = panel_of(["a"], 1), tmp_path / "r.html"
    with pytest.warns(DscenWarning):
        dscen.check(first_rows(panel), panel + 1, report=path)
    assert Page(path).within("h1") == ["The scenarios are not rows of this panel."]
    dscen.check(first_rows(panel), panel, report=path)
    assert Page(path).within("h1")[0].startswith("Moments exact")
    assert [file.name for file in tmp_path.iterdir()] == ["r.html"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("panel.csv", "is the source"),
        ("link.html", "is the source"),
        ("scenarios.csv", "is the source"),
        ("index.html", "not replaced"),
        ("folder.html", "not replaced"),
        ("report.pdf", "does not end in .html"),
        ("index.html/report.html", "not a folder"),
    ],
)
def test_a_bad_destination_is_refused_before_the_work(tmp_path, name, message):
    panel = panel_of(["a", "b"])
    panel.to_csv(tmp_path / "panel.csv", index=False)
    first_rows(panel).save(tmp_path / "scenarios.csv")
    (tmp_path / "link.html").symlink_to(tmp_path / "panel.csv")
    (tmp_path / "index.html").write_text("<!DOCTYPE html>\n<p>My own page")
    (tmp_path / "folder.html").mkdir()
    with pytest.raises(DscenError, match=message):
        dscen.check(
            tmp_path / "scenarios.csv",
            tmp_path / "panel.csv",
            report=tmp_path / name,
            progress=lambda _: pytest.fail("the panel was read"),
        )


def test_only_the_report_needs_the_plot_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    panel, reads = panel_of(["a", "b"]), []
    with pytest.raises(DscenError, match=r"\[plot\]"):
        dscen.check(first_rows(panel), panel, report=tmp_path / "r.html", progress=reads.append)
    assert not reads
    assert dscen.check(first_rows(panel), panel).from_panel
