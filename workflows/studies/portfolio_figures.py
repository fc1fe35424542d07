"""The plot of the portfolio study."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

_COLOURS = ("#0072b2", "#e69f00", "#009e73")


def plot_return_and_risk(table: pd.DataFrame, methods: Sequence[str], path: Path) -> None:
    """Each split's portfolio by its true CVaR and mean return, on training and on test days."""
    methods = [method for method in methods if method in set(table["method"])]
    figure = Figure((1.5 + 2.5 * len(methods), 5.6), layout="constrained")
    tiles = figure.subplots(2, len(methods), sharex=True, sharey=True, squeeze=False)
    for days, row in zip(("train", "test"), tiles, strict=True):
        for method, tile in zip(methods, row, strict=True):
            by_level = table[table["method"] == method].groupby("level")
            for (level, own), colour in zip(by_level, _COLOURS, strict=True):
                risk, gain = own[f"{days}_cvar"], own[f"{days}_mean"]
                tile.scatter(risk, gain, s=7, color=colour, label=f"{100 * level:g} %", zorder=2)
            tile.set_title(f"{method}: {days}", fontsize=10)
            tile.grid(color="0.9")
    figure.supxlabel("CVaR of the daily loss, %", fontsize=10)
    figure.supylabel("mean daily excess return, %", fontsize=10)
    handles, labels = tiles[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, title="level", loc="outside right center", markerscale=2)
    figure.savefig(path, dpi=80)
