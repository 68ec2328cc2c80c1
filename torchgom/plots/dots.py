"""Rows of dots, one for each profile, with or without intervals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from torchgom.plots import style
from torchgom.plots.lettering import label_rows

Ends = tuple[np.ndarray, np.ndarray]
"""The lower and upper ends of intervals, shaped as their estimates."""


def dot_rows(ax: Axes | None, values: np.ndarray, labels: Sequence[str], ends: Ends | None = None) -> Axes:
    """`values` is (rows, K). With intervals, each profile has a line of its own within a row."""
    (n, k), places = values.shape, np.arange(len(values))
    height = 0.24 if ends is None else 0.1 + 0.075 * k
    ax = style.canvas(ax, max(style.height_of(n, height), style.height_of(k, 0.2)))
    if ends is None:
        ax.hlines(places, values.min(1), values.max(1), color=style.GREY, linewidth=1)
    else:
        for place in places[::2].tolist():
            ax.axhspan(place - 0.5, place + 0.5, color="#F3F3F3", linewidth=0, zorder=0)
    for profile, colour in enumerate(style.colours(k)):
        own = places if ends is None else places + 0.75 * (profile - (k - 1) / 2) / k
        if ends is not None:
            ax.hlines(own, ends[0][:, profile], ends[1][:, profile], color=colour, linewidth=1.6, zorder=2)
        look = {"marker": style.marker(profile), "color": colour, "edgecolors": style.INK, "linewidths": 0.4}
        size = 36 if ends is None else 18
        ax.scatter(values[:, profile], own, size, label=style.profile_name(profile), zorder=3, **look)
    label_rows(ax, labels)
    ax.spines["left"].set_visible(False)
    style.side_legend(ax, handletextpad=0.2)
    return ax
