"""Files of many chunks, whose sample shows only a few of their rows."""

import gc
import pickle

import dask
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError
from dscen.sources.tables import chunks
from tests.sources.reading import refusal

pytestmark = pytest.mark.usefixtures("large")
ODD = 1717


def table_with(usual, odd, separator=";"):
    rows = [f"r{n}{separator}{odd if n == ODD else usual}{separator}{n % 7}\n" for n in range(3000)]
    return f"name{separator}a{separator}b\n" + "".join(rows)


@pytest.mark.parametrize(
    ("usual", "odd", "values"),
    [
        ("1.115", "47.132,5", (1115, 47132.5)),
        ("1,115", "0.5", (1115, 0.5)),
        ("7", "1,5", (7, 1.5)),
        ("", "2.5", (np.nan, 2.5)),
        ("0.5", "1,234.5", (0.5, 1234.5)),
        ("19260701", "19261399", (19260701, 19261399)),
    ],
)
def test_one_row_beyond_the_sample_overturns_a_guess(usual, odd, values, read, write):
    table = read(write(table_with(usual, odd)))
    assert table.variables == ["a", "b"]
    assert_array_equal(table.values[:, 0], np.where(np.arange(3000) == ODD, *values[::-1]))
    assert not table.warnings


def test_a_number_beyond_the_sample_that_reads_in_two_ways_is_refused(write):
    assert "1.115, which can be read in two ways" in refusal(write(table_with("7", "1.115")))


def test_a_letter_far_down_shows_the_encoding(read, write):
    text = table_with("0.5", "0.5").replace(f"r{ODD};", "Köln;")
    for encoding in ("utf-8", "cp1252"):
        assert read(write(text.encode(encoding))).labels["name"][ODD] == "Köln"


def test_an_id_with_a_fraction_far_down_is_a_variable(read, write):
    assert read(write(table_with("7", "7").replace(";a;", ";key;"))).variables == ["b"]
    assert read(write(table_with("7", "7,5").replace(";a;", ";key;"))).variables == ["key", "b"]


def test_an_unnamed_column_that_fills_late_is_not_lost(read, write):
    text = table_with("0.5", "0.25").replace("\n", ";\n").replace("0.25;2;", "0.25;2;9")
    assert read(write(text)).values[ODD].tolist() == [0.25, 2, 9]


@pytest.mark.parametrize("odd", ["word", "0,5", "1;2", '"open'])
def test_a_fault_beyond_the_sample_gives_its_line(odd, read, write):
    with pytest.raises(DscenError, match=f"(?i)line {ODD + 2}"):
        read(write(table_with("0.5", odd)))


def test_a_second_table_far_down_is_found(read, write):
    text = table_with("0.5", "0.5") + "\nAgain\n" + table_with("1.5", "1.5") + "\nThe end\n"
    with pytest.raises(DscenError, match="2 tables"):
        read(write(text))
    assert read(write(text), table=2).values[:, 0].tolist() == [1.5] * 3000


def test_quoted_lines_and_encodings_span_chunks(read, write):
    text = "name,a\r\n" + "".join(f'"é\r\n{n},\r\nß",{n % 9}.5\r\n' for n in range(1000))
    table = read(write(text.encode("utf-16")))
    assert table.labels["name"] == [f"é\n{n},\nß" for n in range(1000)]
    assert table.source.locate(999) == "line 2999"


def test_a_table_beyond_memory_moves_to_a_file_that_goes_with_the_panel(read, write, tmp_path):
    values = np.random.default_rng(0).normal(size=(1100, 2))
    path = write("a,b\n" + "".join(f"{a!r},{b!r}\n" for a, b in values.tolist()))
    with dask.config.set({"temporary-directory": str(tmp_path / "spool")}):
        panel = dscen.open_panel(path)
    part = pickle.dumps(panel.source.blocks(0, 1))
    assert len(part) < values.nbytes / 4
    assert_array_equal(np.concatenate(list(pickle.loads(part))), values)
    del panel
    gc.collect()
    assert not list((tmp_path / "spool").iterdir())
    # This is what a worker on another machine meets.
    with pytest.raises(DscenError, match="Run dscen convert"):
        list(pickle.loads(part))


def test_blocks_do_not_depend_on_chunks_or_format(read, write, monkeypatch):
    values = np.random.default_rng(0).integers(99, size=(600, 1100)) / 4
    text = "\n".join(";".join(map(str, row)).replace(".", ",") for row in values.tolist())
    monkeypatch.setattr("dscen.sources.tables.files.CHUNK_BYTES", 2**20)
    monkeypatch.setattr(chunks, "MEMORY_BYTES", 2**21)
    table, twin = read(write(text)), read(values)
    assert [len(block) for block in table.blocks] == [256, 256, 88]
    for block, expected in zip(table.blocks, twin.blocks, strict=True):
        assert_array_equal(block, expected)
    assert_array_equal(next(iter(table.source.blocks(1, 2))), values[256:512])
