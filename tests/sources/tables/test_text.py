import bz2
import gzip
import io
import locale
import lzma
import os
import threading
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError
from tests.sources.reading import advice, refusal

NAN = np.nan
CLEAN = "Tag,Größe,b\n2024-01-01,1234.5,-2\n2024-01-02,0.25,3\n2024-01-03,-7,4.125\n"
VALUES = [[1234.5, -2], [0.25, 3], [-7, 4.125]]
DAYS = ["2024-01-01", "2024-01-02", "2024-01-03"]
HEAD, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            # With a fixed time, as these bytes name test cases, which every process must agree on.
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


TWINS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "dos end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": CLEAN.replace(",", "   "),
    "blanks and decimal commas": GERMAN.replace(";", " "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands blanks": GERMAN.replace("1234", "1\u202f234"),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "single quotes": "'" + CLEAN.replace(",", "','").replace("\n", "'\n'")[:-1],
    "padding": CLEAN.replace(",", " ,  "),
    "padded quotes": '"' + CLEAN.replace(",", '" , "').replace("\n", '"\n"')[:-1],
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator on rows": HEAD + "".join(ROWS).replace("\n", ",\n"),
    "trailing separator on one row": CLEAN.replace(",3\n", ",3,\n"),
    "leading separator": "".join("," + line for line in [HEAD, *ROWS]),
    "declared separator": "sep=;\n" + GERMAN,
    "minus signs": CLEAN.replace(",-", ",−"),
    "brackets": CLEAN.replace("-7", "(7)"),
    "exponents": CLEAN.replace("1234.5", "+1.2345E+03").replace("0.25", "2.5D-01"),
    "title": "Load, by day, in 2024\n\n" + CLEAN,
    "padded title": "Load,,\n,,\n" + CLEAN + ",,\nSource: the grid,,\n",
    "details": "Station,Berlin\nLatitude,52.5\nHeight,34\n\n" + CLEAN,
    "details without a gap": "Latitude:,52.5,\nExported:,2024-02-01,\n" + CLEAN,
    "a date as title": "2024-02-01\n" + CLEAN,
    "comments": "# made in 2024, 12\n" + HEAD + ROWS[0] + "# 2,3,4\n" + "".join(ROWS[1:]),
    "commented header": "# " + CLEAN,
    "ruled header": HEAD + "---,---,---\n" + "".join(ROWS),
    "ruled title": "-" * 60 + " load\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": HEAD + "\n" + ROWS[0] + "  \n" + ROWS[1] + ",,\n" + ROWS[2] + "\n\n",
    "notes": CLEAN + "\nCopyright 2024, the makers\nAll rights reserved\n",
    "a dated note": CLEAN + "\nExported,2024-02-01\n",
    "repeated header": HEAD + ROWS[0] + "\ufeff" + HEAD + "".join(ROWS[1:]),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"data/load.CSV": CLEAN, "readme.txt": "Words", "__MACOSX/._load.CSV": "\0"}),
}


@pytest.mark.parametrize("way", TWINS)
def test_a_file_saved_another_way_reads_as_its_clean_twin(way, read, write):
    table = read(write(TWINS[way]))
    assert table.variables == ["Größe", "b"]
    assert table.values.tolist() == VALUES
    assert table.labels == {"Tag": DAYS}
    assert not table.warnings


@pytest.mark.parametrize("name", ["TABLE.CSV", "table", "a [1] (copy).txt", "table.csv.gz"])
def test_the_content_decides_and_not_the_name(name, read, write):
    assert read(write(CLEAN, name)).values.tolist() == VALUES


def test_the_locale_changes_nothing(read, write):
    before = locale.setlocale(locale.LC_ALL)
    try:
        locale.setlocale(locale.LC_ALL, "de_DE.UTF-8")
    except locale.Error:
        locale.setlocale(locale.LC_ALL, "C")
    try:
        assert read(write(CLEAN)).values.tolist() == read(write(GERMAN)).values.tolist() == VALUES
    finally:
        locale.setlocale(locale.LC_ALL, before)


def test_a_legacy_code_page_gets_a_note(read, write):
    table = read(write(CLEAN.encode("cp1252")))
    assert table.variables == ["Größe", "b"]
    assert "Windows-1252" in table.notes
    assert "--encoding" in table.notes
    assert not table.warnings
    table = read(write("Łódź,b\n1.5,2\n".encode("cp1250")), encoding="cp1250")
    assert (table.variables, table.warnings) == (["Łódź", "b"], "")


def test_numbers_are_correctly_rounded_in_every_style(read, write):
    rng = np.random.default_rng(0)
    texts = [f"{x:.25f}" for x in rng.normal(size=300) * 1e4] + ["9007199254740993.000000001"]
    expected = [[float(text)] * 2 for text in texts]
    grouped = [f"{int(t.split('.')[0]):,}.{t.split('.')[1]}" for t in texts]
    plain = "a;b\n" + "".join(f"{a};{b}\n" for a, b in zip(texts, grouped, strict=True))
    assert read(write(plain)).values.tolist() == expected
    assert read(write(plain.translate(str.maketrans(".,", ",.")))).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1.115;2.000\n47.132,5;3.000\n", [[1115, 2000], [47132.5, 3000]]),
        ("a;b\n1.115;2.000\n0.125;3.000\n", [[1.115, 2], [0.125, 3]]),
        ('a,b\n"1,115",2.5\n"2,000",3\n', [[1115, 2.5], [2000, 3]]),
        ("a;b\n1.115;1\n2.000.000;2\n", [[1115, 1], [2e6, 2]]),
        ('a,b\n"12,34,567.5",1\n2,2\n', [[1234567.5, 1], [2, 2]]),
        ("a\n1,5\n2,25\n-3\n", [[1.5], [2.25], [-3]]),
        ("a\n1,5\n7,25\n", [[1.5], [7.25]]),
        ("a,b\n1,5\n7,25\n", [[1, 5], [7, 25]]),
        ("load\n1 234,5\n7 000\n", [[1234.5], [7000]]),
        ("1,5;2,5\n3,5;4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ('a,b\n1.5%,"$1,200.50"\n-2%,($3.00)\n', [[1.5, 1200.5], [-2, -3]]),
        ("day,a\n1 Jan 2024,5\n2 Jan 2024,6\n", [[5], [6]]),
        ("tags,a\nx;1;y,5.25\nz;2;w,6.75\n", [[5.25], [6.75]]),
    ],
)
def test_marks_are_judged_over_the_column_and_the_file(text, expected, read, write):
    table = read(write(text))
    assert (table.values.tolist(), table.warnings) == (expected, "")


@pytest.mark.parametrize(
    "text", ["a;b\n1.115;1\n2.250;2\n", "a\tb\n1,115\t1\n2,250\t2\n", 'a,b\n"1,115",1\n"2,250",2\n']
)
def test_a_column_that_reads_in_two_ways_is_refused(text, read, write):
    path = write(text)
    message = refusal(path)
    assert "115, which can be read in two ways" in message
    for settled, first in [
        (advice(message, "thousands"), [1115, 2250]),
        (advice(message, "decimal"), [1.115, 2.25]),
        ({"thousands": "none"}, [1.115, 2.25]),
    ]:
        table = read(path, **settled)
        assert (table.values[:, 0].tolist(), table.warnings) == (first, "")


@pytest.mark.parametrize("row", ["4.044,2", "4.044\t2", "4.044  2", "4,044;2"])
def test_the_usual_mark_for_a_separator_is_the_decimal_one(row, read, write):
    header = row.replace(row[:5], "a").replace("2", "b")
    table = read(write(f"{header}\n{row}\n{row}\n"))
    assert (table.values.tolist(), table.warnings) == ([[4.044, 2]] * 2, "")


@pytest.mark.parametrize("separator", ";\t")
def test_hundreds_beside_three_decimals_may_be_thousands(separator, read, write):
    path = write("a;b\n1.115;1\n987;2\n".replace(";", separator))
    assert read(path, **advice(refusal(path), "thousands")).values[:, 0].tolist() == [1115, 987]


@pytest.mark.parametrize("mark", ["", "NA", " n/a ", "-", "NaN", "null", "#N/A", "#DIV/0!", "."])
@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_usual_mark_is_a_missing_value(mark, row, read, write):
    rows = ["Chad,1.5,2", "Peru,3,4", "Mali,5,6"]
    rows[row] = f"Togo,{mark},{mark}"
    expected = np.array([[1.5, 2], [3, 4], [5, 6]])
    expected[row] = NAN
    assert_array_equal(read(write("\n".join(["land,a,b", *rows]))).values, expected)


def test_a_repeated_sentinel_is_refused_and_can_be_named(read, write):
    path = write("a,b\n1.5,-9999\n-99.990,4\n -99.99,-9999.0\n2,gone\n")
    assert "--na-values -99.99,-9999" in refusal(path, na_values="gone")
    table = read(path, na_values=[-99.99, "-9999", "gone"])
    assert_array_equal(table.values, [[1.5, NAN], [NAN, 4], [NAN, NAN], [2, NAN]])
    assert not table.warnings
    assert not read(write("a,b\n999,1\n999,2\n998,5\n3,7\n")).warnings


def test_labels_come_out_as_they_went_in(read, write):
    cells = ['"Zürich, ""alt"""', "NA", '"two\nlines"', '5" disk', "=1+1", ""]
    rows = [f"{cell},0{n}70,{n}.5\n" for n, cell in enumerate(cells)]
    table = read(write("name,zip,v\n" + "".join(rows)))
    assert table.labels["name"] == ['Zürich, "alt"', "NA", "two\nlines", '5" disk', "=1+1", ""]
    assert table.labels["zip"][:2] == ["0070", "0170"]
    assert [table.source.locate(row) for row in (2, 3)] == ["line 4", "line 6"]


@pytest.mark.parametrize(
    ("text", "labels", "variables"),
    [
        ("t,a\n19260701,1.5\n19260702,2\n", ["t"], ["a"]),
        ("t,a\n192607,1.5\n192608,2\n", ["t"], ["a"]),
        ("t,a\n192607,1.5\n192613,2\n", [], ["t", "a"]),
        ("Date,a\n45292,1.5\n45293,2\n", ["Date"], ["a"]),
        ("Year,a\n1990,1.5\n1991,2\n", ["Year"], ["a"]),
        (",a,b\n0,1.5,2\n1,2,3\n", ["index"], ["a", "b"]),
        ("Unnamed: 0,a\n0,1.5\n1,2\n", ["index"], ["a"]),
        ('"a" "b"\n"1" 1.5 2\n"2" 2 3\n', ["index"], ["a", "b"]),
        ("a,b\n1,1.5,2\n2,2,3\n", ["index"], ["a", "b"]),
        ("1.5,2\n2,3\n", [], ["x0", "x1"]),
        ("A title\n1.5,2,3\n2,3,4\n", [], ["x0", "x1", "x2"]),
        ("2024-01-01,2\n2024-01-02,3\n", ["x0"], ["x1"]),
        ("0,1,2\n1.5,2,3\n2,3.5,4\n", [], ["0", "1", "2"]),
        (",0,1\n0,1.5,2\n1,2,3\n", ["index"], ["0", "1"]),
        ("land,2019,2020\nChad,1.5,2\nPeru,2,3\n", ["land"], ["2019", "2020"]),
        ("day,0.25,10\n2024-01-01,1.5,2\n2024-01-02,2,3\n", ["day"], ["0.25", "10"]),
        ("day,1M,10Y\n2024-01-01,1.5,2\n2024-01-02,2,3\n", ["day"], ["1M", "10Y"]),
        (",1,1,5\n,u,v,u\np,1,2,3\nq,1,2,4\n", ["index"], ["1/u", "1/v", "5/u"]),
        ("#\ta\np\t1.5\nq\t2\n", ["#"], ["a"]),
        (",,a\n0,0,1.5\n0,1,2\n", ["index", "x1"], ["a"]),
        ("YEAR,MO,DY,a\n2020,1,1,1.5\n2020,1,2,2\n", ["YEAR", "MO", "DY"], ["a"]),
        ("time,a\n1700000000,1.5\n1700000061,2\n", ["time"], ["a"]),
        ("time,hour\n17,1\n19,2\n", [], ["time", "hour"]),
        (
            "A,,,B,\nDay,v,,Day,v\n2024-01-01,1,,2024-01-01,2\n2024-01-02,2,,2024-01-02,3\n",
            ["A/Day", "B/Day"],
            ["A/v", "B/v"],
        ),
        (
            "site,,p,q,r\narea,,W,W,E\nYear,Week\n2001,1,1.5,2,3\n2001,2,2,3,4\n",
            ["Year", "Week"],
            ["p", "q", "r"],
        ),
        ("     a  b\nday\n2024-01-01  1.5  2\n2024-01-02  2  3\n", ["day"], ["a", "b"]),
        ("a,a,b\n1.5,2,3\n2,3,4\n", [], ["a", "a.1", "b"]),
        ("day,a,b\n,MW,°C\n2024-01-01,1.5,2\n2024-01-02,2,3\n", ["day"], ["a/MW", "b/°C"]),
        (",N,,S,\nid,u,v,u,v\np,1,2,3,4\nq,1,2,3,5\n", ["id"], ["N/u", "N/v", "S/u", "S/v"]),
        ("F,c,c\nT,X,Y\nDay,,\n2024-01-01,1,2\n2024-01-02,2,3\n", ["Day"], ["c/X", "c/Y"]),
        (
            "F,c,c\nT,7203,6758\nDay,,\n2024-01-01,1,2\n2024-01-02,2,3\n",
            ["Day"],
            ["c/7203", "c/6758"],
        ),
    ],
)
def test_headers_and_roles(text, labels, variables, read, write):
    table = read(write(text))
    assert (list(table.labels), table.variables, len(table.values)) == (labels, variables, 2)


def test_a_header_of_years_is_found_above_rows_without_values(read, write):
    details = '"Source","Indicators",\n\n"Updated","2024-06-28",\n\n'
    rows = "Chad,TCD,,,\nMali,MLI,,,\nPeru,PER,,2.5,\nTogo,TGO,1,3,\n"
    table = read(write(f"{details}Name,Code,1960,1961,\n{rows}"))
    assert (table.variables, table.labels["Code"]) == (
        ["1960", "1961"],
        ["TCD", "MLI", "PER", "TGO"],
    )


@pytest.mark.parametrize(
    ("text", "flag", "expected"),
    [
        ("0.25,0.5,1\n3.5,2,1\n4.5,1,2\n", "header-rows", [[3.5, 2, 1], [4.5, 1, 2]]),
        (
            "Curves\n0.5,1,2\n.01,.02,.03\n.02,.03,.04\n",
            "header-rows",
            [[0.01, 0.02, 0.03], [0.02, 0.03, 0.04]],
        ),
        ("1,2,5\n" + "0.5,0.25,1.5\n" * 5, "header-rows", [[0.5, 0.25, 1.5]] * 5),
        ("a,b\n0.5,1.5,2.5\n0.25,1,2\n", "index", [[1.5, 2.5], [1, 2]]),
        (CLEAN + "Jahresmittel,409.25,1.7\n", "undated", VALUES),
    ],
)
def test_a_layout_that_reads_in_two_ways_is_refused(text, flag, expected, read, write):
    path = write(text)
    assert read(path, **advice(refusal(path), flag)).values.tolist() == expected


def test_lines_of_two_numbers_or_one_are_refused(read, write):
    path = write("1,5\n7,25\n")
    assert '"," to --separator' in refusal(path)
    assert read(path, separator=",").values.tolist() == [[1, 5], [7, 25]]
    assert read(path, decimal=",").values.tolist() == [[1.5], [7.25]]


def test_a_first_row_that_rises_by_chance_is_data(read, write):
    for seed in range(20):
        values = np.random.default_rng(seed).random((30, 3)).round(6)
        values[0].sort()
        table = read(write("".join(f"{a},{b},{c}\n" for a, b, c in values)))
        assert_array_equal(table.values, values)


def test_numbers_without_a_name_get_a_note(read, write):
    assert 'no name for the numbers in "x1"' in read(write("a,,b\n0.5,1.5,2.5\n0.25,1,2\n")).notes


def test_every_guess_has_an_option(read, write):
    path = write("7 8\nt:u:v\n19260701:1:'2'\n19260702:3:4\n5:6:7\n")
    options = {"separator": ":", "quote": "'", "skip_rows": 1, "header_rows": 1, "skip_footer": 1}
    table = read(path, variables=["t", "v"], index="u", **options)
    assert table.values.tolist() == [[19260701, 2], [19260702, 4]]
    assert table.labels == {"u": ["1", "3"]}
    assert read(write("1,2\n3,4\n5,6\n"), header_rows=1).variables == ["1", "2"]
    assert len(read(write("0,1\n3.5,4\n5.5,6\n"), header_rows=0).values) == 3
    assert read(write('n,a\n"x,1\n"y,2\n'), quote="none").labels == {"n": ['"x', '"y']}


def test_weights_and_other_columns(read, write):
    path = write("n,a,w,b,c\nx,1.5,2,7,1\ny,2.5,3,8,2\nz,3.5,4,9,word\n")
    table = read(path, variables=["a"], row_weights="w")
    assert table.values.tolist() == [[1.5, 2], [2.5, 3], [3.5, 4]]
    fetched = table.source.fetch(np.array([2, 0, 2]), ["b", "c"])
    assert fetched.to_dict("list") == {"b": [9, 7, 9], "c": ["word", "1", "word"]}


@pytest.mark.parametrize(
    ("cell", "is_figure"),
    [("0042 Oslo", False), ("0 kg", True), ("0.5 kg", True), ("042.5 kg", True), ("-07 C", True)],
)
def test_a_code_with_a_name_is_no_figure_with_a_unit(read, write, cell, is_figure):
    path = write(f"a,b\n1.5,{cell}\n2.5,{cell}\n")
    table = read(path, **advice(refusal(path), "index") if is_figure else {})
    assert (table.variables, table.labels) == (["a"], {"b": [cell] * 2})


def test_figures_with_units_are_refused_and_an_empty_column_gets_a_note(read, write):
    path = write("n,a,b,c\nx,1.5,,12 kg\ny,2.5,NA,3.5 kg\n")
    assert 'Column "c" of table.csv holds figures' in refusal(path)
    table = read(path, **advice(refusal(path), "index"))
    assert (table.variables, list(table.labels), table.warnings) == (["a"], ["n", "c"], "")
    assert 'left out: "b"' in table.notes
    assert read(path, variables="a").variables == ["a"]


def test_a_note_over_an_empty_column_of_one_file_is_no_column(read, write):
    paths = [write("a,b\n1.5,2\n", "1.csv"), write("a,b,,Meter swapped\n2.5,3,,\n", "2.csv")]
    for step in (1, -1):
        assert read(paths[::step]).values.tolist() == [[1.5, 2], [2.5, 3]][::step]


def test_a_file_that_is_named_twice_is_read_once(read, write, tmp_path):
    path = write(CLEAN)
    table = read([path, tmp_path / "*.csv", tmp_path / "tab*"])
    assert (table.values.tolist(), table.warnings) == (VALUES, "")
    assert dscen.convert([path, pd.read_csv(path), path], tmp_path / "all.zarr").n_rows == 6


TWO = "Monthly\n,a,b\n192607,1,2\n192608,3,4\n\nAnnual\n,a,b\n1927,5,6\n1928,7,8\n"


@pytest.mark.parametrize(
    "text",
    [
        TWO,
        TWO.replace("\n\nAnnual", "").replace(",a,b\n1927", ",c,d\n1927"),
        "n,a\nx,1.5\ny,2\nz,3\nu,4\nv,5\nw,6\n\nn,c,d\nx,5,6\ny,7,8\n",
        "n,2019,2020\nx,1,2\ny,3,4\n\nn,2019,2020\nx,5,6\ny,7,8\n",
        zipped({"one.csv": CLEAN, "two.csv": "a,b\n5,6\n7,8\n"}),
    ],
)
def test_several_tables_are_listed_and_chosen_from_1(text, read, write):
    with pytest.raises(DscenError, match=r"(?s)holds 2 tables.*  1: .*  2: .*--table K"):
        read(write(text))
    assert read(write(text), table=2).values.tolist() == [[5, 6], [7, 8]]
    with pytest.raises(DscenError, match="no table 3"):
        read(write(text), table=3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", "about 3"), 'Column "Größe" .* line 3 has "about 3"'),
        (CLEAN.replace("1234.5", "x"), 'line 2 has "x"'),
        (CLEAN.replace("4.125", "x"), 'line 4 has "x"'),
        ("a\n1.5\n2\nword\n3\n", 'line 4 has "word"'),
        ("a\n1.5\n2\nword\n", 'line 4 has "word"'),
        ("n,a\nx,word\ny,1.5\nz,2\n", 'line 2 has "word"'),
        ("n,a\nx,1.5\ny,word\nz,2\n", 'line 3 has "word"'),
        ("n,a,b\n" + "x,1,2\n" * 6 + "y,tbd,soon\nz,2,3\n", 'line 8 has "tbd"'),
        ("n,a\nx,tbd\ny,tbd\nz,tbd\nu,2.5\n", 'has "tbd"'),
        ("a,b\n1.5,2\n2.5,3\n3.5,5%\n", 'line 4 has "5%"'),
        ("a;b\n1,5;2\n2,5;3\n3.5;4\n", 'line 4 has "3.5".*decimal mark ","'),
        (CLEAN[:-7], "Line 4 .* has 2 cells(?s:.*)truncated"),
        (CLEAN[:-12], "Line 4 .* has 1 cell(?s:.*)truncated"),
        (CLEAN.replace("0.25", "0,25"), "Line 3 .* has 4 cells"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "has 2 cells, but the rows below it have 4"),
        ("date,a\n2024-01-01,1,5\n2024-01-02,2,5\n", "has 2 cells, but the rows below it have 3"),
        ('n,a\nx,1\n"y,2\nz,3\n', "quote that opens on line 3"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated or damaged"),
        (pa.compress(CLEAN.encode() * 9, "zstd", asbytes=True)[:-12], "truncated or damaged"),
        (zipped({"a.csv": CLEAN})[:-30], "truncated or damaged"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (CLEAN.encode("utf-8-sig") + b"\x81,1,2\n", "unusual encoding"),
        (np.random.default_rng(0).bytes(5000), "binary data"),
        (CLEAN.encode() + bytes(100), "binary data"),
        ("", "is empty"),
        (HEAD, "no rows of numbers"),
        ("<!DOCTYPE html>\n<p>Not found</p>\n", "HTML"),
        (b"1" * (17 * 2**20), "line of over 16 MiB"),
        ("1," * 100_001 + "1\n", "more than 100,000 columns"),
        ("1," * 4_000_000 + "1\n", "more than 100,000 columns"),
    ],
    ids=lambda value: ascii(value[:25]),
)
def test_a_faulty_file_gets_a_message_with_its_cause(content, message, read, write):
    with pytest.raises(DscenError, match=message):
        read(write(content))


@pytest.mark.parametrize(
    "options",
    [
        {"table": 0},
        {"encoding": "hex"},
        {"separator": ";;"},
        {"decimal": ",", "thousands": ","},
        {"header_rows": -1},
        {"pivot": "a"},
    ],
)
def test_a_bad_option_is_named(options, read, write):
    with pytest.raises(DscenError, match=f"{list(options)[-1]}=. must be"):
        read(write(CLEAN), **options)


def test_a_message_holds_no_control_characters(read, write):
    with pytest.raises(DscenError, match=r"\\x1b\[31m") as caught:
        read(write(CLEAN.replace("0.25", "\x1b[31m")))
    assert "\x1b" not in str(caught.value)


def test_a_pipe_is_read(read, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(
        target=(tmp_path / "pipe").write_bytes, args=[CLEAN.encode()], daemon=True
    ).start()
    assert read(tmp_path / "pipe").values.tolist() == VALUES


def test_files_are_aligned_by_name_and_judged_together(read, write, tmp_path):
    write("day;a;b\nx;1.115;\ny;2.000;\n", "part10.csv")
    write("b;day;a;\n1;z;0,5;\n2;u;7;\n", "part2.csv")
    table = read(tmp_path)
    assert table.variables == ["b", "a"]
    assert_array_equal(table.values, [[1, 0.5], [2, 7], [NAN, 1115], [NAN, 2000]])
    assert table.source.locate(3) == "line 3 of part10.csv"
    write("day;a;c\nx;1;2\n", "part11.csv")
    with pytest.raises(DscenError, match=r'part11.csv differ .* lacks "b" and also has "c"'):
        read(tmp_path / "part*.csv")
