import pytest

import dscen
from workflows import advice_benchmark, interface_benchmark


@pytest.mark.tails
def test_a_view_is_better_applied_before_the_reduction():
    found = advice_benchmark.view(seed=0, rows=10_000)
    assert found["before", "long_only"] < found["after", "long_only"]


@pytest.mark.slow
@pytest.mark.tails
def test_extract_wins_in_many_variables():
    found = advice_benchmark.width(seed=0, rows=4_000, widths=[20])
    assert 0 < found["extract", "d = 20"] < found["k-means", "d = 20"]


@pytest.mark.slow
def test_every_public_function_is_timed(capsys):
    interface_benchmark.main(["--rows", "3000", "--repeats", "1"])
    lines = capsys.readouterr().out.strip().splitlines()[1:]
    timed = {line[:25].strip().split(",")[0] for line in lines}
    assert timed >= {name for name in dscen.__all__ if name.islower()}
