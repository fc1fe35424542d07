import sys

import numpy as np
import pytest

import dscen
from tests import oracles
from workflows import search_benchmark, speed_benchmark, tail_benchmark
from workflows.benchmarks import contenders, reducers


def test_the_benchmarks_own_moment_error_is_the_defined_one(tmp_path):
    dscen.generate(tmp_path / "x.zarr", rows=3000, dim=3)
    x = dscen.gaussian_mixture(3).sample(3000)
    run = contenders.Run(0.0, x[:50], np.full(50, 0.02))
    (found,) = contenders.moment_errors(tmp_path / "x.zarr", 2, [run])
    assert found == pytest.approx(oracles.moment_gaps(x, run.points, run.weights, 4)[0])


def test_the_search_benchmark_finds_no_error_in_a_panel_that_is_not_reduced():
    for make, name in [
        (search_benchmark.student, "% long-short"),
        (search_benchmark.yearly_losses, "% at 50 years"),
    ]:
        whole, few = (
            search_benchmark.time_extract(search_benchmark.Case(make, 501, 8, count))[0][name]
            for count in (501, 12)
        )
        assert whole < 1e-9 < 1 < few


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
@pytest.mark.slow
def test_the_speed_benchmark_runs_and_finds_its_results_exact(capsys):
    flags = ["--parts", "peers", "--case", "3,1,20000", "--repeats", "1", "--no-peer"]
    assert speed_benchmark.main(flags) == 0
    printed = capsys.readouterr().out
    for words in ("full basis", "sample basis", "read floor", "of the arithmetic limit"):
        assert words in printed


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
@pytest.mark.slow
def test_the_speed_benchmark_finds_its_result_from_parquet_exact(capsys):
    assert speed_benchmark.main(["--parts", "parquet", "--scale", "0.002", "--repeats", "1"]) == 0
    assert "x PyArrow's first read" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
@pytest.mark.slow
def test_the_speed_benchmark_times_streams_writes_and_latency(capsys):
    flags = ["--parts", "stream,write,web", "--scale", "0.002", "--repeats", "1"]
    assert speed_benchmark.main(flags) == 0
    printed = capsys.readouterr().out
    for words in ("sketch", "generate", "convert", "x the time without latency"):
        assert words in printed


@pytest.mark.slow
def test_dscen_leads_the_tail_comparison():
    case = tail_benchmark.Case("made up", tail_benchmark.heavy_tailed_returns(4000, 4), 80)
    table = dict(tail_benchmark.compare(case, 1, peer=False))
    assert table["dscen"][1] < 1e-10
    for other in ("k-means medoids", "random sample"):
        assert table[other][1] > 1e-3
        assert table["dscen"][3] < table[other][3]


def test_forward_selection_takes_the_rows_of_its_definition():
    x = np.random.default_rng(0).standard_normal((60, 2))
    z = x / x.std(axis=0)
    distances, chosen = np.linalg.norm(z - z[:, None], axis=2), []
    for _ in range(6):
        chosen.append(min(range(60), key=lambda row: distances[[*chosen, row]].min(axis=0).sum()))
    points, weights = reducers.by_forward_selection(x, 6, seed=0)
    assert np.array_equal(points, x[chosen])
    assert weights == pytest.approx(np.bincount(distances[chosen].argmin(axis=0)) / 60)
