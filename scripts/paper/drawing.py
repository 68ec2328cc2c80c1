"""Panels that compare methods. A method keeps its colour and marker in every figure."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

_LOOKS = {
    "CoGoM": ("#0072B2", "o"),
    "CoGoM standardised": ("#56B4E9", "v"),
    "Bayes": ("#009E73", "D"),
    "Responses SVD": ("#777777", "s"),
    "Joint MLE": ("#CC79A7", "^"),
    "Stacked SVD": ("#E69F00", "P"),
    "Tuned SVD": ("#D55E00", "X"),
}


def look(method: str) -> dict[str, Any]:
    colour, marker = _LOOKS.get(method, ("black", "*"))
    return {"color": colour, "marker": marker, "label": method}


def panels(n_rows: int, n_columns: int, size: tuple[float, float] = (3.3, 2.8)) -> tuple[Figure, np.ndarray]:
    figure = Figure((size[0] * n_columns, size[1] * n_rows + 0.3), layout="constrained")
    axes = figure.subplots(n_rows, n_columns, squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(figure: Figure) -> None:
    """One legend for all panels, from the first."""
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)


def lines(ax: Axes, results: pd.DataFrame, x: str, y: str, *, log_y: bool = False) -> None:
    """Means over a log axis, in a band from the lower to the upper quartile of the replicates."""
    for method, rows in results.groupby("method", sort=False):
        values, style = rows.groupby(x)[y], look(str(method))
        ax.plot(values.mean(), markersize=4.5, **style)
        band = values.quantile(0.25), values.quantile(0.75)
        ax.fill_between(values.mean().index, *band, color=style["color"], alpha=0.15, linewidth=0)
    ax.set_xscale("log")
    ax.set_xticks([], minor=True)
    ax.set_xticks(ticks := sorted(set(results[x])), [f"{tick:,}" for tick in ticks])
    if log_y:
        ax.set_yscale("log")
        ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_ylim(bottom=0)


def boxes(ax: Axes, results: pd.DataFrame, x: str, y: str) -> None:
    """A box of the replicates for each method at each value of `x`."""
    places, width = sorted(set(results[x])), 0.8 / results["method"].nunique()
    for offset, (method, rows) in enumerate(results.groupby("method", sort=False)):
        style = look(str(method))
        ax.boxplot(
            [rows.loc[rows[x] == place, y] for place in places],
            positions=np.arange(len(places)) - 0.4 + (offset + 0.5) * width,
            widths=0.8 * width,
            patch_artist=True,
            boxprops={"facecolor": style["color"], "linewidth": 0.6},
            medianprops={"color": "black"},
            flierprops={"marker": style["marker"], "markersize": 3, "markeredgecolor": style["color"]},
        )
        ax.plot([], [], linestyle="", **style)
    ax.set_xticks(range(len(places)), [f"{place:g}" for place in places])
    ax.set_ylim(bottom=0)
