import datetime
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dscen import DscenError

openpyxl = pytest.importorskip("openpyxl")
ROWS = [
    ["Tag", "Ort", "Größe", "b"],
    [datetime.datetime(2024, 1, 1), "two\nlines", 1.115, 2],
    [datetime.datetime(2024, 1, 2), 'a, "b"', 2.225, None],
    [datetime.datetime(2024, 1, 3), "007", 3.335, 4],
]
VALUES = [[1.115, 2], [2.225, np.nan], [3.335, 4]]
LABELS = {"Tag": ["2024-01-01", "2024-01-02", "2024-01-03"], "Ort": ["two\nlines", 'a, "b"', "007"]}


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_a_sheet_is_found_among_titles_notes_and_other_sheets(workbook, read):
    rows = [[None, "Report"], [], *([None, *row] for row in ROWS), [], [None, "Source: us"]]
    table = read(workbook(about=[["Words only"]], data=rows, hidden=ROWS, empty=[]))
    assert (table.variables, table.labels, table.warnings) == (["Größe", "b"], LABELS, "")
    assert_array_equal(table.values, VALUES)
    assert table.source.locate(2) == "row 6"


def test_sheets_are_listed_and_chosen_by_number_or_name(workbook, read):
    path = workbook(one=ROWS, two=[["a", "b"], [1 / 8, 2], [3, 4]], hidden=ROWS)
    with pytest.raises(DscenError, match=r'(?s)2 tables.*"one".*"two".*--table'):
        read(path)
    assert read(path, table=2).variables == read(path, table="two").variables == ["a", "b"]
    assert read(path, table="hidden").labels == LABELS
    with pytest.raises(DscenError, match='no sheet named "three"; its sheets are "one", "two"'):
        read(path, table="three")


def test_numbers_stored_as_text_are_judged_like_any_text(workbook, read):
    table = read(workbook(data=[["a", "b"], ["1.234,5", 1], ["1.115", 2]]))
    assert table.values.tolist() == [[1234.5, 1], [1115, 2]]


def test_times_of_day_are_kept(workbook, read):
    rows = [["t", "a"], *([datetime.datetime(2024, 1, 1, hour), 0.5] for hour in (0, 6))]
    assert read(workbook(data=rows)).labels == {"t": ["2024-01-01 00:00:00", "2024-01-01 06:00:00"]}


def test_the_old_format_reads_like_the_new(tmp_path, read):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, xlwt.easyxf(num_format_str="General" if j else "YYYY-MM-DD"))
    book.save(tmp_path / "book.xls")
    table = read(tmp_path / "book.xls")
    assert table.labels == LABELS
    assert_array_equal(table.values, VALUES)


def test_faults_are_explained(workbook, read, write, monkeypatch):
    path = workbook(data=[*ROWS, [datetime.datetime(2024, 1, 4), "x", "word", 1]])
    with pytest.raises(DscenError, match='row 5 has "word"'):
        read(path)
    with pytest.raises(DscenError, match=r"--separator .* does not apply to the workbook"):
        read(path, separator=";")
    with pytest.raises(DscenError, match="truncated or damaged"):
        read(write(path.read_bytes()[:-200], "cut.xlsx"))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DscenError, match=r'pip install ".\[excel\]"'):
        read(path)
    monkeypatch.setattr("dscen.sources.tables.options.WORKBOOK_BYTES", 1000)
    with pytest.raises(DscenError, match="limit for a workbook"):
        read(path)


def test_formulas_without_results_are_refused_if_they_can_change_a_figure(workbook, read):
    rows = [["day", "a", "b"], ["2024-01-01", 1.5, 2], ["2024-01-02", 2.5, 3]]
    column = [[*row, cell] for row, cell in zip(rows, ["c", "=B2*C2", "=B3*C3"], strict=True)]
    for faulty in (column, [*rows, ["=A3+1", "=B3", "=C3"]], [rows[0], ["=1", "=2", "=3"]]):
        with pytest.raises(DscenError, match=r"Cell (D2|B4|A2) .* without a stored result"):
            read(workbook(data=faulty))
    assert read(workbook(data=column), variables=["a", "b"]).values.tolist() == [[1.5, 2], [2.5, 3]]
    for harmless in ([["=TODAY()"], *rows], [*rows, ["Total", "=SUM(B2:B3)", "=SUM(C2:C3)"]]):
        assert read(workbook(data=harmless)).values.tolist() == [[1.5, 2], [2.5, 3]]


def test_skipped_rows_do_not_renumber_the_sheets(workbook, read):
    def curves(level):
        return [[None, "north", "south"], ["limit", 20, 30], *([n, level, 0.5] for n in (1, 2, 3))]

    path = workbook(start=[["31-12-2031"]], plain=curves(0.25), adjusted=curves(0.75))
    assert '"plain"' in read(path, table=2).notes
    assert read(path, table=2, skip_rows=2).values[:, -2:].tolist() == [[0.25, 0.5]] * 3


def test_a_workbook_in_an_archive_reads_as_itself(workbook, read, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(workbook(data=ROWS), "export/book.xlsx")
        archive.writestr("readme.txt", "Made up")
    table = read(tmp_path / "a.zip")
    assert table.labels == LABELS
    assert_array_equal(table.values, VALUES)


def test_a_cell_keeps_its_tabs_and_quotes(workbook, read):
    names = ["a\tb", '"c', "d,e"]
    assert read(workbook(data=[["n", "a"], *([name, 0.5] for name in names)])).labels["n"] == names
