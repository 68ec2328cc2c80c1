"""What sets each profile apart, for `GoM.summary`, a notebook and the report's cards.

A profile is an extreme, which may lie far from any subject. So each item is compared twice: as fitted, between the
profile and the other profiles, and as observed, between the subjects who lead in the profile and all the others. The
smaller of the two contrasts ranks it.
"""

from dataclasses import dataclass
from html import escape
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.labels import Label
from torchgom.families.display import Display, mean_of_others
from torchgom.families.likelihood import LEAST_PROBABILITY
from torchgom.fitted.fit import Fit
from torchgom.fitted.summaries import advice

_MOST_PROFILES, _MOST_ITEMS, _MOST_WARNINGS, _MOST_LETTERS = 12, 5, 5, 80
"""In a notebook."""


@dataclass(frozen=True)
class Scale:
    """The levels of an ordered item, without those that are off its scale, such as Refused."""

    rows: list[int]
    """Of Θ, in ascending order of their scores."""
    scores: list[float]
    ends: tuple[str, str]
    """The lowest and the highest score, each with its label if it has one."""

    @property
    def span(self) -> float:
        return self.scores[-1] - self.scores[0]

    def mean(self, probs: np.ndarray) -> np.ndarray:
        """(K,) mean scores, from probabilities (D, K)."""
        return _ratio(self.scores @ probs[self.rows], probs[self.rows].sum(0))

    def __str__(self) -> str:
        return " to ".join(self.ends)


@dataclass(frozen=True)
class Distinction:
    """An item or a feature in one profile. The four values are in the data's own units."""

    column: int
    row: int
    """Of Θ. For a mean score, that of the lowest level."""
    level: Label | None
    """If this is the probability of an answer."""
    scale: Scale | None
    """If this is a mean score."""
    value: float
    others: float
    """The mean of the other profiles."""
    observed: float
    observed_others: float
    """Of the subjects who lead in the profile, and of all the other subjects. NaN if unknown."""
    is_marked: bool
    """Whether its contrast is large enough to describe the profile by."""
    number_format: str

    @property
    def fold_change(self) -> float:
        return max(self.value, LEAST_PROBABILITY) / max(self.others, LEAST_PROBABILITY)

    def written(self) -> list[str]:
        """The four values as text."""
        values = self.value, self.others, self.observed, self.observed_others
        return ["–" if np.isnan(value) else format(value, f"z{self.number_format}") for value in values]


def scales_of(items: Encoder) -> dict[int, Scale]:
    """By column, for the ordered items with more than two levels on their scales."""
    columns, source = items.columns, items.source.cpu().numpy()
    return {
        column: _scale(columns, column, int(source.searchsorted(column)))
        for column, levels in sorted(columns.levels.items())
        if column not in columns.set_aside and len(levels) > 2
        if columns.is_ordered(column) and max(columns.steps(column)) > 1
    }


def _scale(columns: Columns, column: int, first_row: int) -> Scale:
    steps, codes = columns.steps(column), columns.codes.get(column, {})
    places = [steps.index(step) for step in range(max(steps) + 1)]
    levels = [columns.levels[column][place] for place in places]
    own = [codes.get(level, level) if isinstance(level, str) else level for level in levels]
    scores = [float(code) for code in own if not isinstance(code, str)]
    is_monotone = len({np.sign(after - before) for before, after in pairwise(scores)}) == 1
    if len(scores) < len(levels) or not is_monotone:
        scores = [step + 1.0 for step in range(len(levels))]
    order = np.argsort(scores).tolist()

    def end(step: int) -> str:
        label, number = str(columns.label(column, levels[step])), f"{scores[step]:g}"
        return label if label.partition(" ")[0] == number else f"{number} = {label}"

    return Scale([first_row + places[step] for step in order], sorted(scores), (end(order[0]), end(order[-1])))


def distinctions(fit: Fit, n: int) -> list[list[Distinction]]:
    """For each profile, its `n` most distinctive items in order."""
    items, display = fit.items.on(torch.device("cpu")), fit.family.display
    source, scales = items.source.numpy(), scales_of(items)

    # A mean score takes the place of its item's lowest level. It is compared as a share of its scale's span.
    own = _array(fit.item_probs)
    values = items.in_fit_units(torch.from_numpy(own.copy())).numpy()
    observed, observed_others = observed_means(fit)
    spans, is_candidate = np.ones((len(source), 1)), ~np.isin(source, list(scales))
    is_level = (np.bincount(source)[source] > 1) & is_candidate
    for scale in scales.values():
        row = scale.rows[0]
        for table in (own, values, observed, observed_others):
            table[row] = scale.mean(table)
        spans[row], is_candidate[row] = scale.span, True

    # Of an item's several levels, the one that is chosen says more than one that is avoided.
    fitted = display.contrast(values / spans)
    direction = np.where(is_level[:, None] | (fitted >= 0), 1, -1)
    fitted = direction * fitted
    seen = direction * display.contrast_between(observed / spans, observed_others / spans)
    has_leaders = ~np.isnan(seen).all(0)
    size = np.where(has_leaders, np.minimum(fitted, np.nan_to_num(seen).clip(min=0)), fitted)

    others = mean_of_others(own)
    in_own_units = [items.in_own_units(torch.from_numpy(table)).numpy() for table in (observed, observed_others)]

    unnamed: list[Label] = [1] if items.columns.kind == "item" else []

    def distinction(row: int, profile: int) -> Distinction:
        column = int(source[row])
        scale, levels = scales.get(column), items.columns.indicated(column) or unnamed
        level = levels[row - int(source.searchsorted(column))] if levels and not scale else None
        value, other, seen_here, seen_elsewhere = (float(table[row, profile]) for table in (own, others, *in_own_units))
        is_marked = bool(size[row, profile] > display.least_contrast)
        form = ".2f" if scale else display.number_format or number_format(own[row])
        return Distinction(column, row, level, scale, value, other, seen_here, seen_elsewhere, is_marked, form)

    ranked = []
    for profile in range(fit.n_profiles):
        difference = own[:, profile] - others[:, profile]
        order = np.lexsort((-difference, -fitted[:, profile], -size[:, profile]))  # the last key comes first
        rows = first_of_each(source, order[is_candidate[order]])[:n]
        ranked.append([distinction(row, profile) for row in rows.tolist()])
    return ranked


def first_of_each(source: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of these `rows` in order, the first of each column. `source` has every row's column."""
    return rows[np.sort(np.unique(source[rows], return_index=True)[1])]


def number_format(values: np.ndarray) -> str:
    """With digits that follow the size of the differences between these `values`."""
    decimals = 2 - int(np.floor(np.log10(np.ptp(values.astype(float)) or 1)))
    return f",.{max(decimals, 0)}f" if -7 < decimals < 7 else ".3g"


def observed_means(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """(D, K) twice, in the units of the fit: the means of the subjects who lead in each profile, and of the others."""
    if fit.training is None or fit.training.leaders is None:
        return np.full(fit.item_probs.shape, np.nan), np.full(fit.item_probs.shape, np.nan)
    means, shares = _array(fit.training.leaders)
    is_other = 1 - np.eye(fit.n_profiles)
    return np.where(shares > 0, means, np.nan), _ratio((means * shares) @ is_other, shares @ is_other)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy().copy()


def profile_summary(fit: Fit, n: int) -> pd.DataFrame:
    """The table of `GoM.summary`."""
    columns, display = fit.items.columns, fit.family.display
    return pd.DataFrame(
        {
            "profile": profile,
            "item": columns.name(one.column),
            "statistic": _statistic(one, display),
            "value": one.value,
            "others": one.others,
            "difference": one.value - one.others,
            **({"fold_change": one.fold_change} if display.has_fold_change else {}),
            "observed": one.observed,
            "observed_others": one.observed_others,
            **({"text": columns.text(one.column)} if columns.texts else {}),
        }
        for profile, ranked in zip(fit.names, distinctions(fit, n), strict=True)
        for one in ranked
    )


def _statistic(one: Distinction, display: Display) -> str:
    if one.scale:
        return f"mean score, {one.scale}"
    return display.entry.lower() if one.level is None else f"probability of {one.level}"


def summary_html(fit: Fit, title: str) -> str:
    """What a notebook shows: the first warnings, and the first profiles' most distinctive items."""
    noun, warnings = fit.family.display.noun, fit.notes + advice(fit)
    parts = [f"<p><code>{escape(title)}</code></p>"]
    parts += [f"<p><b>Warning:</b> {escape(text)}</p>" for text in warnings[:_MOST_WARNINGS]]
    if len(warnings) > _MOST_WARNINGS:
        parts.append(f"<p><code>diagnostics()</code> has all {len(warnings):,} warnings.</p>")

    ranked = distinctions(fit, _MOST_ITEMS)[:_MOST_PROFILES]
    is_observed = not all(np.isnan(one.observed) for profile in ranked for one in profile)
    headings = ["Fitted", "Other profiles", "Observed", "Other subjects"][: 4 if is_observed else 2]
    parts += ["<table>", _html_row("th", [noun.capitalize(), "Statistic"], headings)]
    for profile, own in enumerate(ranked):
        parts += _html_profile(fit, profile, [one for one in own if one.is_marked], len(headings))
    parts.append("</table>")

    note = "Observed values are of the subjects whose largest membership is in the profile. " if is_observed else ""
    if fit.n_profiles > _MOST_PROFILES:
        note += f"These are the first {_MOST_PROFILES} of {fit.n_profiles} profiles. "
    parts.append(f"<p>{note}<code>summary()</code> has more.</p>")
    return "\n".join(["<div>", *parts, "</div>"])


def _html_profile(fit: Fit, profile: int, marked: list[Distinction], n_values: int) -> list[str]:
    columns, display, diagnostics = fit.items.columns, fit.family.display, fit.diagnostics
    heading = f"{fit.titles[profile]}: mean membership {diagnostics.identification.shares[profile]:.0%}"
    if diagnostics.stability:
        heading += f", stability {diagnostics.stability.correlation[profile]:.2f}"
    if not marked:
        heading += f". No {display.noun} sets it apart."
    rows = [f'<tr><th colspan="{2 + n_values}" style="text-align: left">{escape(heading)}</th></tr>']
    for one in marked:
        name = ": ".join(filter(None, dict.fromkeys([columns.name(one.column), columns.text(one.column)])))
        rows.append(_html_row("td", [name, _statistic(one, display)], one.written()[:n_values]))
    return rows


def _html_row(tag: str, words: list[str], numbers: list[str]) -> str:
    cells = [(text if len(text) <= _MOST_LETTERS else f"{text[:_MOST_LETTERS]}…", "left") for text in words]
    cells += [(text, "right") for text in numbers]
    inner = "".join(f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>' for text, side in cells)
    return f"<tr>{inner}</tr>"
