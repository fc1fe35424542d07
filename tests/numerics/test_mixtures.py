import numpy as np
import pytest

import dscen
from dscen.numerics.mixtures import KINDS


@pytest.mark.parametrize("kind", KINDS)
def test_each_cluster_has_its_share_mean_and_covariance(kind):
    mixture = dscen.gaussian_mixture(6, clusters=3, kind=kind, seed=2)
    rows = mixture.sample(60_000)
    nearest = np.linalg.norm(rows[:, None] - mixture.means, axis=2).argmin(axis=1)
    for cluster, covariance in enumerate(mixture.covariances):
        members = rows[nearest == cluster]
        noise = 12 / np.sqrt(len(members))
        assert len(members) / len(rows) == pytest.approx(mixture.proportions[cluster], abs=0.01)
        np.testing.assert_allclose(members.mean(axis=0), mixture.means[cluster], atol=noise)
        np.testing.assert_allclose(np.cov(members.T), covariance, atol=noise)
    assert np.mean(nearest[1:] == nearest[:-1]) == pytest.approx(
        np.sum(mixture.proportions**2), abs=0.01
    )
    assert np.allclose(mixture.covariances, np.eye(6)) == kind.startswith("unit")
    assert np.allclose(mixture.proportions, 1 / 3) == kind.endswith("equal")


def test_parameters_have_the_distributions_of_the_paper():
    mixture = dscen.gaussian_mixture(20, clusters=200)
    assert 49 < np.abs(mixture.means).max() < 50
    eigenvalues = np.linalg.eigvalsh(mixture.covariances)
    assert np.mean(eigenvalues**2) == pytest.approx(2, abs=0.15)


def test_any_range_of_rows_can_be_drawn_by_itself():
    mixture = dscen.gaussian_mixture(3)
    rows = mixture.sample(100_000)
    assert len(np.unique(rows[:, 0])) == len(rows)
    np.testing.assert_array_equal(mixture.sample(50_001, start=30_000), rows[30_000:80_001])
    np.testing.assert_array_equal(mixture.sample(9, dtype="float32"), rows[:9].astype("float32"))
    assert not np.any(dscen.gaussian_mixture(3, seed=1).sample(9) == rows[:9])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 0}, "`dim` must be"),
        ({"dim": 2.5}, "`dim` must be"),
        ({"dim": 2, "clusters": 0}, "`clusters` must be"),
        ({"dim": 2, "seed": -1}, "`seed` must be"),
        ({"dim": 2, "kind": "odd"}, "unit-equal"),
        ({"dim": 10**6}, "fewer clusters or dimensions"),
    ],
)
def test_senseless_mixtures_are_refused(options, message):
    with pytest.raises(dscen.DscenError, match=message):
        dscen.gaussian_mixture(**options)
