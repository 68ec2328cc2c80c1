"""The rows of Θ and M: their names, which of them tell the profiles apart, and a row of dots for each."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
import torch
from matplotlib.axes import Axes

from torchgom._messages import InputError
from torchgom.encoding.encoder import Encoder
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.style import as_array, label_rows, shorten


def row_label(encoder: Encoder, row: int, most: int, questions: Mapping[str, str] | None = None) -> str:
    """The column's name, its question if there is one, and the level that this row is for."""
    columns, column = encoder.columns, int(encoder.source[row])
    name = columns.name(column)
    if (question := (questions is not None and questions.get(name)) or columns.text(column)) and question != name:
        name = f"{name}: {question}"
    if not (levels := columns.indicated(column)):
        return shorten(name, most)
    level = shorten(levels[int((encoder.source[:row] == column).sum())], most // 2)
    return f"{shorten(name, most - len(level) - 3)} = {level}"


def widest(values: np.ndarray, top: int) -> np.ndarray:
    """The `top` rows that differ most between profiles, the widest first."""
    return np.argsort(-np.ptp(values, axis=1), kind="stable")[: _checked(top)]


def _checked(top: int) -> int:
    if not isinstance(top, Integral) or top < 1:
        raise InputError(f"top must be a whole number of rows, at least 1; got {top!r}.")
    return top


def profiles_of(model: GoM, values: np.ndarray | None = None) -> np.ndarray:
    """Θ, or other `values` of its shape, in the units of the fit, in which the rows can be compared."""
    items, own = model.fitted.items, as_array(model.item_probs_) if values is None else values
    return (
        as_array(items.in_fit_units(torch.tensor(own, dtype=torch.float64, device=items.source.device)))
        if items.scaled
        else own
    )


def telling_rows(model: GoM, top: int) -> np.ndarray:
    """The `top` rows of Θ to show."""
    profiles, items = profiles_of(model), model.fitted.items
    if _checked(top) >= len(profiles):
        return np.arange(len(profiles))
    rows = model.fitted.family.display.telling_rows(profiles, top)
    return rows[profiles[rows].argmax(1).argsort(kind="stable")] if items.n_cols == items.n_variables else rows


def has_covariate_means(model: GoM) -> bool:
    return model.covariate_means_.numel() > 0


def standard_means(model: GoM, means: np.ndarray | None = None) -> np.ndarray:
    """M, or other `means` of its shape, in standard deviations from each covariate's mean."""
    encoder, diagnostics = model.scorer.covariates, model.fitted.diagnostics
    if encoder is None or not has_covariate_means(model):
        raise InputError("This model has no covariate means to show. Fit it with covariates.")
    fitted, columns = as_array(model.covariate_means_).astype(float), encoder.columns
    centres = fitted @ diagnostics.identification.shares if columns.centres is None else np.array(columns.centres)
    sds = np.array(diagnostics.covariate_sds)
    return ((fitted if means is None else means) - centres[:, None]) / np.where(sds > 0, sds, np.inf)[:, None]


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
