"""The scan is a statistic like any other, so it also runs without a `Runner`."""

import pickle

import numpy as np
import pytest

from dscen.engine import Block
from dscen.engine.passes.scan import ScanRequest, ScanStatistic
from dscen.numerics.rows import Rows


def scan_in_tasks(values, weights, request):
    variables = tuple(f"x{j}" for j in range(values.shape[1]))
    some = Rows(np.arange(300), values[:300], weights[:300])
    statistic = pickle.loads(pickle.dumps(ScanStatistic.fit(request, variables, some)))

    def task(first, last):
        return statistic.fold(
            Block(values[start : start + 100], weights[start : start + 100], start)
            for start in range(first, last, 100)
        )

    total = statistic.merge(statistic.merge(task(0, 400), task(0, 0)), task(400, len(values)))
    return statistic.finish(total).to_scan()


@pytest.mark.parametrize("width", [3, 160])
def test_a_scan_of_blocks_from_iterators_has_their_moments_and_rows(width):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(5, 2, (1000, width)), rng.uniform(0.5, 2, 1000)
    request = ScanRequest(1, n_random=50, features=np.abs, keep=(777, 7), keep_extremes=(1,))
    scan = pickle.loads(pickle.dumps(scan_in_tasks(values, weights, request)))

    shares = weights / weights.sum()
    assert (scan.n_rows, scan.whole, len(scan.sample)) == (1000, False, 50)
    assert scan.scaling.mean == pytest.approx(shares @ values)
    assert scan.gap(2, Rows(np.arange(1000), values, shares)) < 1e-12
    kept = sorted({7, 777, values[:, 1].argmin(), values[:, 1].argmax()})
    assert scan.kept.positions.tolist() == kept
    assert scan.kept.weights == pytest.approx(shares[kept])
    assert scan.first.positions.tolist() == [0]
    assert scan.importance(values).min() >= 1
