"""What marks each profile."""

from dataclasses import dataclass

import numpy as np

from torchgom.encoding.encoder import Encoder
from torchgom.families.display import contrast_with_others
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.rows import Ends, has_covariate_means, profiles_of, row_label, standard_means
from torchgom.plots.style import shorten
from torchgom.report.study import Study

_MARKS, _LEAST_SDS = 5, 0.25
"""A card shows up to this many covariates, which set its profile this many standard deviations apart."""


@dataclass(frozen=True)
class Mark:
    """An answer, a feature or a covariate in which a profile stands out."""

    label: str
    value: str
    others: str
    higher: bool
    interval: str
    impossible: bool
    """Whether it is a share that was estimated outside [0, 1]."""


@dataclass(frozen=True)
class Profile:
    name: str
    colour: str
    share: float
    near_pure: float
    answers: list[Mark]
    covariates: list[Mark]


def profiles(model: GoM, study: Study) -> list[Profile]:
    fit, scorer, k, display = model.fitted, model.scorer, model.n_profiles_, model.fitted.family.display
    values, contrast = style.as_array(model.item_probs_), display.contrast(profiles_of(model))
    standard = standard_means(model) if has_covariate_means(model) else None
    item_ends, covariate_ends = study.ends("item_probs", k), study.ends("covariate_means", k)
    cards = []
    for at, colour in enumerate(style.colours(k)):
        answers = [
            _mark(
                row_label(scorer.items, row, 140, study.item_labels), values, item_ends, row, at, display.number_format
            )
            for row in _standing_out(scorer.items, contrast[:, at], display.least_contrast, display.n_marks)
        ]
        covariates = []
        if scorer.covariates and standard is not None:
            means = style.as_array(model.covariate_means_)
            rows = _standing_out(scorer.covariates, contrast_with_others(standard)[:, at], _LEAST_SDS, _MARKS)
            covariates = [_covariate_mark(scorer.covariates, means, covariate_ends, row, at) for row in rows]
        shares = fit.diagnostics.identification.shares[at], fit.diagnostics.identification.near_pure_share[at]
        cards.append(Profile(style.profile_name(at), colour, *shares, answers, covariates))
    return cards


def _standing_out(encoder: Encoder, contrast: np.ndarray, least: float, most: int) -> list[int]:
    """The rows, one a column at most, with the largest `contrast` between a profile and the others."""
    source = encoder.source.cpu().numpy()
    # Of a column's several levels, the one that is chosen says more than one that is avoided.
    size = np.where(np.bincount(source)[source] > 1, contrast, np.abs(contrast))
    ranked = np.argsort(-size, kind="stable")
    best_of_each = ranked[np.sort(np.unique(source[ranked], return_index=True)[1])]
    return [row for row in best_of_each[:most].tolist() if size[row] > least]


def _covariate_mark(encoder: Encoder, means: np.ndarray, ends: Ends | None, row: int, profile: int) -> Mark:
    label, column = row_label(encoder, row, 140), int(encoder.source[row])
    if column in encoder.columns.levels:
        return _mark(label, means, ends, row, profile, ".0%")
    if ranks := encoder.columns.ranks.get(column):
        label += f" (0 = {shorten(ranks[0], 30)}, {len(ranks) - 1} = {shorten(ranks[-1], 30)})"
    return _mark(label, means, ends, row, profile, None)


def _mark(label: str, values: np.ndarray, ends: Ends | None, row: int, profile: int, form: str | None) -> Mark:
    """Without a `form`, the digits follow the size of the differences between the profiles."""
    if form is None:
        decimals = 2 - int(np.floor(np.log10(np.ptp(values[row].astype(float)))))
        form = f",.{max(decimals, 0)}f" if -7 < decimals < 7 else ".3g"
    own, others = float(values[row, profile]), float(np.delete(values[row], profile).mean())
    interval = " to ".join(format(end[row, profile], f"z{form}") for end in ends or ())
    impossible = form.endswith("%") and not (min(own, others) > -0.005 and max(own, others) < 1.005)
    return Mark(label, format(own, f"z{form}"), format(others, f"z{form}"), own > others, interval, impossible)
