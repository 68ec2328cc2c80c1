"""Memberships in space."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colors import Normalize, to_rgb
from scipy.spatial import KDTree

from torchgom._messages import InputError
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.variables import by_id

_MOST_POINTS = 30_000
_EMPTY = np.full(3, 0.93)


def membership_map(model: GoM, coordinates: Any, *, ax: Axes | None = None) -> Axes:
    """A map for each profile, side by side on one Axes, in which a subject's colour deepens with its membership.

    Parameters
    ----------
    coordinates : (N, 2)
        x and y. A third column is ignored, and a DataFrame is matched to the subjects by its index.
    """
    shares, k = style.as_array(model.memberships_), model.n_profiles_
    points = _points(model, coordinates)
    rows = np.flatnonzero(np.isfinite(points).all(1) & ~np.isnan(shares[:, 0]))
    if not len(rows):
        raise InputError("coordinates are missing for every subject. Give an x and a y for at least some.")
    total, rows = len(rows), np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_POINTS])
    points, shares = points[rows] - points[rows].min(0), shares[rows]
    points /= points.max() or 1
    diameter = _spacing(points)
    width, height = np.maximum(points.max(0) + diameter, 0.45)
    across = min(k, max(1, round(math.sqrt(1.5 * k * height / width))))
    down = -(-k // across)
    across, step = -(-k // down), np.array([1.08 * width, -height - 0.07 * across * width])
    ax = style.canvas(ax, min(0.9 + 0.95 * style.WIDTH * down * -step[1] / (across * step[0]), 12))
    for profile, colour in enumerate(style.colours(k)):
        corner, order = step * (profile % across, profile // across), shares[:, profile].argsort()
        shades = _EMPTY + shares[order, profile, None].clip(0, 1) * (np.array(to_rgb(colour)) - _EMPTY)
        look: dict[str, Any] = {"facecolors": shades, "linewidths": 0, "rasterized": len(rows) > 1000}
        spots = EllipseCollection(
            diameter, diameter, 0, units="xy", offsets=points[order] + corner, offset_transform=ax.transData, **look
        )
        ax.add_collection(spots)
        ax.text(corner[0] - diameter / 2, corner[1] + height, style.profile_name(profile), va="bottom")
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
    given, n = by_id(model, given), len(model.memberships_)
    try:
        points = given.to_numpy(float, na_value=np.nan) if hasattr(given, "iloc") else np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"coordinates must be numbers, an x and a y for each subject: {error}.") from error
    if points.shape not in ((n, 2), (n, 3)):
        raise InputError(f"coordinates must be an x and a y for each of the {n:,} subjects; got shape {points.shape}.")
    return points[:, :2]


def _spacing(points: np.ndarray) -> float:
    """The diameter at which neighbouring spots about touch."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 4:
        return 0.08
    return float(
        np.clip(np.median(KDTree(distinct).query(distinct[:: len(distinct) // 500 + 1], 4)[0][:, 2:]), 0.004, 0.08)
    )
