"""The picture of a fit."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from invgft._core.arrays import Floats
from invgft._core.vecl import pairs, vecl
from invgft._models.model import Model
from invgft._models.returns import labels_of

MOST_LINES = 10  # of groups, which is as many colours as there are
MOST_WIGGLES = 80  # in the line of a group. With more, the lines would hide each other
MOST_NAMES = 30  # of assets beside the matrix


def overview(model: Model, returns: Any, C: Floats, converged: bool) -> Figure:
    """`C` has the matrix of each day of `returns`."""
    (rows, columns), seen = pairs(len(model.assets), "column"), returns.notna().to_numpy()
    traded = np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
    paths = pd.DataFrame(np.where(traded[:, rows] & traded[:, columns], vecl(C), np.nan))
    groups = pd.Series(model.groups or [""] * len(model.assets))
    names = [name for name, size in groups.value_counts().items() if size > 1 and model.groups]
    dated, days = isinstance(returns.index, pd.DatetimeIndex), labels_of(returns.index)
    span = -(-len(returns) // MOST_WIGGLES)
    time = returns.index if dated else np.arange(len(returns))

    with plt.rc_context({"text.parse_math": False, "axes.titlelocation": "left", "font.size": 9}):
        layout: Any = [["mean", "matrix"]] + [["groups", "matrix"]] * bool(names)
        figure, axes = plt.subplot_mosaic(
            layout, figsize=(12, 5.2), width_ratios=(4, 3), layout="constrained"
        )
        middle = paths.quantile([0.1, 0.9], axis=1).to_numpy()
        axes["mean"].fill_between(time, *middle, color="0.87", lw=0, label="80% of the pairs")
        axes["mean"].plot(time, paths.mean(axis=1), color="black", lw=0.6, label="mean")
        axes["mean"].set_title("Correlation of all pairs")
        for name in names[:MOST_LINES]:
            member = (groups == name).to_numpy()
            within = paths.loc[:, member[rows] & member[columns]].mean(axis=1)
            axes["groups"].plot(time, within.rolling(span).mean(), lw=1.1, label=name)
            axes["groups"].set_title("Mean within each group" + f", over {span} days" * (span > 1))
        for panel in (axes[key] for key, _ in layout):
            _finish_path(panel, None if dated else days)
        _draw_matrix(axes["matrix"], C[-1], labels_of(model.assets), groups.to_numpy(str))
        axes["matrix"].set_title(f"Correlation on the last day, {days[-1]}")
        if not converged:
            figure.suptitle("This fit did not converge", color="red")
    return figure


def _finish_path(axes: Any, days: tuple[str, ...] | None) -> None:
    """`days` are the labels of the positions, if those are no dates."""
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=4, frameon=False)
    if days:
        places = np.linspace(0, len(days) - 1, 6).astype(int)
        axes.set_xticks(places, [days[place] for place in places])


def _draw_matrix(axes: Any, C: Floats, assets: tuple[str, ...], groups: Any) -> None:
    """With the assets of a group side by side."""
    order = np.argsort(groups, kind="stable")
    colours, lowest = ("RdBu_r", -1) if C.min() < 0 else ("YlGnBu", 0)
    image = axes.imshow(C[np.ix_(order, order)], cmap=colours, vmin=lowest, vmax=1)
    axes.figure.colorbar(image, ax=axes, shrink=0.7)
    names, firsts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    for edge in firsts[1:] - 0.5:
        axes.axhline(edge, color="white", lw=1.5)
        axes.axvline(edge, color="white", lw=1.5)
    places: Any = firsts + (sizes - 1) / 2
    if len(assets) <= MOST_NAMES:
        places, names = np.arange(len(assets)), np.array(assets)[order]
    axes.set_xticks(places, names, rotation=90)
    axes.set_yticks(places, names)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
