import pandas as pd
import pytest

import dscen

FORMS = ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%Y%m%d", "%d-%b-%y", "%b %Y", "%YM%m"]
FORMS += ["%Y-%m-%dT%H:%M:%SZ", "%a %d %B %Y"]


def lines(count, form="%Y-%m-%d"):
    days = pd.date_range("1990-01-01", periods=count, freq="9D").strftime(form)
    return [f"{day},{n % 7}.5,{n * n % 11}\n" for n, day in enumerate(days)]


def text(*parts):
    return "date,a,b\n" + "".join(line for part in parts for line in part)


@pytest.mark.parametrize("form", FORMS)
def test_rows_without_a_date_at_the_ends_are_left_out(read, write, form):
    clean = read(write(text(lines(60, form))))
    assert not clean.doubts
    footer = [f"{label},2.5,4\n" for label in ("Mean", "Std Dev", "25%", "P 95", "", "a", "b")]
    path = write(text(["Transform:,5,5\n", "Capacity,1000,20000\n"], lines(60, form), footer))
    table = read(path)
    assert (table.values.tolist(), table.labels) == (clean.values.tolist(), clean.labels)
    assert 'Line 2, "Transform:,5,5", was left out' in table.doubts
    assert "lines 3, 64, 65, 66, 67, 68, 69, 70." in table.doubts
    kept = read(path, undated="keep")
    assert (len(kept.values), kept.doubts) == (69, "")


@pytest.mark.parametrize("label", ["Subtotal", "1990-01-01 Total", "1990", "", "2020 Total"])
def test_a_row_without_a_date_is_found_anywhere_in_a_large_file(read, write, large, label):
    rows = lines(1500)
    path = write(text(rows[:777], [f"{label},99.5,99\n"], rows[777:]))
    table = read(path)
    assert f'line 779 has "{label}"' in table.doubts
    assert len(table.values) == 1501
    dropped = read(path, undated="drop")
    assert not dropped.doubts
    assert dropped.values.tolist() == read(write(text(rows))).values.tolist()


def test_a_long_footer_never_takes_rows_of_data_with_it(read, write, large):
    path = write(text(lines(900), ["Total,1.5,1\n"] * 400))
    assert "read as data" in read(path).doubts
    assert len(read(path, undated="drop").values) == 900


def test_other_labels_are_not_taken_for_dates(read, write):
    names = "name,a\n" + "".join(f"{name},1.5\n" for name in ["May 5", "Mar 3", "x", "y", "z"])
    once = "date,a\n" + "".join(f"2020-01-{n:02},1.5\n,2.5\n" for n in range(1, 20))
    for content, count in [(names, 5), (once, 38)]:
        table = read(write(content))
        assert (len(table.values), table.doubts) == (count, "")


def test_dates_with_thousands_marks_are_no_silent_variable(read, write):
    days = read(write('t,a\n"19,260,701",1.5\n"19,261,102",2.5\n'))
    assert (days.variables, days.labels) == (["a"], {"t": ["19,260,701", "19,261,102"]})
    months = read(write('t,a\n"192,607",1.5\n"192,608",2.5\n"192,609",0.5\n'))
    assert "look like dates" in months.doubts


def test_a_file_that_is_given_twice_is_spoken_of(read, write, tmp_path):
    path = write(text(lines(5)))
    assert "given 2 times" in read([path, tmp_path / "*.csv"]).doubts
    frame = pd.read_csv(path)
    with pytest.warns(dscen.DscenWarning, match="given 2 times"):
        assert dscen.convert([path, frame, path], tmp_path / "all.zarr").n_rows == 15
