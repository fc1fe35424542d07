import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dscen import DscenError, extract, open_panel
from tests.sources.reading import advice, refusal


@pytest.fixture
def long():
    rng = np.random.default_rng(0)
    keys = [(f"2024-01-{day:02}", name) for day in range(1, 20) for name in ("Öl", "gas", "007")]
    frame = pd.DataFrame(keys, columns=["date", "name"]).assign(value=rng.normal(size=len(keys)))
    return frame.assign(unit=frame["name"] + " units").sample(frac=0.9, random_state=0)


@pytest.mark.parametrize("form", ["csv", "parquet", "dask", "pandas"])
def test_a_long_table_is_pivoted_as_pandas_does_it(form, long, read, tmp_path):
    source = tmp_path / f"long.{form}"
    if form == "dask":
        source = dd.from_pandas(long.reset_index(drop=True), npartitions=3)
    elif form == "pandas":
        source = long
    else:
        getattr(long, f"to_{form}")(source, index=form == "csv")
    table = read(source, pivot=("name", "value"))
    dates, names = long["date"].unique().tolist(), long["name"].unique().tolist()
    assert (table.labels, table.variables) == ({"date": dates}, names)
    wide = long.pivot(index="date", columns="name", values="value")
    assert_array_equal(table.values, wide.loc[dates, names])
    assert table.source.locate(2) == f"the row of {dates[2]}"


def test_variables_and_weights_are_names_within_the_table(read, write):
    path = write("t,id,v\n1,10,0.5\n1,20,2\n1,30,7\n2,10,1.5\n2,20,3\n2,30,8\n")
    table = read(path, pivot="id,v", index="t", variables="10", row_weights="20")
    assert (table.values.tolist(), table.labels) == ([[0.5, 2], [1.5, 3]], {"t": ["1", "2"]})
    with pytest.raises(DscenError, match="Name the date or key with --index"):
        read(path, pivot="id,v")
    with pytest.raises(DscenError, match='pivot names "value"'):
        read(path, pivot="id,value")


def test_two_values_for_one_cell_are_an_error_with_both_lines(read, write):
    with pytest.raises(DscenError, match='line 2 and line 5 have the same "day", "name"'):
        read(write("day,name,v\nx,a,1\nx,b,2\ny,a,3\nx,a,4\n"), pivot="name,v")


def test_a_long_table_that_is_not_pivoted_gets_a_hint(long, read, tmp_path):
    long.to_csv(tmp_path / "long.csv", index=False)
    assert "--pivot name,value" in read(tmp_path / "long.csv").notes


@pytest.mark.parametrize("form", ["csv", "parquet", "pandas", "indexed"])
def test_several_value_columns_give_a_row_for_each_path(form, read, tmp_path):
    steps = pd.MultiIndex.from_product([range(7), [1, 2, 10]], names=["path", "step"])
    values = np.random.default_rng(0).normal(size=(21, 3))
    indexed = pd.DataFrame(values, steps, ["equity", "unused", "rate"]).iloc[:-1]
    source = indexed if form == "indexed" else indexed.reset_index()
    if form in ("csv", "parquet"):
        getattr(source, f"to_{form}")(source := tmp_path / f"long.{form}", index=False)
    table = read(source, pivot=("step", "rate", "equity"), index="path")
    assert table.variables == ["rate/1", "rate/2", "rate/10", "equity/1", "equity/2", "equity/10"]
    assert_array_equal(table.values, indexed[["rate", "equity"]].unstack())


def test_a_mark_for_one_value_column_leaves_the_other_alone(write):
    path = write("path,step,a,b\nx,1,99,99\nx,2,1,2\ny,1,3,99\ny,2,5,6\n")
    assert '99 occurs 2 times in "b/1"' in refusal(path, pivot="step,a,b", na_values="a=99")
    path = write(path.read_text().replace("99", "7"))
    panel = open_panel(path, pivot="step,a,b", na_values="a=7", missing="drop")
    assert extract(panel).points.tolist() == [[3, 5, 7, 6]]


def test_the_hint_makes_a_row_of_each_simulation(read, write):
    paths = np.random.default_rng(0).random((30, 4)).round(4)
    rows = [f"{n},{step + 1},{paths[n, step]}\n" for step in range(4) for n in range(30)]
    path = write("Simulation,Time,Level\n" + "".join(rows))
    assert_array_equal(read(path, **advice(read(path).notes, "pivot")).values, paths)


@pytest.mark.parametrize("pivot", ["step", "step,a,a", "step,a,step"])
def test_too_few_or_repeated_pivot_columns_are_refused(pivot, read, write):
    with pytest.raises(DscenError, match="two columns, as in name,value, or more, each once"):
        read(write("path,step,a\nx,1,2\n"), pivot=pivot)
