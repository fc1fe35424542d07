"""A sketch by groups keeps each group's share and moments, also through merges."""

import numpy as np
import pandas as pd
import pytest

import dscen
from tests import oracles

RNG = np.random.default_rng(0)
KINDS = RNG.choice(["common", "scarce", "rare", None], 30_000, p=[0.9, 0.08, 0.002, 0.018])
KINDS[20_000] = "alone"
VALUES = RNG.standard_t(5, (30_000, 2)) * np.where(KINDS == "scarce", 50, 1)[:, None]
FRAME = pd.DataFrame(VALUES, columns=["a", "b"]).assign(kind=KINDS, other=np.arange(30_000) % 2)
THIRDS = [FRAME[i : i + 10_000].reset_index(drop=True) for i in (0, 10_000, 20_000)]


def opened(frame):
    return dscen.open_panel(frame, index=["kind", "other"])


def assert_groups_hold(found, degree=2):
    assert found.stats["exact_degree_in_groups"] == degree
    assert np.array_equal(found.points, VALUES[found.rows])
    groups = found.groups()
    assert set(groups) == set(KINDS)
    for kind, group in groups.items():
        rows = VALUES[kind == KINDS]
        assert group.stats["share"] == pytest.approx(len(rows) / len(VALUES), rel=1e-10)
        assert oracles.moment_gaps(rows, group.points, group.weights, degree)[1] < 1e-10


@pytest.fixture(scope="module")
def parts():
    return [dscen.sketch(opened(third), by="kind", size=600) for third in THIRDS]


def test_a_panel_a_stream_and_a_merge_hold_every_group(parts):
    for sketch in (
        dscen.sketch(opened(FRAME), by="kind", size=600),
        dscen.sketch(map(opened, THIRDS), by="kind", size=600),
        dscen.merge(parts, size=600),
    ):
        assert len(sketch) <= 600
        assert sketch.exact
        assert_groups_hold(sketch)


def test_scenarios_by_the_same_groups_are_exact_and_by_others_are_not(parts, recwarn):
    merged = dscen.merge(parts, size=600)
    assert_groups_hold(dscen.extract(merged, by="kind", tails=False))
    assert not recwarn
    with pytest.warns(dscen.DscenWarning, match="does not hold these groups"):
        found = dscen.extract(merged, by="other", tails=False)
    assert (found.exact, found.stats["exact_degree_in_groups"]) == (True, 0)


def test_a_small_size_gives_every_group_its_mean_first(parts):
    assert_groups_hold(dscen.merge(parts, size=14), degree=1)
    with pytest.raises(dscen.DscenError, match="that works is 5"):
        dscen.merge(parts, size=4)


def test_parts_by_other_groups_merge_without_any(parts):
    merged = dscen.merge([*parts[:2], dscen.sketch(opened(THIRDS[2]), size=600)], size=600)
    assert merged.exact
    assert "by" not in merged.stats
    assert "holds none" in merged.stats["notes"][0]


def test_parts_with_rounded_shares_give_no_exact_groups():
    # Each group is constant within a part, so any of its rows has its moments there.
    kinds = np.repeat(["common", "rare"], [97, 3])
    frames = [pd.DataFrame({"kind": kinds, "a": (kinds == "rare") + level}) for level in (0.5, 9.5)]
    frames[1] = frames[1][70:].reset_index(drop=True)
    parts = [dscen.extract(f, n_scenarios=4, by="kind", equal_weights=True) for f in frames]
    assert [part.stats["exact_degree_in_groups"] for part in parts] == [2, 2]
    merged = dscen.merge(parts)
    truth = pd.concat(frames).groupby("kind")["a"].mean()
    assert abs(merged.groups()["rare"].mean()[0] - truth["rare"]) > 1
    for found in (merged, dscen.merge([merged])):
        assert found.stats["exact_degree_in_groups"] == 0
        assert not any(group.exact for group in found.groups().values())
        assert "exact share" not in repr(found)
