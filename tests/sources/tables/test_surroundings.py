"""Comments, details, end lines and flag letters around a table's figures."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError
from tests.sources.reading import advice, refusal

VALUES = [[1.5, 20.25], [2.5, 10.5], [4.5, 30.75], [3.5, 5.25]]
PAIRS = "".join(f"{a} {b}\n" for a, b in VALUES)
DATED = "".join(f"2024-01-0{n},{a},{b}\n" for n, (a, b) in enumerate(VALUES, 1))
NUMBERED = "".join(f"#{n}. Band {n}. Light at 500 nm in the sample\n" for n in range(1, 30))
DETAILS = '"Series","Two years","Ten years"\n"Unit:","%","%"\n"Multiplier:","1","1"\n'


@pytest.mark.parametrize(
    ("text", "variables"),
    [
        ("# a b\n" + PAIRS, "a b"),
        ("#a b\n" + PAIRS, "a b"),
        ("## a b\n#\n#-----\n" + PAIRS, "a b"),
        ("# Two words\n# a b\n" + PAIRS, "a b"),
        ("#speed height\n#m/s m\n" + PAIRS, "speed height"),
        ("# speed height\n# (knots) (feet)\n" + PAIRS, "speed height"),
        ("# speed height\nm/s m\n" + PAIRS, "speed height"),
        ("speed height\n# m/s m\n" + PAIRS, "speed height"),
        ("#\tspeed\theight\n" + PAIRS.replace(" ", "\t"), "speed height"),
        ("# speed, height\n" + PAIRS.replace(" ", ","), "speed height"),
        ("# temp. press.\n" + PAIRS, "temp. press."),
        ("# 0 1\n" + PAIRS, "0 1"),
        ("".join(f"Key {n}:,{n},{n}\n" for n in range(25)) + "day,a,b\n" + DATED, "a b"),
        ("# level\n" + PAIRS, "x0 x1"),
        ("# mean sea level\n" + PAIRS, "x0 x1"),
        ("# Prices from the exchange, daily\n" + PAIRS.replace(" ", ","), "x0 x1"),
        ("# 0.5 7.5\n" + PAIRS, "x0 x1"),
        ("# Means of March\n" + DATED.replace(",", " "), "x1 x2"),
        ("#made by hand\nday,a,b\n" + DATED, "a b"),
        ("#version,2\n#day,a,b\n" + DATED, "a b"),
        ("#,a,b\n" + DATED, "a b"),
        (NUMBERED + "# day;a;b\n" + DATED.replace(",", ";"), "a b"),
        (NUMBERED + "# day;a;b\n" + DATED.replace(",", ";").replace(".", ","), "a b"),
        (
            DETAILS + '"Currency:","NA","NA"\n"Id:","X/a","X/b"\n"Time Period","a","b"\n' + DATED,
            "a b",
        ),
        (DETAILS + '"Currency:","USD","USD"\n"Day of trade","a","b"\n' + DATED, "a b"),
        (
            ",a,b\n,Short,Long\nDecimals,2,2\nUnit,%,%\nAs of,1.2.2024 12:00 h,1.2.2024 12:00 h\n"
            + DATED,
            "a b",
        ),
        (
            ",a,b\n\nDecimals,2,2\nUnit,%,%\nAs of,1.2.2024 12:00 h,1.2.2024 12:00 h\n" + DATED,
            "a b",
        ),
        ("C,2024/02/01\n# By hand\nk,j,day,a,b\n" + DATED.replace("2024", "D,x,2024"), "a b"),
        ("C,2024/02/01\nk,j,day,a,10\n\n" + DATED.replace("2024", "D,x,2024"), "a 10"),
        ("Light\n" + NUMBERED + "# day;a;b\n" + DATED.replace(",", ";"), "a b"),
        ("Lat,52.5,13\nday,a,b\n,MW,K\n" + DATED, "a/MW b/K"),
        ("day,a,b\n" + DATED + "END OF FILE\n", "a b"),
        ("day,a,b\n" + DATED + "(4 rows)\n", "a b"),
        ("day,a,b\n" + DATED + ",Last is provisional,An estimate\n", "a b"),
        ("k,day,a,b\n" + DATED.replace("2024", "D,2024") + 'C,"END OF REPORT",6\n', "a b"),
        ("k,j,day,a,b\n" + DATED.replace("2024", "D,x,2024") + "T,4\n", "a b"),
        ("day,a,b\n-,-,-\n" + DATED, "a b"),
        ("day,a,b\nUnit,-,-\n" + DATED, "a b"),
        ("day,a,b\n,-,-\n" + DATED, "a b"),
        ("k,a,b\nScale:,1,1\n" + "".join(f"x,{a},{b}\n" for a, b in VALUES), "a b"),
        ("a b\n- -\n" + PAIRS, "a b"),
    ],
)
def test_the_figures_keep_their_own_names(text, variables, read, write):
    table = read(write(text))
    assert (table.variables, table.values.tolist(), table.warnings) == (
        variables.split(),
        VALUES,
        "",
    )


def test_joined_files_repeat_their_comments_without_a_warning(read, write):
    for head in ("#speed height\n#m/s m\n", "# speed height\n"):
        table = read(write(2 * (head + PAIRS)))
        assert (table.variables, table.warnings) == (["speed", "height"], "")
        assert table.values.tolist() == 2 * VALUES


def test_a_hash_may_be_a_column_or_start_a_label(read, write):
    counted = "".join(f"{n} {line}" for n, line in enumerate(PAIRS.splitlines(True), 1))
    assert read(write("# a b\n" + counted)).variables == ["#", "a", "b"]
    table = read(write("rank,a\n#1,1.5\n#2,2.5\nlast,3.5\n#4,4.5\n"))
    assert table.labels == {"rank": ["#1", "#2", "last", "#4"]}


def test_a_stations_coordinates_are_no_row(read, write):
    rows = np.arange(40.0).reshape(5, 8) ** 2
    text = "".join(" ".join(map(str, row)) + "\n" for row in rows)
    for details in (" Town\n 40.1 100.2 1500 m version 1\n", "40.1 100.2 1500\n"):
        path = write(details + text)
        options = {} if "Town" in details else advice(refusal(path), "skip-rows")
        assert_array_equal(read(path, **options).values, rows)


def test_a_buoys_file_has_its_names_dates_and_marks(read, write):
    head = "#YY  MM DD hh mm WDIR  WVHT\n#yr  mo dy hr mn degT     m\n"
    heights = [1.2, 99, 1.4, 0.9, 99, 1.1, 1.3, 1.6, 99]
    directions = [10, 99, 250, 99, 31, 340, 120, 77, 200]
    rows = [f"2021 12 14 10 {10 + n} {directions[n]} {heights[n]:.2f}\n" for n in range(9)]
    path = write(head + "".join(rows))
    assert "--na-values WVHT=99 " in refusal(path)
    table = read(path, na_values={"WVHT": [99]})
    assert (table.variables, table.warnings) == (["WDIR", "WVHT"], "")
    assert_array_equal(table.values.T, [directions, [np.nan if h == 99 else h for h in heights]])


@pytest.mark.parametrize("skip_rows", [None, 0])
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("head", ["# a b\n", "#a b\n#m s\n", "# a b\n# m s\n", "# No names here\n"])
def test_header_rows_may_count_comments_and_takes_no_row_of_data(
    head, count, skip_rows, read, write
):
    for table in (None, 1) if count > 1 else (None,):
        found = read(write(head + PAIRS), header_rows=count, skip_rows=skip_rows, table=table)
        assert found.values.tolist() == VALUES


def test_header_rows_takes_as_many_rows_as_it_says(read, write):
    path = write("a b\n" + PAIRS)
    assert read(path, header_rows=1).values.tolist() == VALUES
    assert read(path, header_rows=2).variables == ["a/1.5", "b/20.25"]


def test_a_tables_number_counts_a_block_of_details_too(read, write):
    text = DETAILS + '"Currency:","NA","NA"\n"Id:","X","Y"\n"Time Period","a","b"\n' + DATED
    table = read(write(text), table=2)
    assert (table.variables, table.values.tolist()) == (["X/a", "Y/b"], VALUES)
    with pytest.raises(DscenError, match="holds 3 tables"):
        read(write(text + "\nday,c,d\n" + DATED))
    table = read(write("# level\n" + PAIRS), table=1)
    assert table.variables == ["x0", "x1"]


@pytest.mark.parametrize("mark", ["# ", "#"])
def test_comments_that_divide_the_rows_give_parts(mark, read, write, large):
    values = np.random.default_rng(0).normal(size=(900, 2)).round(4)
    lines = [f"{a},{b}\n" for a, b in values]
    lines[300] = f"{mark}Adaptation ended\n{mark}Step size = 0.7\n# 0.04, 0.04\n" + lines[300]
    lines[899] = f"{mark}One more\n" + lines[899]
    path = write("# model = m\na,b\n" + "".join(lines) + "# \n# Elapsed: 1 s\n")
    whole, message = read(path, part=0), refusal(path)
    assert_array_equal(whole.values, values)
    assert "3 parts of 300, 599, 1 rows" in message
    assert advice(message, "part") == {"part": 3}
    for part, expected in enumerate(np.split(values, [300, 899]), 1):
        table = read(path, part=part)
        assert_array_equal(table.values, expected)
        assert (table.variables, table.warnings) == (["a", "b"], "")
    assert len(read([path, write(path.read_text(), "b.csv")], part=1).values) == 600
    with pytest.raises(DscenError, match="no part 4"):
        read(path, part=4)


def test_a_checkpoint_of_another_table_of_the_file_is_refused(write, tmp_path):
    path, options = (
        write("# level\n" + PAIRS),
        {"method": "covariance", "checkpoint": tmp_path / "c"},
    )
    dscen.extract(pd.DataFrame(VALUES, columns=["#", "level"]), **options)
    with pytest.raises(DscenError, match="made from other data"):
        dscen.extract(path, **options)


def test_footnotes_in_a_workbook_are_no_figures(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [["Date", "Price", "CPI"], *([2020.01 + n / 100, *v] for n, v in enumerate(VALUES))]:
        book.active.append(row)
    book.active.append([None, "Last price is provisional", "Last CPI is an estimate"])
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx").values.tolist() == VALUES


@pytest.mark.parametrize("last", ["2024-01-05,not yet known,2", "2024-01-05,1.", "2024-0"])
def test_a_faulty_last_row_is_still_an_error(last, read, write):
    with pytest.raises(DscenError, match="ine 6"):
        read(write("day,a,b\n" + DATED + last))


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
def test_flag_letters_are_dropped_with_a_word(separator, read, write):
    rows = ["geo|2021|2022|2023", "AT|: c|0.5 e|2.0 p", "BE|2.7 |1.2 bp|2.8 p", "CZ|3 (r)|-2.3|1 p"]
    text = "\n".join(rows).replace("|", separator)
    table = read(write(text.replace(".", ",") if separator == ";" else text))
    assert table.variables == ["2021", "2022", "2023"]
    assert_array_equal(table.values, [[np.nan, 0.5, 2], [2.7, 1.2, 2.8], [3, -2.3, 1]])
    assert "taken as flags" in table.notes
    assert not table.warnings


def test_a_rare_flag_is_found_and_a_unit_is_no_flag(read, write, large):
    rows = [f"{n % 7}.5,{n % 5}\n" for n in range(2000)]
    rows[1111] = "9.25 p,1\n"
    table = read(write("a,wait\n" + "".join(rows)))
    assert (table.variables, table.values[1111, 0]) == (["a", "wait"], 9.25)
    assert '"9.25 p"' in table.notes
    assert "holds figures" in refusal(write("a,wait\n1.5,2 s\n2.5,3 s\n"))
    assert "holds figures" in refusal(write("a,no\n1.5,12 b\n2.5,3 c\n3.5,7\n"))
    assert read(write("day,2 d,5 d\n" + DATED)).variables == ["2 d", "5 d"]


def test_a_weather_file_has_the_names_and_marks_of_its_format(read, write):
    head = (
        "LOCATION,Zürich,-,CHE,Made up,1,47.0,8.0,1.0,400\nDESIGN CONDITIONS,1,x,,Heating,1,-8.1\n"
        "TYPICAL/EXTREME PERIODS,0\nGROUND TEMPERATURES,1,.5,,,,5.1\nHOLIDAYS/DAYLIGHT SAVINGS,No,"
        '0,0,0\nCOMMENTS 1,"Made up\nCOMMENTS 2,\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n'
    )
    rest = "3.4,81,101600,0,1415,315,0,0,0,0,0,0,12000,99,4.0,6,6,20.0,420,9,999999999,5,0.0500,0"
    temperatures = [6.4, 99.9, -2.5]
    rows = [f"1999,1,1,{n},60,?9,{t},{rest},88,999.000,0,1\n" for n, t in enumerate(temperatures)]
    rows[1:] = [row.replace(",99,4.0,", f",{n}0,4.0,") for n, row in enumerate(rows[1:], 8)]
    path = write((head + "".join(rows)).replace("\n", "\r\n").encode("cp1252"), "a.epw")
    table = read(path)
    found = dict(zip(table.variables, table.values.T.tolist(), strict=True))
    assert_array_equal(found["Dry Bulb Temperature"], [6.4, np.nan, -2.5])
    assert (found["Wind Direction"][0], found["Zenith Luminance"][0]) == (99, 12000)
    assert {"Hour", "Present Weather Codes"} <= table.labels.keys()
    assert 'left out: "Albedo"' in table.notes
    assert table.source.locate(1) == "line 10"
    assert read(path, skip_rows=8, na_values=False).variables[-1] == "x34"


@pytest.mark.parametrize(
    "content",
    [
        '{"a": [1.5, 2, 3], "b": [4, 5, 6]}',
        json.dumps({"a": [1.5, 2, 3]}, indent=1),
        "[[1.5, 2, 3], [4, 5, 6]]",
        "[1.5, 2, 3, 4]",
        '{"a": [1, 2, 3]}\n{"a": [4, 5, 6]}\n',
        '{"rows": [{"a": 1, "b": [1, 2, 3]}\n,{"a": 1, "b": [4, 5, 6]}\n]}',
        '[{"a": 1, "b": [1, 2, 3, 4',
        '{"a": [1.5, 2, 3]}'.encode("utf-16"),
    ],
)
def test_json_is_never_a_table(content, read, write):
    with pytest.raises(DscenError, match="it is JSON"):
        read(write(content, "data"))


@pytest.mark.parametrize("separator", [",", ";", " "])
@pytest.mark.parametrize(
    "head",
    [
        '{"made": "today"}\n\n',
        '{"site": "x", "height": 80}\n',
        '{"place": [52.5, 13, 40], "units": {"a": "kW", "b": "K"}}\n',
    ],
)
def test_json_above_a_table_is_left_out(head, separator, read, write):
    table = read(write(head + ("a b\n" + PAIRS).replace(" ", separator)))
    assert (table.variables, table.values.tolist()) == (["a", "b"], VALUES)


@pytest.mark.parametrize("head", ["[1],[2]", json.dumps({"a": {"b": 80}}, indent=2) + "\na,b"])
def test_a_table_may_start_like_json(head, read, write):
    assert read(write(f"{head}\n" + PAIRS.replace(" ", ","))).values.tolist() == VALUES


def test_kerchunk_references_get_the_url_that_opens_them(read, write):
    data = write(np.array(VALUES).tobytes(), "values.bin")
    array = {"shape": [4, 2], "chunks": [4, 2], "dtype": "<f8", "order": "C", "zarr_format": 2}
    refs = {
        ".zgroup": json.dumps({"zarr_format": 2}),
        "v/.zarray": json.dumps(array | dict.fromkeys(["compressor", "filters", "fill_value"])),
        "v/.zattrs": json.dumps({"_ARRAY_DIMENSIONS": ["time", "site"]}),
        "v/0.0": [str(data), 0, 64],
    }
    path = write(json.dumps({"version": 1, "refs": refs}), "refs.json")
    assert "reference://::URL" in refusal(path)
    assert read(f"reference://::file://{path}").values.tolist() == VALUES


def test_duplicates_in_a_long_table_name_the_columns_that_tell_them_apart(read, write):
    keys = [(day, hour, "N") for day in ("01", "02") for hour in (1, 2, 3)] + [("02", 2, "Y")]
    rows = [
        f"2024-11-{day},{hour},{hub},{n}.5,{100 + 2 * n + at},{repeat}\n"
        for n, (day, hour, repeat) in enumerate(keys)
        for at, hub in enumerate("AB")
    ]
    path = write("date,hour,hub,price,volume,repeat\n" + "".join(rows))
    for index in (["date"], ["date", "hour"]):
        with pytest.raises(DscenError, match=r'They differ in .*"(hour|repeat)"'):
            dscen.open_panel(path, pivot="hub,price", index=index)
    for index in (None, ["date", "hour", "repeat"]):
        assert read(path, pivot="hub,price", index=index).values.shape == (7, 2)
