"""Figures of where the subjects lie between the profiles: Π."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from torchgom._messages import InputError
from torchgom.model import GoM
from torchgom.plots import style, ternary
from torchgom.plots.lettering import label_rows, literal, shorten
from torchgom.plots.variables import Variable, for_subjects

_MOST_POINTS, _MOST_BARS, _MOST_GROUPS = 5000, 400, 30


def memberships(model: GoM, color: Any = None, *, ax: Axes | None = None) -> Axes:
    """A point for each subject, between corners that stand for the profiles.

    K = 3 gives the ternary plot, and a larger K its projection onto a polygon. K = 2 gives a histogram, or the
    membership against `color`. Of more than 5,000 subjects, a fixed random sample is drawn.

    Parameters
    ----------
    color : (N,)
        Numbers or categories. A Series is matched to the subjects by its index, where that holds their ids.
    """
    shares, rows = _scored(model)
    variable, k = None if color is None else for_subjects(model, color, "color"), model.n_profiles_
    ax = style.canvas(ax, 4.8 if k > 2 else 3.6)
    if k == 2:
        ax.set(xlabel="Membership in profile 2 (the rest is in profile 1)", xlim=(-0.02, 1.02))
        if variable is None:
            ax.hist(shares[rows, -1].clip(0, 1), np.linspace(0, 1, 31).tolist(), color=style.SLATE, edgecolor="white")
            ax.set_ylabel("Subjects")
            return ax
    rng, total = np.random.default_rng(0), len(rows)
    rows = rng.choice(rows, min(total, _MOST_POINTS), replace=False)
    look: dict[str, Any] = {"s": np.clip(700 / len(rows) ** 0.6, 5, 36), "linewidths": 0, "alpha": 0.8, "zorder": 3}
    look |= {"rasterized": len(rows) > 1000}
    if variable is not None:
        variable = (variable if variable.levels is None else variable.grouped(len(style.GROUPS))).at(rows)
    if k > 2:
        _scatter(ax, shares[rows] @ ternary.draw(ax, k), variable, look)
    elif variable is not None:
        _strip(ax, shares[rows, -1], variable, rng.uniform(-0.3, 0.3, len(rows)), look)
    if len(rows) < total:
        style.note(ax, f"A random {len(rows):,} of {total:,} subjects")
    return ax


def membership_bars(model: GoM, by: Any = None, *, sample_weight: Any = None, ax: Axes | None = None) -> Axes:
    """Stacked bars of the mean membership in each group, or without `by` of the subjects themselves.

    Parameters
    ----------
    by : (N,)
        Categories, or numbers, which are cut into fifths. A Series is matched as in `memberships`.
    sample_weight : (N,)
        Sampling weights, which the model does not keep.
    """
    shares, rows = _scored(model)
    weights = np.ones(len(shares)) if sample_weight is None else _weights(sample_weight, len(shares))
    rows = rows[weights[rows] > 0]
    variable = None if by is None else for_subjects(model, by, "by").at(rows).grouped(_MOST_GROUPS)
    if variable is None:
        ax = style.canvas(ax, max(3.0, style.height_of(model.n_profiles_, 0.2)))
        _subject_bars(ax, shares[rows], weights[rows])
    else:
        ax = style.canvas(ax, style.height_of(max(len(variable.levels or []) + 1, model.n_profiles_ - 2), 0.28))
        _group_bars(ax, shares[rows], weights[rows], variable)
    style.side_legend(ax, handlelength=1)
    return ax


def _scored(model: GoM) -> tuple[np.ndarray, np.ndarray]:
    """The memberships, and the rows that have any."""
    shares = style.as_array(model.memberships_)
    return shares, np.flatnonzero(~np.isnan(shares[:, 0]))


def _weights(given: Any, n: int) -> np.ndarray:
    weights = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given, dtype=float)
    if weights.shape != (n,) or not (np.isfinite(weights).all() and weights.min() >= 0 < weights.max()):
        raise InputError(f"sample_weight must be {n:,} finite numbers, none negative and not all zero.")
    return weights


def _scatter(ax: Axes, points: np.ndarray, variable: Variable | None, look: dict[str, Any]) -> None:
    if variable is None:
        ax.scatter(*points.T, color=style.SLATE, **look)
        return
    known, name = ~np.isnan(variable.values), shorten(variable.name, 24 if variable.levels else 36)
    keys = {}
    if not known.all():
        ax.scatter(*points[~known].T, color=style.GREY, **look)
    if variable.levels is not None:
        for place, colour in enumerate(style.group_colours(len(variable.levels), variable.ordered)):
            keys[place] = Line2D([], [], linestyle="", marker=style.marker(place), color=colour)
        # In interleaved layers, so that no group covers another.
        for layer in np.array_split(np.arange(len(points)), 8):
            for place, key in keys.items():
                chosen = layer[variable.values[layer] == place]
                ax.scatter(*points[chosen].T, color=key.get_color(), marker=style.marker(place), **look)
    elif known.any():
        values = variable.values[known]
        low, high = np.quantile(values, [0.01, 0.99])
        low, high = (low, high) if low < high else (values.min(), values.max())
        drawn = ax.scatter(points[known, 0], points[known, 1], c=values, cmap=style.SCALE, vmin=low, vmax=high, **look)
        bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.6, label=name, extend="both")
        literal(bar.ax.yaxis.label)
    handles, labels = list(keys.values()), [shorten(level, 24) for level in variable.levels or []]
    if not known.all():
        handles.append(Line2D([], [], linestyle="", marker="o", color=style.GREY))
        labels.append("(missing)")
    if handles:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0.98 if keys else 0.7, 1)}
        # Labels are set afterwards, since a legend drops those that start with an underscore.
        legend = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize="small", handletextpad=0.2, **beside)
        legend.set_title(name if keys else "", FontProperties(size="small", weight="bold"))
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
        literal(legend.get_title(), *legend.get_texts())


def _strip(ax: Axes, shares: np.ndarray, variable: Variable, jitter: np.ndarray, look: dict[str, Any]) -> None:
    ax.scatter(shares, variable.values + (jitter if variable.levels else 0), color=style.SLATE, **look)
    if variable.levels:
        label_rows(ax, [shorten(level, 28) for level in variable.levels])
    literal(ax.set_ylabel(shorten(variable.name, 36)))


def _means(shares: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The groups that have subjects, their total weights, and their (K, groups) mean memberships."""
    totals = np.bincount(groups, weights)
    present = np.flatnonzero(totals)
    sums = np.stack([np.bincount(groups, weights * column)[present] for column in shares.T])
    return present, totals[present], sums / totals[present]


def _subject_bars(ax: Axes, shares: np.ndarray, weights: np.ndarray) -> None:
    """Subjects side by side, ordered by their leading profile. Neighbours share a bar if there are many."""
    order = np.argsort(shares[:, 1] if shares.shape[1] == 2 else shares.argmax(1) - shares.max(1).astype(float) / 2)
    bars = np.empty(len(order), int)
    bars[order] = np.arange(len(order)) * min(len(order), _MOST_BARS) // len(order)
    _, widths, means = _means(shares, weights, bars)
    edges, names = np.append(0, widths.cumsum()) / widths.sum(), [style.profile_name(at) for at in range(len(means))]
    ax.stackplot(edges, np.hstack([means, means[:, -1:]]), labels=names, colors=style.colours(len(means)), step="post")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="Subjects, by their leading profile", ylabel="Membership")
    ax.xaxis.set_major_formatter(PercentFormatter(1))


def _group_bars(ax: Axes, shares: np.ndarray, weights: np.ndarray, variable: Variable) -> None:
    levels = [*(variable.levels or []), "(missing)"]
    groups = np.nan_to_num(variable.values, nan=len(levels) - 1).astype(int)
    (present, _, means), counts = _means(shares, weights, groups), np.bincount(groups)
    for profile, (colour, left) in enumerate(zip(style.colours(len(means)), means.cumsum(0) - means, strict=True)):
        name = style.profile_name(profile)
        ax.barh(range(len(present)), means[profile], left=left, color=colour, edgecolor="white", lw=0.6, label=name)
    label_rows(ax, [f"{shorten(levels[group], 24)} (n = {counts[group]:,})" for group in present])
    ax.set(xlim=(0, 1), xlabel="Mean membership")
    ax.spines["left"].set_visible(False)
    literal(ax.set_title(shorten(variable.name, 40), loc="left", fontsize="medium"))
