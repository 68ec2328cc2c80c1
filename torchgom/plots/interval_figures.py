"""Figures of uncertainty: about effects, profiles and memberships."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchgom._messages import InputError, title_of
from torchgom.encoding.known import Origins
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.rows import Ends, dot_rows, profiles_of, row_label, telling_rows
from torchgom.plots.style import shorten

LEVEL = 0.9
"""Of the intervals that are drawn and written."""
Intervals = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Memberships, and the lower and upper ends of their intervals."""
_MOST_LINES = 120
"""Rows times profiles that one figure has room for."""
_WIDEST = 6
"""An interval is cut where it reaches this many times as far from zero as the median end does."""


def effects(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A forest plot of the table that `GoM.effects` returns.

    So that all share one axis, a measurement's effect is drawn for a step of one standard deviation. That of a level or
    of a 0/1 predictor is drawn whole. An estimate with no interval is hollow, and a very wide interval ends in arrows.
    """
    if not isinstance(table, pd.DataFrame) or not {"predictor", "profile", "estimate", "lower", "upper"} <= {*table}:
        raise InputError(f"table must be the DataFrame that model.effects returns; got {type(table).__name__}.")
    names, profiles = list(dict.fromkeys(table["predictor"])), list(dict.fromkeys(table["profile"]))
    own_names = Origins([None if title_of(str(name)) != name else name for name in profiles])
    wanted = table.attrs.get("profiles", own_names.profile_names(len(profiles)))
    if profiles != wanted or len(table) != len(names) * len(profiles):
        raise InputError("table must keep a row for every profile of each predictor, in order. Select by predictor.")
    steps, wide = table.attrs.get("steps", {}), table.pivot(index="predictor", columns="profile").loc[names]
    scale = np.array([[steps.get(name, 1.0)] for name in names])
    estimate, lower, upper = (
        wide[column][profiles].to_numpy(float) * scale for column in ("estimate", "lower", "upper")
    )
    has_interval = ~np.isnan(lower + upper)
    largest_first = np.lexsort((-np.abs(estimate).max(1), ~has_interval.any(1)))
    rows = np.sort(largest_first[: max(_MOST_LINES // len(profiles), 1)])
    labels = [
        shorten(name, 32) + (f" (+{steps[name]:.3g})" if name in steps else "") + ("" if known else "\nno interval")
        for name, known in zip(names, has_interval.any(1), strict=True)
    ]
    reach = _reach(estimate[rows], np.stack([lower[rows], upper[rows]]))
    ax = dot_rows(
        ax,
        estimate[rows],
        [labels[row] for row in rows],
        list(map(title_of, profiles)),
        (lower[rows], upper[rows]),
        reach,
    )
    ax.axvline(0, color=style.INK, linewidth=0.8, zorder=1)
    ax.set_xlabel("Change in membership")
    if len(rows) < len(names):
        first = "" if has_interval.any(1).all() else ", those with an interval first"
        style.note(ax, f"The largest {len(rows)} of {len(names)} effects{first}")
    return ax


def _reach(estimates: np.ndarray, ends: np.ndarray) -> float:
    """How far from zero the intervals are drawn, so that a few wide ones do not squeeze the rest."""
    finite = np.abs(ends[np.isfinite(ends)])
    usual = _WIDEST * float(np.median(finite)) if len(finite) else 0.0
    return max(min(usual, 1.0), 1.5 * float(np.abs(estimates).max()))


def item_intervals(model: GoM, ends: Ends, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None) -> Axes:
    """The entries of Θ that tell the profiles apart, with the bootstrap's intervals."""
    probs, items, display = profiles_of(model), model.scorer.items, model.fitted.family.display
    rows = telling_rows(model, max(_MOST_LINES // 2 // model.n_profiles_, 5))
    names = [row_label(items, row, 40, labels) for row in rows.tolist()]
    lower, upper = (profiles_of(model, end)[rows] for end in ends)
    ax = dot_rows(ax, probs[rows], names, model.fitted.titles, (lower, upper))
    ax.set(xlabel=display.axis, **display.axis_limits(probs[rows], upper))
    style.note_selection(ax, len(rows), len(probs))
    return ax


def sampled_intervals(model: GoM) -> Intervals:
    """Those of up to a few thousand evenly spaced subjects."""
    fit = model.fitted
    is_placed, labels = fit.subjects.memberships[:, 0].isfinite(), fit.subjects.codes.get("labels")
    if labels is not None and bool((is_placed & (labels < 0)).any()):
        is_placed &= labels < 0  # the labelled are held, not placed
    rows = is_placed.nonzero()[:, 0]
    rows = rows[:: max(1, len(rows) // 2000)]
    shares, further = fit.subjects.memberships[rows], {name: x[rows] for name, x in fit.subjects.per_subject.items()}
    lower, upper = map(style.as_array, fit.estimator.intervals(shares, further, LEVEL))
    return style.as_array(shares), lower, upper


def subject_intervals(sampled: Intervals, titles: list[str], *, ax: Axes | None = None) -> Axes:
    """Credible intervals of a few subjects, who stand at even steps from the best placed to the worst."""
    shares, lower, upper = sampled
    ranks = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    chosen = (upper - lower).mean(1).argsort()[(ranks * len(shares)).astype(int)]
    labels = ["Well placed (5%)", "25%", "Typical (50%)", "75%", "Badly placed (95%)"]
    ax = dot_rows(ax, shares[chosen], labels, titles, (lower[chosen], upper[chosen]))
    ax.set(xlim=(-0.02, 1.02), xlabel="Membership")
    return ax
