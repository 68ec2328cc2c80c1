"""What all figures share: their canvas, colours and markers, and labels that are short, literal and legible."""

import unicodedata
from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import numpy as np
from matplotlib import colormaps, font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text
from torch import Tensor

WIDTH = 6.4
INK, SLATE, GREY = "#222222", "#5F6673", "#BBBBBB"
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#7A5230")
"""For the profiles, and nothing else: Okabe and Ito's colours, which colour-blind readers can tell apart, and brown."""
GROUPS = ("#3B1466", "#B79CE8", "#8C8C1E", "#111111", "#9B1B3C", "#7F4FE0", "#C9C98A")
SCALE = LinearSegmentedColormap.from_list("purples", ["#D9C8F5", "#8E5FD6", "#4B1A8C", "#12052B"])
"""These two are for other variables. Groups also differ in their markers."""
_MARKERS = "os^DvPX*"


class SelfSized(Figure):
    """A figure outside pyplot, which takes the size that the plot drawn on it asks for."""


def canvas(ax: Axes | None, height: float) -> Axes:
    """The Axes to draw on. A figure that the user made keeps its size."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(WIDTH, height), layout="constrained")[1]
    elif isinstance(ax.figure, SelfSized):
        ax.figure.set_size_inches(WIDTH, height)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def height_of(n_rows: int, row: float) -> float:
    return min(1.4 + row * max(n_rows, 3), 14.0)


def colours(count: int) -> list[str]:
    """The profiles'."""
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return [to_hex(colour) for colour in colormaps["turbo"](np.linspace(0.12, 0.9, count))]


def group_colours(count: int, ordered: bool) -> list[str]:
    return [to_hex(colour) for colour in SCALE(np.linspace(0, 1, count))] if ordered else list(GROUPS[:count])


def fading(start: Any, end: Any) -> LinearSegmentedColormap:
    return LinearSegmentedColormap.from_list("fading", [start, end])


def marker(place: int) -> Any:
    return _MARKERS[place % len(_MARKERS)]


def profile_labels(titles: Sequence[str], most: int = 20) -> list[str]:
    """A legend would drop one that starts with an underscore."""
    return [" " * title.startswith("_") + shorten(title, most) for title in titles]


def side_legend(ax: Axes, **options: Any) -> Any:
    """A legend to the right of the Axes, where it hides nothing."""
    legend = ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small", **options)
    literal(*legend.get_texts())
    return legend


def note(ax: Axes, text: str) -> None:
    """Say above the Axes what was left out. The title stays free for the user."""
    ax.set_title(text, loc="right", fontsize="small", color="#555555")


def note_selection(ax: Axes, shown: int, total: int) -> None:
    if shown < total:
        note(ax, f"The {shown:,} of {total:,} rows that differ most")


def as_array(values: Tensor) -> np.ndarray:
    values = values.detach().cpu()
    return (values if values.itemsize >= 4 else values.float()).numpy()


_MOST_TICKS = 80
_FALLBACKS = (
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "Noto Sans Devanagari", "Noto Sans Thai", "Arial Unicode MS"),
    *("PingFang SC", "Hiragino Sans", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI"),
    "Last Resort High-Efficiency",
)


def shorten(label: object, most: int) -> str:
    """One line, about `most` Latin letters wide. The cut is in the middle, as related labels often start alike."""
    words = " ".join(str(label).split())
    text = "".join(letter for letter in words if unicodedata.category(letter) not in ("Cc", "Cs", "Cn"))
    widths = [_width(letter) for letter in text]
    if sum(widths) <= most:
        return text
    head = sum(total <= 0.7 * most for total in accumulate(widths))
    tail = sum(total <= 0.3 * most - 1 for total in accumulate(reversed(widths)))
    return f"{text[:head].rstrip()}…{text[len(text) - tail :].lstrip()}"


def _width(letter: str) -> float:
    if unicodedata.east_asian_width(letter) in "WF":
        return 2
    return 1.6 if letter in "MWmw@%" else 1.2 if letter.isupper() else 1


def literal(*texts: Text) -> None:
    """Have these drawn as they are written, never as mathematics or TeX."""
    for text in texts:
        text.set(parse_math=False, usetex=False)
        if not text.get_text().isascii():
            text.set_fontfamily([*rcParams["font.family"], *_installed_fallbacks()])


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Label rows 0, 1, ... from the top down, or every few of them if all would not be legible."""
    rows = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    ax.set_yticks(rows, [labels[row] for row in rows], fontsize="small")
    literal(*ax.get_yticklabels())
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


@cache
def _installed_fallbacks() -> list[str]:
    installed = set(font_manager.get_font_names())
    return [name for name in _FALLBACKS if name in installed]
