"""Figures of Π: where the subjects lie between the profiles, and in space."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colors import Normalize, to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from scipy.spatial import KDTree

from torchgom._messages import InputError, in_a_sentence, short_titles
from torchgom.encoding.table import is_anndata
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.style import label_rows, literal, shorten
from torchgom.plots.variables import Variable, by_id, for_subjects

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
        first, second = map(in_a_sentence, style.profile_labels(model.fitted.titles))
        literal(ax.set_xlabel(f"Membership in {second} (the rest is in {first})"))
        ax.set_xlim(-0.02, 1.02)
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
        _scatter(ax, shares[rows] @ draw(ax, model.fitted.titles), variable, look)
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
    names = style.profile_labels(model.fitted.titles)
    if variable is None:
        ax = style.canvas(ax, max(3.0, style.height_of(model.n_profiles_, 0.2)))
        _subject_bars(ax, shares[rows], weights[rows], names)
    else:
        ax = style.canvas(ax, style.height_of(max(len(variable.levels or []) + 1, model.n_profiles_ - 2), 0.28))
        _group_bars(ax, shares[rows], weights[rows], variable, names)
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


def _subject_bars(ax: Axes, shares: np.ndarray, weights: np.ndarray, names: list[str]) -> None:
    """Subjects side by side, ordered by their leading profile. Neighbours share a bar if there are many."""
    order = np.argsort(shares[:, 1] if shares.shape[1] == 2 else shares.argmax(1) - shares.max(1).astype(float) / 2)
    bars = np.empty(len(order), int)
    bars[order] = np.arange(len(order)) * min(len(order), _MOST_BARS) // len(order)
    _, widths, means = _means(shares, weights, bars)
    edges = np.append(0, widths.cumsum()) / widths.sum()
    ax.stackplot(edges, np.hstack([means, means[:, -1:]]), labels=names, colors=style.colours(len(means)), step="post")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="Subjects, by their leading profile", ylabel="Membership")
    ax.xaxis.set_major_formatter(PercentFormatter(1))


def _group_bars(ax: Axes, shares: np.ndarray, weights: np.ndarray, variable: Variable, names: list[str]) -> None:
    levels = [*(variable.levels or []), "(missing)"]
    groups = np.nan_to_num(variable.values, nan=len(levels) - 1).astype(int)
    (present, _, means), counts = _means(shares, weights, groups), np.bincount(groups)
    for name, colour, own, left in zip(names, style.colours(len(means)), means, means.cumsum(0) - means, strict=True):
        ax.barh(range(len(present)), own, left=left, color=colour, edgecolor="white", lw=0.6, label=name)
    label_rows(ax, [f"{shorten(levels[group], 24)} (n = {counts[group]:,})" for group in present])
    ax.set(xlim=(0, 1), xlabel="Mean membership")
    ax.spines["left"].set_visible(False)
    literal(ax.set_title(shorten(variable.name, 40), loc="left", fontsize="medium"))


def draw(ax: Axes, titles: list[str]) -> np.ndarray:
    """Draw the frame and return its (K, 2) corners. The first is at the top, and the others follow anticlockwise."""
    k = len(titles)
    names = style.profile_labels(titles, 14) if k <= 12 else [shorten(x, 10) for x in short_titles(titles)]
    angles = np.pi / 2 + 2 * np.pi * np.arange(k) / k
    corners = np.column_stack([np.cos(angles), np.sin(angles)])
    ax.fill(*corners.T, fill=False, edgecolor=style.INK, linewidth=0.8, zorder=2)
    for profile, (x, y) in enumerate(corners.round(6).tolist()):
        tag = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": style.colours(k)[profile], "lw": 2}
        side = "center" if abs(x) < 0.3 or k == 3 else "left" if x > 0 else "right"
        height = "center" if abs(y) < 0.3 else "bottom" if y > 0 else "top"
        offset = (0, 8 if y > 0 else -18) if k == 3 else (9 * x, 9 * y)
        literal(ax.annotate(names[profile], (x, y), offset, textcoords="offset points", ha=side, va=height, bbox=tag))
        if k == 3:
            _grid(ax, *np.roll(corners, -profile, axis=0))
        else:
            ax.plot([0, x], [0, y], color="#E3E3E3", linewidth=0.6, zorder=1)
    reach = 1.05 if k == 3 else 1.4
    ax.set(xlim=(-reach, reach), ylim=(corners[:, 1].min() - 0.22, 1.2), aspect="equal")
    ax.set_axis_off()
    return corners


def _grid(ax: Axes, own: np.ndarray, following: np.ndarray, opposite: np.ndarray) -> None:
    """Lines of equal membership in one profile, numbered along an edge that leads to its corner."""
    outward = (opposite - following) / np.linalg.norm(opposite - following)
    for level in (0.2, 0.4, 0.6, 0.8):
        ends = level * own + (1 - level) * np.stack([following, opposite])
        ax.plot(*ends.T, color="#E3E3E3", linewidth=0.6, zorder=1)
        look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "x-small", "color": "#555555"}
        ax.annotate(f"{level:g}", tuple(ends[1]), tuple(10 * outward), textcoords="offset points", **look)


_MOST_MAPPED = 30_000
_EMPTY = np.full(3, 0.93)


def membership_map(model: GoM, coordinates: Any, *, ax: Axes | None = None) -> Axes:
    """A map for each profile, side by side on one Axes, in which a subject's colour deepens with its membership.

    Parameters
    ----------
    coordinates : (N, 2)
        x and y, or an AnnData with `obsm["spatial"]`. A third column is ignored, and a DataFrame is matched to the
        subjects by its index. Batches whose places overlap, as those of slides do, are set side by side.
    """
    shares, k = style.as_array(model.memberships_), model.n_profiles_
    points = _batches_apart(model, _points(model, coordinates))
    rows = np.flatnonzero(np.isfinite(points).all(1) & ~np.isnan(shares[:, 0]))
    if not len(rows):
        raise InputError("coordinates are missing for every subject. Give an x and a y for at least some.")
    total, rows = len(rows), np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_MAPPED])
    points, shares = points[rows] - points[rows].min(0), shares[rows]
    points /= points.max() or 1
    diameter = _spacing(points)
    (width, height), top = np.maximum(points.max(0) + diameter, 0.45), points[:, 1].max() + diameter
    across = min(k, max(1, round(math.sqrt(1.5 * k * height / width))))
    down = -(-k // across)
    across, step = -(-k // down), np.array([1.08 * width, -height - 0.07 * across * width])
    ax = style.canvas(ax, min(0.9 + 0.95 * style.WIDTH * down * -step[1] / (across * step[0]), 12))
    names = style.profile_labels(model.fitted.titles, max(9, 60 // across))
    for profile, colour in enumerate(style.colours(k)):
        corner, order = step * (profile % across, profile // across), shares[:, profile].argsort()
        shades = _EMPTY + shares[order, profile, None].clip(0, 1) * (np.array(to_rgb(colour)) - _EMPTY)
        look: dict[str, Any] = {"facecolors": shades, "linewidths": 0, "rasterized": len(rows) > 1000}
        spots = EllipseCollection(
            diameter, diameter, 0, units="xy", offsets=points[order] + corner, offset_transform=ax.transData, **look
        )
        ax.add_collection(spots)
        literal(ax.text(corner[0] - diameter / 2, corner[1] + top, names[profile], va="bottom"))
    ax.set(
        xlim=(-diameter, across * step[0] - diameter), ylim=((down - 1) * step[1] - diameter, -step[1]), aspect="equal"
    )
    ax.set_axis_off()
    key = ScalarMappable(Normalize(0, 1), style.fading(_EMPTY, style.INK))
    ax.figure.colorbar(key, ax=ax, location="bottom", shrink=0.3, aspect=25, pad=0.02, label="Membership")
    if len(rows) < total:
        style.note(ax, f"A random {len(rows):,} of {total:,} subjects")
    return ax


def _points(model: GoM, given: Any) -> np.ndarray:
    if is_anndata(given):
        if "spatial" not in given.obsm:
            raise InputError('The AnnData has no obsm["spatial"]. Pass the subjects\' x and y as coordinates.')
        given = pd.DataFrame(np.asarray(given.obsm["spatial"]), given.obs_names)
    given, n = by_id(model, given), len(model.memberships_)
    try:
        points = given.to_numpy(float, na_value=np.nan) if hasattr(given, "iloc") else np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"coordinates must be numbers, an x and a y for each subject: {error}.") from error
    if points.shape not in ((n, 2), (n, 3)):
        raise InputError(f"coordinates must be an x and a y for each of the {n:,} subjects; got shape {points.shape}.")
    return points[:, :2]


def _batches_apart(model: GoM, points: np.ndarray) -> np.ndarray:
    """In rows, in the order of their names, if any two would cover each other."""
    training, is_placed = model.fitted.training, np.isfinite(points).all(1)
    if training is None or "batch" not in training.codes or not is_placed.any():
        return points
    batch = training.codes["batch"].cpu().numpy()
    members = [is_placed & (batch == own) for own in np.unique(batch[is_placed])]
    low, high = (np.array([end(points[own], axis=0) for own in members]) for end in (np.min, np.max))
    if not np.triu(((low[:, None] < high) & (high[:, None] > low)).all(2), 1).any():
        return points
    moved, cell = points.copy(), 1.1 * (high - low).max(0)
    across = max(1, round(math.sqrt(1.5 * len(members) * cell[1] / cell[0])))
    for at, own in enumerate(members):
        moved[own] += cell * (at % across, -(at // across)) - low[at]
    return moved


def _spacing(points: np.ndarray) -> float:
    """The diameter at which neighbouring spots about touch."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 4:
        return 0.08
    return float(
        np.clip(np.median(KDTree(distinct).query(distinct[:: len(distinct) // 500 + 1], 4)[0][:, 2:]), 0.004, 0.08)
    )
