"""Tables written in random dialects by Python's own csv module must read back exactly."""

import csv
import gzip
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dscen import DscenError

NAMES = ["Größe", "net load", "a,b", "x;y", 'the "best"', "P/E", "T [°C]", "10Y", "été", "w"]
WORDS = ["Zürich", "São Paulo", "New York, NY", "a;b", 'say "hi"', "two\nlines", "O'Hare", "A1"]
DATES = ["2024-01-{:02}", "{:02}.01.2024", "202401{:02}", "{} Jan 2024", "1/{}/2024 10:30"]
TITLES = [[], ["Load report"], ["Made in 2024, by us, for you.", ""], ["# unit: MW", "# v 2"]]
NOTES = [[], [""], ["", "Copyright 2024 The Makers"], ["Source: the grid"]]

dialects = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([".", ".,", ".'", ",", ",.", ", ", ",\u00a0"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "padding": st.sampled_from(["", " ", "   "]),
        "missing": st.sampled_from(["", "NA", "-", "#N/A", "nan"]),
        "date": st.sampled_from([None, *DATES]),
        "title": st.sampled_from(TITLES),
        "notes": st.sampled_from(NOTES),
        **dict.fromkeys(["words", "trailing", "gap", "packed"], st.booleans()),
    }
)


def spelled(number, dialect):
    if number is None:
        return dialect["missing"]
    decimal, thousands = dialect["marks"][0], dialect["marks"][1:]
    return dialect["padding"] + f"{number:,f}".translate({46: decimal, 44: thousands})


def written(header, rows, dialect):
    text = io.StringIO()
    # The module quotes a line feed only if the line end holds one.
    writer = csv.writer(
        text, delimiter=dialect["separator"], quoting=dialect["quoting"], lineterminator="\n"
    )
    text.writelines(f"{line}\n" for line in dialect["title"])
    for number, row in enumerate([header, *rows]):
        writer.writerow(row + [""] * dialect["trailing"])
        text.write("\n" * (dialect["gap"] and number == 2))
    text.writelines(f"{line}\n" for line in dialect["notes"])
    content = text.getvalue().replace("\n", dialect["line_end"]).encode(dialect["encoding"])
    return gzip.compress(content) if dialect["packed"] else content


@settings(max_examples=100)
@given(dialect=dialects, seed=st.integers(0, 2**32))
def test_a_table_in_any_dialect_reads_back(dialect, seed, read, tmp_path_factory):
    rng = np.random.default_rng(seed)
    n, d = int(rng.integers(4, 28)), int(rng.integers(2, 6))
    names = rng.choice(NAMES, d, replace=False).tolist()
    digits = rng.integers(-(10 ** rng.integers(2, 9, d)), 10 ** rng.integers(2, 9, d), (n, d))
    places = rng.integers(0, 5, d).tolist()
    numbers = [
        [Decimal(x).scaleb(-p) for x, p in zip(row, places, strict=True)] for row in digits.tolist()
    ]
    # One value that shows the marks; without it a table may truly read in two ways.
    numbers[rng.integers(n)][0] = Decimal("0.25")
    for row in rng.choice(n, 2):
        numbers[row][1] = None
    labels = {}
    if dialect["date"]:
        labels["day"] = [dialect["date"].format(day + 1) for day in range(n)]
    if dialect["words"]:
        labels["place"] = rng.choice(WORDS, n).tolist()
    rows = [
        [column[i] for column in labels.values()] + [spelled(x, dialect) for x in numbers[i]]
        for i in range(n)
    ]
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(written([*labels, *names], rows, dialect))

    table = read(path)

    assert (table.variables, table.labels) == (names, labels)
    assert_array_equal(
        table.values, [[np.nan if x is None else float(x) for x in r] for r in numbers]
    )


KEYS = {
    "dates": lambda n: pd.date_range("2020", periods=n),
    "worded dates": lambda n: pd.date_range("2020", periods=n).strftime("%d %b %Y"),
    "codes": lambda n: [f"A{number}" for number in range(n)],
    "names": lambda n: np.resize(["Chad", "re: x", "NA", "Max", "a, b"], n)[::-1],
}


@settings(max_examples=100)
@given(
    key=st.sampled_from([None, *KEYS]),
    names=st.sampled_from([["a"], ["x 1", "x 2"], ["Note", "Source", "Total"], ["1M", "2M", "5%"]]),
    separator=st.sampled_from(",;\t"),
    gaps=st.lists(st.booleans(), min_size=2, max_size=20),
    fault=st.none() | st.integers(0, 99),
)
def test_no_row_is_lost_to_gaps_or_a_stray_word(
    key, names, separator, gaps, fault, read, tmp_path_factory
):
    values = np.random.default_rng(0).integers(-999, 999, (len(gaps) + 3, len(names))) + 0.25
    values[np.insert(gaps, 1, [False] * 3)] = np.nan
    frame = pd.DataFrame(values, columns=names, dtype=object)
    if key:
        frame.insert(0, "key", KEYS[key](len(frame)))
    path = tmp_path_factory.getbasetemp() / "gaps.csv"
    if fault is None:
        frame.to_csv(path, sep=separator, na_rep="NA", index=False)
        table = read(path)
        assert table.variables == names
        assert_array_equal(table.values, values)
    else:
        row = 2 + fault % (len(frame) - 2)
        frame.loc[row, names[-1]] = "oops"
        frame.to_csv(path, sep=separator, na_rep="NA", index=False)
        with pytest.raises(DscenError, match=f'line {row + 2} has "oops"'):
            read(path)
