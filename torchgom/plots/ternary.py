"""The frame of a ternary plot, or of its polygon for more profiles, on ordinary Axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchgom.plots import style


def draw(ax: Axes, k: int) -> np.ndarray:
    """Draw the frame and return its (K, 2) corners. Profile 1 is at the top, and the others follow anticlockwise."""
    angles = np.pi / 2 + 2 * np.pi * np.arange(k) / k
    corners = np.column_stack([np.cos(angles), np.sin(angles)])
    ax.fill(*corners.T, fill=False, edgecolor=style.INK, linewidth=0.8, zorder=2)
    for profile, (x, y) in enumerate(corners.round(6).tolist()):
        tag = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": style.colours(k)[profile], "lw": 2}
        name = style.profile_name(profile) if k <= 12 else str(profile + 1)
        side = "center" if abs(x) < 0.3 or k == 3 else "left" if x > 0 else "right"
        height = "center" if abs(y) < 0.3 else "bottom" if y > 0 else "top"
        offset = (0, 8 if y > 0 else -18) if k == 3 else (9 * x, 9 * y)
        ax.annotate(name, (x, y), offset, textcoords="offset points", ha=side, va=height, bbox=tag)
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
