import pytest


@pytest.mark.slow
def test_refine_has_little_regret_in_skfolio(capsys):
    from workflows import skfolio_benchmark  # skfolio is slow to import.

    skfolio_benchmark.main(["--rows", "1000", "--assets", "3", "--count", "40"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    regrets = {way: float(regret.strip("% |")) for _, way, _, regret in rows}
    assert regrets["all rows"] == 0
    assert -0.01 <= regrets["`refine`"] < 1
