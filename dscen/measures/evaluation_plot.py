"""The figure of an evaluation. It needs Matplotlib, so it is imported only for drawing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dscen.measures.loss_figures import TailCurve
from dscen.numerics.arrays import Floats
from dscen.results.figures import PANEL, SCENARIOS, grid_of, name_axis

_CURVE = "#2f4b6e"


def plot_evaluation(
    curves: Sequence[TailCurve], names: Sequence[Any], levels: Floats, quantiles: Floats
) -> Figure:
    """Draw a row for each loss: its exceedance curve and, if there was one, its proxy."""
    figure = pyplot.figure(layout="constrained")
    has_proxy = curves[0].predicted is not None
    count = len(curves) * (2 if has_proxy else 1)
    grid = iter(grid_of(figure, count, columns=2, height=4.0 if count <= 2 else 2.8))
    for curve, name, own in zip(curves, names, quantiles.T, strict=False):
        label = name if isinstance(name, str) else "loss" if len(names) == 1 else f"loss {name}"
        _draw_exceedance(next(grid), curve, label, levels, own)
        if has_proxy:
            _draw_proxy(next(grid), curve, label)
    return figure


def _draw_exceedance(
    axes: Axes, curve: TailCurve, label: str, levels: Floats, quantiles: Floats
) -> None:
    rarest = TailCurve.tails_around(levels)[-1]
    low, high = np.clip([curve.chances - curve.margins, curve.chances + curve.margins], 1e-300, 1)
    axes.fill_between(curve.losses, low, high, color=PANEL, lw=0, label="95 % band")
    axes.plot(curve.losses, curve.chances.clip(min=1e-300), color=_CURVE, lw=1.2)
    inner = levels < 1
    axes.plot(quantiles[inner], 1 - levels[inner], "o", color=SCENARIOS, ms=5, label="VaR")
    axes.set_ylim(rarest, 1)
    axes.set_yscale("log")
    axes.set_ylabel("probability of a greater loss")
    name_axis(axes.xaxis, label, 40)
    axes.legend(frameon=False, loc="upper right")


def _draw_proxy(axes: Axes, curve: TailCurve, label: str) -> None:
    assert curve.predicted is not None and curve.valued is not None
    middle = float(np.median(curve.valued))
    axes.axline((middle, middle), slope=1, color=PANEL, lw=1, zorder=0)
    axes.plot(curve.predicted, curve.valued, ".", color=_CURVE, ms=3, alpha=0.6)
    axes.set_xlabel("the proxy's prediction, before the row was valued")
    name_axis(axes.yaxis, f"{label}, as valued", 40)
