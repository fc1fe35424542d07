import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import dscen
from dscen import Scenarios


@pytest.fixture(autouse=True)
def no_window():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def test_the_shading_is_the_weighted_density_and_the_dots_are_the_scenarios():
    rng = np.random.default_rng(0)
    x, weights = rng.standard_normal((5000, 2)) * [1, 30] + [5, -100], rng.uniform(1, 9, 5000)
    panel = dscen.open_panel(pd.DataFrame(x, columns=["a", r"$\b$"]), row_weights=weights)
    scenarios = Scenarios(points=x[:3, ::-1], weights=[0.5, 0.3, 0.2], variables=(r"$\b$", "a"))
    figure = scenarios.plot(panel)
    figure.canvas.draw()
    (axes,) = figure.axes
    shades, limits = axes.images[0].get_array(), np.reshape(axes.images[0].get_extent(), (2, 2))
    expected = np.histogram2d(*x.T, len(shades), limits, weights=weights)[0].T
    assert (10**shades).filled(0) == pytest.approx(expected / expected.max())
    assert np.asarray(axes.collections[0].get_offsets()) == pytest.approx(x[:3])
    assert np.all(np.diff(axes.collections[0].get_sizes()) < 0)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", r"$\b$")


def test_a_wild_scenario_is_marked_on_the_edge_and_does_not_stretch_the_view():
    x = np.random.default_rng(0).standard_normal((5000, 2))
    x[0, 0] = 2e37
    (axes,) = Scenarios(points=x[:4], weights=np.full(4, 0.25)).plot(x).axes
    assert 3 < axes.get_xlim()[1] < 10
    assert axes.collections[1].get_offsets()[0, 0] == pytest.approx(axes.get_xlim()[1])


@pytest.mark.parametrize(("n_variables", "n_axes"), [(1, 1), (3, 3), (4, 6), (5, 6), (50, 6)])
def test_scenarios_can_be_plotted_alone(n_variables, n_axes):
    points = np.random.default_rng(0).standard_normal((8, n_variables))
    figure = Scenarios(points=points, weights=np.full(8, 0.125)).plot()
    assert len(figure.axes) == n_axes
    assert all(axes.collections and not axes.images for axes in figure.axes)
