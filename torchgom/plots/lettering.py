"""Labels from a user's file, made fit to draw: short, literal, and in a font that has their letters."""

import unicodedata
from collections.abc import Sequence
from functools import cache
from itertools import accumulate

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.text import Text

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
