import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dscen import DscenError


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
