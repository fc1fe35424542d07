import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import dscen
from tests.sources.reading import advice, refusal

FORMS = ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%Y%m%d", "%d-%b-%y", "%b %Y", "%YM%m"]
FORMS += ["%Y-%m-%dT%H:%M:%SZ", "%a %d %B %Y"]


def lines(count, form="%Y-%m-%d"):
    days = pd.date_range("1990-01-01", periods=count, freq="9D").strftime(form)
    return [f"{day},{n % 7}.5,{n * n % 11}\n" for n, day in enumerate(days)]


def text(*parts):
    return "date,a,b\n" + "".join(line for part in parts for line in part)


@pytest.mark.parametrize("form", FORMS)
def test_rows_without_a_date_at_the_ends_are_refused(read, write, form):
    clean = read(write(text(lines(60, form))))
    assert not clean.warnings
    footer = [f"{label},2.5,4\n" for label in ("Mean", "Std Dev", "25%", "P 95", "", "a", "b")]
    path = write(text(["Transform:,5,5\n", "Capacity,1000,20000\n"], lines(60, form), footer))
    message = refusal(path)
    table = read(path, **advice(message, "undated"))
    assert (table.values.tolist(), table.labels) == (clean.values.tolist(), clean.labels)
    assert 'line 2 has "Transform:"' in message
    assert "9 such rows" in message
    assert "9 rows without a date: line 2, line 3, line 64, " in table.notes
    kept = read(path, undated="keep")
    assert (len(kept.values), kept.warnings) == (69, "")


@pytest.mark.parametrize("label", ["Subtotal", "1990-01-01 Total", "1990", "", "2020 Total"])
def test_a_row_without_a_date_is_found_anywhere_in_a_large_file(read, write, large, label):
    rows = lines(1500)
    path = write(text(rows[:777], [f"{label},99.5,98\n"], rows[777:]))
    assert f'line 779 has "{label}"' in refusal(path)
    assert len(read(path, undated="keep").values) == 1501
    dropped = read(path, undated="drop")
    assert not dropped.warnings
    assert dropped.values.tolist() == read(write(text(rows))).values.tolist()


@pytest.mark.parametrize(("form", "label"), [("%d.%m.%Y", "9.999"), ("%Y%m%d", "99999999")])
def test_a_row_without_a_date_is_found_among_many_of_one_shape(form, label):
    days = list(pd.date_range("1990", periods=6000).strftime(form))
    frame = sales(6000).assign(day=days)
    assert dscen.open_panel(frame).n_rows == 6000
    frame.loc[5000, "day"] = label
    assert f'row 5000 has "{label}"' in refusal(frame)


def test_a_long_footer_never_takes_rows_of_data_with_it(read, write, large):
    path = write(text(lines(900), ["Total,1.5,1\n"] * 400))
    assert "400 such rows" in refusal(path)
    assert len(read(path, undated="drop").values) == 900


def test_other_labels_are_not_taken_for_dates(read, write):
    names = "name,a\n" + "".join(f"{name},1.5\n" for name in ["May 5", "Mar 3", "x", "y", "z"])
    once = "date,a\n" + "".join(f"2020-01-{n:02},1.5\n,2.5\n" for n in range(1, 20))
    for content, count in [(names, 5), (once, 38)]:
        table = read(write(content))
        assert (len(table.values), table.warnings) == (count, "")


def test_dates_with_thousands_marks_are_no_silent_variable(read, write):
    days = read(write('t,a\n"19,260,701",1.5\n"19,261,102",2.5\n'))
    assert (days.variables, days.labels) == (["a"], {"t": ["19,260,701", "19,261,102"]})
    path = write('t,a\n"192,607",1.5\n"192,608",2.5\n"192,609",0.5\n')
    assert "look like dates" in refusal(path)
    assert read(path, **advice(refusal(path), "index")).variables == ["a"]


@pytest.fixture(params=["frame", "dask", "parquet", "feather", "csv", "excel"])
def stored(request, tmp_path):
    def stored(frame):
        if request.param == "frame":
            return frame
        if request.param == "dask":
            return dd.from_pandas(frame, npartitions=3)
        path = tmp_path / f"table.{request.param.replace('excel', 'xlsx')}"
        options = {} if request.param == "feather" else {"index": False}
        getattr(frame, f"to_{request.param}")(path, **options)
        return path

    return stored


def sales(n_rows=24, n_variables=3, seed=0):
    values = np.random.default_rng(seed).gamma(9, 5, (n_rows, n_variables)).round(2)
    days = pd.date_range("2024-01-01", periods=n_rows).strftime("%Y-%m-%d")
    return pd.DataFrame(values).add_prefix("v").assign(day=days)


def total(frame, **labels):
    return frame.filter(regex="^v").sum().round(2).to_frame().T.assign(**labels)


def with_subtotals(frame, length, **labels):
    blocks = [frame[start : start + length] for start in range(0, len(frame), length)]
    rows = [each for block in blocks for each in (block, total(block, **labels))]
    return pd.concat([*rows, total(frame, **labels)], ignore_index=True)


@pytest.mark.parametrize("label", ["Subtotal", None, "Quarter"])
def test_totals_are_left_out_in_every_format(stored, label, read):
    frame = sales()
    source = stored(with_subtotals(frame, 8, day=label))
    table = read(source)
    assert_array_equal(table.values, frame.filter(regex="^v"))
    assert (table.labels, table.warnings) == ({"day": list(frame.day)}, "")
    assert "Left out 4 totals" in table.notes
    assert len(read(source, undated="keep").values) == 28
    assert_array_equal(read(source, variables="v1").values, frame[["v1"]])


def test_a_total_needs_no_column_of_labels(stored, read):
    frame = sales().drop(columns="day")
    for rows in ([frame, total(frame)], [total(frame), frame]):
        assert_array_equal(read(stored(pd.concat(rows, ignore_index=True))).values, frame)


def test_a_labelled_total_needs_one_sum_and_may_hold_averages(stored, read):
    frame = sales().rename(columns={"day": "shop"}).assign(shop=list("abcdefghijklmnopqrstuvwx"))
    last = total(frame, shop="Total").assign(v1=frame.v1.mean(), v2=np.nan)
    assert len(read(stored(pd.concat([frame, last], ignore_index=True))).values) == 24


def test_a_company_called_total_and_a_count_that_is_a_sum_are_rows(stored, read):
    names = ["Shell", "BP", "Eni", "Equinor", "Repsol", "Total"]
    frame = sales(6).drop(columns="day").assign(name=names)
    assert len(read(stored(frame)).values) == 6
    counts = pd.DataFrame({"a": [1, 4, 2, 7, 14], "b": [2, 2, 3, 1, 8], "c": 0})
    assert len(read(stored(counts)).values) == 5


def test_a_total_among_dates_that_is_no_sum_is_refused(stored, read):
    frame = sales()
    source = stored(pd.concat([frame, total(frame[1:-3], day="Total")], ignore_index=True))
    assert 'has "Total", and that row is not the sum' in refusal(source)
    table = read(source, **advice(refusal(source), "undated"))
    assert_array_equal(table.values, frame.filter(regex="^v"))


@pytest.mark.parametrize("name", ["Year", "Trial", "caldt"])
def test_a_total_leaves_a_label_in_digits_a_label(name, read, write):
    frame = sales().drop(columns="day")
    frame.insert(0, name, (19260701 if name == "caldt" else 1990) + np.arange(24))
    path = write(
        with_subtotals(frame.astype({name: str}), 8, **{name: "Total"}).to_csv(index=False)
    )
    assert_array_equal(read(path).values, frame.filter(regex="^v"))


def test_the_word_total_may_stand_in_a_variable(read, write):
    path = write("a,b\n1.5,2\n2.5,3\n0.5,7\nTotal,12\n")
    assert read(path).values.tolist() == [[1.5, 2], [2.5, 3], [0.5, 7]]
    assert len(read(write(text(lines(2), ["Total,2,1\n"])), skip_footer=0).values) == 3


def test_rounded_totals_are_totals(read):
    exact = sales().drop(columns="day") * np.pi
    assert len(read(pd.concat([exact, total(exact)], ignore_index=True).round(1)).values) == 24


@pytest.mark.parametrize("length", [7, 500])
def test_totals_are_found_beyond_the_first_rows_and_across_blocks(
    length, read, tmp_path, monkeypatch, small_blocks
):
    monkeypatch.setattr("dscen.sources.tables.source._HEAD_CELLS", 400)
    frame = sales(1000).assign(day=pd.date_range("2020", periods=1000))
    with_subtotals(frame, length).to_parquet(tmp_path / "a.parquet", row_group_size=300)
    panel = dscen.open_panel(tmp_path / "a.parquet")
    table = read(panel)
    assert_array_equal(table.values, frame.filter(regex="^v"))
    assert table.labels["day"] == list(frame.day)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    width=st.sampled_from([1, 3, 4, 40]),
    mean=st.sampled_from([0.05, 0.5, 3, 500]),
)
def test_counts_without_totals_lose_no_row(seed, width, mean):
    counts = np.random.default_rng(seed).poisson(mean, (200, width))
    assert dscen.open_panel(pd.DataFrame(counts)).n_rows == 200


def test_a_total_between_two_long_tables_is_found(read):
    first, second = (sales(6000, seed=seed).drop(columns="day") for seed in (0, 1))
    table = read(pd.concat([first, total(first), second], ignore_index=True))
    assert_array_equal(table.values, pd.concat([first, second]))


def test_small_counts_have_subtotals_if_all_their_blocks_do(read):
    counts = pd.DataFrame(1 + np.random.default_rng(0).poisson(3, (30, 3))).add_prefix("v")
    assert_array_equal(read(with_subtotals(counts, 3)).values, counts)


def test_a_total_is_left_out_whichever_labels_are_chosen(stored, read):
    frame = sales(n_variables=1)
    source = stored(with_subtotals(frame, 8, day="Total").assign(site="north"))
    assert_array_equal(read(source, index="site").values, frame[["v0"]])


@pytest.mark.parametrize("kind", ["frame", "parquet", "feather"])
def test_totals_do_not_shift_the_positions_in_a_typed_table(kind, tmp_path):
    days = pd.date_range("2030-01-01", periods=240, freq="h").astype(str)
    clean = pd.DataFrame(np.random.default_rng(0).gamma(5, size=(240, 3)), columns=list("abc"))
    halves = [half.assign(time=days[half.index]) for half in (clean[:120], clean[120:])]
    total = [half[list("abc")].sum().to_frame().T.assign(time="Total") for half in halves]
    source = frame = pd.concat([halves[0], total[0], halves[1], total[1]], ignore_index=True)
    if kind != "frame":
        getattr(frame, f"to_{kind}")(source := tmp_path / f"table.{kind}")
    for weights in (None, np.full(len(frame), 2.0)):
        scenarios = dscen.extract(dscen.open_panel(source, row_weights=weights), n_scenarios=40)
        assert (frame.iloc[scenarios.rows][list("abc")].to_numpy() == scenarios.points).all()
        assert scenarios.mean() == pytest.approx(clean.mean().to_numpy(), rel=1e-8)
    assert dscen.convert(source, tmp_path / "copy.zarr").n_rows == 240
    assert dscen.typical_periods(source, 3).stats["n_rows"] == 240
