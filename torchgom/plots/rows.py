"""The rows of Θ and M: their names, which of them tell the profiles apart, and a row of dots for each."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from torchgom._messages import InputError
from torchgom.encoding.encoder import Encoder
from torchgom.fitted.description import Scale
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.style import as_array, label_rows, shorten


def column_label(encoder: Encoder, column: int, most: int, questions: Mapping[str, str] | None = None) -> str:
    """The column's name, and its question if there is one."""
    name = encoder.columns.name(column)
    question = (questions is not None and questions.get(name)) or encoder.columns.text(column)
    return shorten(f"{name}: {question}" if question and question != name else name, most)


def row_label(encoder: Encoder, row: int, most: int, questions: Mapping[str, str] | None = None) -> str:
    """`column_label`, and the level that this row is for."""
    column = int(encoder.source[row])
    if not (levels := encoder.columns.indicated(column)):
        return column_label(encoder, column, most, questions)
    level = shorten(levels[int((encoder.source[:row] == column).sum())], most // 2)
    return f"{column_label(encoder, column, most - len(level) - 3, questions)} = {level}"


def scale_label(scale: Scale, most: int) -> str:
    return " to ".join(shorten(end, most) for end in scale.ends)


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


def telling_rows(model: GoM, top: int, among: np.ndarray | None = None) -> np.ndarray:
    """The `top` rows of Θ to show, of all or from `among` some."""
    profiles, items = profiles_of(model), model.fitted.items
    among = np.arange(len(profiles)) if among is None else among
    if _checked(top) >= len(among):
        return among
    rows = among[model.fitted.family.display.telling_rows(profiles[among], top)]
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


def dot_rows(
    ax: Axes | None,
    values: np.ndarray,
    labels: Sequence[str],
    titles: Sequence[str],
    ends: Ends | None = None,
    reach: float = np.inf,
) -> Axes:
    """`values` is (rows, K), with the rows' `labels` and the profiles' `titles`.

    With intervals, each profile has a line of its own within a row. A line that goes farther from zero than `reach`
    ends there in an arrow. A dot whose interval is NaN is hollow.
    """
    (n, k), places = values.shape, np.arange(len(values))
    height = 0.24 if ends is None else 0.1 + 0.075 * k
    height = max(height, 0.36) if any("\n" in label for label in labels) else height
    ax = style.canvas(ax, max(style.height_of(n, height), style.height_of(k, 0.2)))
    if ends is None:
        ax.hlines(places, np.fmin.reduce(values, 1), np.fmax.reduce(values, 1), color=style.GREY, linewidth=1)
    else:
        for place in places[::2].tolist():
            ax.axhspan(place - 0.5, place + 0.5, color="#F3F3F3", linewidth=0, zorder=0)
    for profile, (name, colour) in enumerate(zip(style.profile_labels(titles), style.colours(k), strict=True)):
        own = places if ends is None else places + 0.75 * (profile - (k - 1) / 2) / k
        look: dict[str, Any] = {
            "marker": style.marker(profile),
            "color": colour,
            "edgecolors": style.INK,
            "linewidths": 0.4,
        }
        size, hollow = 36 if ends is None else 18, np.zeros(n, bool)
        if ends is not None:
            lower, upper = (end[:, profile] for end in ends)
            _lines(ax, own, lower, upper, colour, reach)
            hollow = np.isnan(lower) | np.isnan(upper)
        if hollow.any():
            outline: dict[str, Any] = look | {"color": "white", "edgecolors": colour, "linewidths": 1}
            ax.scatter(values[hollow, profile], own[hollow], size, zorder=3, **outline)
        ax.scatter(values[~hollow, profile], own[~hollow], size, label=name, zorder=3, **look)
    label_rows(ax, labels)
    ax.spines["left"].set_visible(False)
    style.side_legend(ax, handletextpad=0.2)
    return ax


def _lines(ax: Axes, places: np.ndarray, lower: np.ndarray, upper: np.ndarray, colour: str, reach: float) -> None:
    ax.hlines(places, lower.clip(min=-reach), upper.clip(max=reach), color=colour, linewidth=1.6, zorder=2)
    for end, is_cut, arrow in ((-reach, lower < -reach, "<"), (reach, upper > reach, ">")):
        if is_cut.any():
            ax.plot(np.full(is_cut.sum(), end), places[is_cut], arrow, color=colour, markersize=4, zorder=2)
