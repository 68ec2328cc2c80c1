"""What marks each profile."""

from dataclasses import dataclass

import numpy as np

from torchgom.encoding.encoder import Encoder
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.rows import Ends, distinctive, has_covariate_means, row_label, standard_means
from torchgom.plots.style import shorten
from torchgom.report.study import Study

_MARKS, _FEATURES, _LEAST_CONTRAST, _LEAST_SDS = 5, 10, 0.05, 0.25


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
    facts, scorer, probs, k = model.fitted.facts, model.scorer, style.as_array(model.item_probs_), model.n_profiles_
    standard = standard_means(model) if has_covariate_means(model) else None
    telling = distinctive(probs) if model.fitted.settings.family == "counts" else None
    item_ends, covariate_ends = study.ends("item_probs", k), study.ends("covariate_means", k)
    found = []
    for at, colour in enumerate(style.colours(k)):
        if telling is None:
            rows, form = _standing_out(scorer.items, probs, at, _LEAST_CONTRAST), ".0%"
        else:
            rows, form = (
                [row for row in np.argsort(-telling[:, at])[:_FEATURES].tolist() if telling[row, at] > 0],
                ".3%",
            )
        answers = [
            _mark(row_label(scorer.items, x, 140, study.item_labels), probs, item_ends, x, at, form) for x in rows
        ]
        covariates = []
        if scorer.covariates and standard is not None:
            means, rows = (
                style.as_array(model.covariate_means_),
                _standing_out(scorer.covariates, standard, at, _LEAST_SDS),
            )
            covariates = [_covariate_mark(scorer.covariates, means, covariate_ends, row, at) for row in rows]
        shares = facts.identification.shares[at], facts.identification.near_pure_share[at]
        found.append(Profile(style.profile_name(at), colour, *shares, answers, covariates))
    return found


def _standing_out(encoder: Encoder, values: np.ndarray, profile: int, least: float) -> list[int]:
    """The rows, one a column at most, where the profile lies furthest from the mean of the others."""
    source = encoder.source.cpu().numpy()
    contrast = values[:, profile] - np.delete(values, profile, axis=1).mean(1)
    # Of a column's several levels, the one that is chosen says more than one that is avoided.
    size = np.where(np.bincount(source)[source] > 1, contrast, np.abs(contrast))
    ranked = np.argsort(-size, kind="stable")
    best_of_each = ranked[np.sort(np.unique(source[ranked], return_index=True)[1])]
    return [row for row in best_of_each[:_MARKS].tolist() if size[row] >= least]


def _covariate_mark(encoder: Encoder, means: np.ndarray, ends: Ends | None, row: int, profile: int) -> Mark:
    label, column = row_label(encoder, row, 140), int(encoder.source[row])
    if column in encoder.columns.levels:
        return _mark(label, means, ends, row, profile, ".0%")
    if ranks := encoder.columns.ranks.get(column):
        label += f" (0 = {shorten(ranks[0], 30)}, {len(ranks) - 1} = {shorten(ranks[-1], 30)})"
    decimals = 2 - int(np.floor(np.log10(np.ptp(means[row].astype(float)))))
    return _mark(label, means, ends, row, profile, f",.{max(decimals, 0)}f" if -7 < decimals < 7 else ".3g")


def _mark(label: str, values: np.ndarray, ends: Ends | None, row: int, profile: int, form: str) -> Mark:
    own, others = float(values[row, profile]), float(np.delete(values[row], profile).mean())
    interval = " to ".join(format(end[row, profile], f"z{form}") for end in ends or ())
    impossible = form.endswith("%") and not (min(own, others) > -0.005 and max(own, others) < 1.005)
    return Mark(label, format(own, f"z{form}"), format(others, f"z{form}"), own > others, interval, impossible)
