"""A card for each profile, with what marks it."""

from dataclasses import dataclass

import numpy as np

from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Origins
from torchgom.families.display import mean_of_others
from torchgom.fitted.description import Distinction, distinctions, first_of_each, number_format
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.rows import Ends, column_label, has_covariate_means, row_label, scale_label, standard_means
from torchgom.plots.style import shorten
from torchgom.report.embeddings import interpretable_rows
from torchgom.report.study import Study

_MARKS, _LEAST_SDS = 5, 0.25
"""A card shows up to this many covariates, which set its profile this many standard deviations apart."""
_LARGEST_FOLD = 100
"""A larger fold change says only that the feature is all but absent from the other profiles."""


@dataclass(frozen=True)
class Mark:
    """An answer, a mean score, a feature or a covariate in which a profile stands out."""

    label: str
    value: str
    others: str
    higher: bool
    interval: str
    impossible: bool = False
    """Whether it is a share that was estimated outside [0, 1]."""
    note: str = ""
    """The scale of a mean score, or a fold change."""
    observed: tuple[str, str] | None = None
    """Of the subjects who lead in the profile, and of the others."""


@dataclass(frozen=True)
class Profile:
    name: str
    origin: str
    """Whether it was given or labelled, as a sentence."""
    colour: str
    share: float
    near_pure: float
    n_leading: int | None
    """How many subjects have their largest membership in it."""
    heading: str
    """What the values of `answers` are."""
    answers: list[Mark]
    covariates: list[Mark]


def profiles(model: GoM, study: Study) -> list[Profile]:
    fit, k, display = model.fitted, model.n_profiles_, model.fitted.family.display
    identification, ends, n_leading = fit.diagnostics.identification, study.ends("item_probs", k), _n_leading(model)
    cards = []
    for at, (colour, ranked) in enumerate(zip(style.colours(k), distinctions(fit, display.n_marks), strict=True)):
        marked = [one for one in ranked if one.is_marked]
        card = Profile(
            name=shorten(fit.titles[at], 80),
            origin=_origin(fit.origins, at),
            colour=colour,
            share=identification.shares[at],
            near_pure=identification.near_pure_share[at],
            n_leading=n_leading[at] if n_leading else None,
            heading=_heading(marked, display.entry),
            answers=[_item_mark(model, study, one, ends, at) for one in marked],
            covariates=_covariate_marks(model, study, at),
        )
        cards.append(card)
    return cards


def _origin(origins: Origins, profile: int) -> str:
    sentences = ["Given, and held fixed."] if profile < origins.n_given else ["Learned."] * bool(origins.n_given)
    if profile in origins.labelled:
        count = origins.n_labelled[profile]
        sentences.append(f"{count:,} labelled subject{' is' if count == 1 else 's are'} held pure in it.")
    return " ".join(sentences)


def _n_leading(model: GoM) -> list[int] | None:
    if model.fitted.training is None:
        return None
    shares = style.as_array(model.memberships_)
    return (shares == shares.max(1, keepdims=True)).sum(0).tolist()


def _heading(marked: list[Distinction], entry: str) -> str:
    n_scores = sum(one.scale is not None for one in marked)
    if not n_scores:
        return entry
    return "Mean score" if n_scores == len(marked) else f"Mean score, or {entry.lower()}"


def _item_mark(model: GoM, study: Study, one: Distinction, ends: Ends | None, profile: int) -> Mark:
    items, (value, others, here, elsewhere) = model.fitted.items, one.written()
    observed, higher = None if np.isnan(one.observed) else (here, elsewhere), one.value > one.others
    if one.scale:  # the levels' separate intervals give none for their mean
        label = column_label(items, one.column, 140, study.item_labels)
        return Mark(label, value, others, higher, "", note=scale_label(one.scale, 30), observed=observed)
    label, note = row_label(items, one.row, 140, study.item_labels), ""
    if model.fitted.family.display.has_fold_change:
        note = f"over {_LARGEST_FOLD}-fold" if one.fold_change > _LARGEST_FOLD else f"{one.fold_change:.1f}-fold"
    interval = _interval(ends, one.row, profile, one.number_format)
    return Mark(label, value, others, higher, interval, note=note, observed=observed)


def _covariate_marks(model: GoM, study: Study, profile: int) -> list[Mark]:
    encoder = model.fitted.covariates
    if encoder is None or not has_covariate_means(model):
        return []
    standard, source, rows = standard_means(model), encoder.source.cpu().numpy(), interpretable_rows(encoder)
    contrast = (standard - mean_of_others(standard))[:, profile]
    size = np.where(np.bincount(source)[source] > 1, contrast, np.abs(contrast))
    rows = first_of_each(source, rows[np.argsort(-size[rows], kind="stable")])[:_MARKS]
    means, ends = style.as_array(model.covariate_means_), study.ends("covariate_means", model.n_profiles_)
    return [_covariate_mark(encoder, means, ends, row, profile) for row in rows.tolist() if size[row] > _LEAST_SDS]


def _covariate_mark(encoder: Encoder, means: np.ndarray, ends: Ends | None, row: int, profile: int) -> Mark:
    label, column = row_label(encoder, row, 140), int(encoder.source[row])
    if ranks := encoder.columns.ranks.get(column):
        label += f" (0 = {shorten(ranks[0], 30)}, {len(ranks) - 1} = {shorten(ranks[-1], 30)})"
    is_share = column in encoder.columns.levels
    form = ".0%" if is_share else number_format(means[row])
    own, others = float(means[row, profile]), float(mean_of_others(means[[row]])[0, profile])
    impossible = is_share and not (min(own, others) > -0.005 and max(own, others) < 1.005)
    interval = _interval(ends, row, profile, form)
    return Mark(label, format(own, f"z{form}"), format(others, f"z{form}"), own > others, interval, impossible)


def _interval(ends: Ends | None, row: int, profile: int, form: str) -> str:
    return " to ".join(format(end[row, profile], f"z{form}") for end in ends or ())
