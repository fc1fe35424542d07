import numpy as np

from tests.oracles import moment_gaps


def assert_exact_in_groups(scenarios, x, labels, degree=2, row_weights=None):
    """Each group has its share and its moments, and so has the whole."""
    x, labels = np.asarray(x, float), np.asarray(labels)
    weights = np.ones(len(x)) if row_weights is None else np.asarray(row_weights)
    usable = np.isfinite(x).all(axis=1) & (weights > 0)
    assert np.array_equal(scenarios.points, x[scenarios.rows])
    for label in np.unique(labels[usable]):
        inside, chosen = usable & (labels == label), labels[scenarios.rows] == label
        share = weights[inside].sum() / weights[usable].sum()
        own = scenarios.weights[chosen]
        assert abs(own.sum() / share - 1) < 1e-11
        gaps = moment_gaps(
            x[inside], scenarios.points[chosen], own / share, degree, weights[inside]
        )
        assert gaps[1] <= 1e-10, label
    overall = moment_gaps(x[usable], scenarios.points, scenarios.weights, degree, weights[usable])
    assert overall[1] <= 1e-10
    assert scenarios.stats["exact_degree_in_groups"] >= degree
    assert scenarios.stats["exact_degree"] >= degree
