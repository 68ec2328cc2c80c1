"""A fit in plain words, for a reader who has not read the paper."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgom._messages import listing
from torchgom.encoding.encoder import Encoder
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.lettering import shorten
from torchgom.plots.row_labels import has_covariate_means, row_label, standard_means
from torchgom.report.data_summary import missing_share

_MARKS, _LEAST_CONTRAST, _LEAST_SDS = 5, 0.05, 0.25


@dataclass(frozen=True)
class Mark:
    """An answer or a covariate in which a profile stands out."""

    label: str
    value: str
    others: str
    higher: bool


@dataclass(frozen=True)
class Profile:
    name: str
    colour: str
    share: float
    near_pure: float
    answers: list[Mark]
    covariates: list[Mark]


def data_read(model: GoM, responses: Any, covariates: Any) -> list[tuple[str, str]]:
    """Rows for a table of what was fitted and what was left out."""
    facts, scorer = model.fitted.facts, model.scorer
    subjects = f"{facts.n_subjects:,}" + (", with sampling weights" if facts.weighted else "")
    if hasattr(model, "memberships_") and (blank := int(model.memberships_[:, 0].isnan().sum())):
        subjects += f"; {blank:,} with no values at all, and so no memberships"
    rows = [("Subjects", subjects), ("Items", _columns(scorer.items, responses))]
    rows.append(("Covariates", _columns(scorer.covariates, covariates) if scorer.covariates else "None"))
    for book in (encoder.columns for encoder in (scorer.items, scorer.covariates) if encoder):
        for reason in sorted(set(book.set_aside.values())):
            names = [shorten(book.name(at), 60) for at, why in sorted(book.set_aside.items()) if why == reason]
            rows.append((f"{book.kind.capitalize()}s set aside as {reason}", _joined(names)))
        codes = [f"{listing(book.missing_everywhere)} in every column"] if book.missing_everywhere else []
        codes += [f"{listing(own)} in {shorten(book.name(at), 60)}" for at, own in book.missing.items() if own]
        if codes:
            rows.append((f"Read as missing in the {book.kind}s", _joined(codes)))
    return rows


def _joined(texts: list[str], most: int = 20) -> str:
    return "; ".join(texts[:most]) + (f"; and {len(texts) - most:,} more" if len(texts) > most else "")


def _columns(encoder: Encoder, values: Any) -> str:
    text = f"{encoder.n_variables:,}"
    if several := sum(len(levels) > 2 for levels in encoder.columns.levels.values()):
        text += f", of which {several:,} with more than two categories"
    if values is not None and encoder.n_cols:
        share, exact = missing_share(encoder, values)
        if share:
            amount = "under 0.1%" if share < 0.001 else f"{'' if exact else 'about '}{share:.1%}"
            text += f"; {amount} of their values are missing"
        elif exact:
            text += "; no value is missing"
    return text


def why_k(model: GoM, found: dict[str, Any]) -> str:
    k, analysis = model.n_profiles_, found["parallel_analysis"]
    if not analysis:
        return f'K = {k} was set by you. With n_profiles="auto" the data choose it.'
    text = f"K = {k} was chosen by parallel analysis, which counts the patterns in the answers that are stronger than "
    text += f"chance would make them. Each further profile adds one pattern, so {k} profiles account for {k - 1}."
    if analysis["from_covariates"]:
        text += " The count includes patterns that show only when the answers and covariates are taken together."
    elif analysis["eigenvalues"][0] <= analysis["thresholds"][0]:
        text += " Here no pattern stood above chance, so the profiles may describe only noise."
    if found["error_by_k"] and (best := min(found["error_by_k"], key=lambda row: row["brier"])["n_profiles"]) != k:
        text += f" Hidden answers were predicted best with K = {best}, which is worth a look too."
    return text


def covariates_helped(model: GoM) -> tuple[str, str]:
    """A verdict of a few words, and how α was chosen and what it gained."""
    scorer, alpha = model.scorer, model.alpha_
    if not scorer.has_covariates:
        return "None used", "No covariates were used, so the profiles rest on the answers alone."
    if not scorer.method.uses_covariates:
        return "Not used", "Joint maximum likelihood uses the answers alone, so the covariates shaped no profile."
    text = "The weight α says how much the covariates count beside the answers; at 0 they are ignored. "
    start = " This concerns the spectral start: the refinement then weighs each covariate by its own noise."
    start = start if scorer.method.refines else ""
    if model.cv_ is None:
        return "Not tested", f'{text}You set α = {alpha:.3g}. With alpha="auto" their help is measured.{start}'
    alphas, folds = style.as_array(model.cv_.alphas), style.as_array(model.cv_.mae)
    if model.fitted.facts.alpha_capped:
        text += f"No α predicted hidden answers better than the item means, so α was held down to {alpha:.3g}, "
        return "No clear gain", f"{text}where a covariate counts for no more than an item.{start}"
    text += f"Of {len(alphas)} values tried, α = {alpha:.3g} best predicted answers that were hidden from the fit. "
    if not alpha:
        return "Did not help", f"{text}So the covariates did not help.{start}"
    if alphas.min() > 0:
        return "Not tested", f"{text}α = 0 was not among them, so whether the covariates help is not known.{start}"
    without, chosen = folds[:, alphas.argmin()], folds[:, np.abs(alphas - alpha).argmin()]
    gains = without - chosen
    text += f"The error was {chosen.mean():.4f} with the covariates and {without.mean():.4f} without, "
    text += f"and lower with them in {int((gains > 0).sum())} of the {len(gains)} rounds of hiding. "
    cut = gains.mean() / without.mean()
    if cut >= 0.001 and gains.mean() > 2 * gains.std(ddof=1) / len(gains) ** 0.5:
        return "Helped", f"{text}So the covariates helped, cutting it by {cut:.1%}.{start}"
    if cut >= 0.01 and np.median(gains) > 0:
        return "Probably helped", f"{text}So they probably helped: the cut of {cut:.1%} varied between rounds.{start}"
    return "No clear gain", f"{text}That is too small or too uneven a difference to count as help.{start}"


def profiles(model: GoM, questions: Mapping[str, str] | None) -> list[Profile]:
    facts, scorer, probs = model.fitted.facts, model.scorer, style.as_array(model.item_probs_)
    standard = standard_means(model) if has_covariate_means(model) else None
    found = []
    for at, colour in enumerate(style.colours(model.n_profiles_)):
        answers = [
            _mark(row_label(scorer.items, row, 140, questions), probs[row], at, ".0%")
            for row in _standing_out(scorer.items, probs, at, _LEAST_CONTRAST)
        ]
        covariates = []
        if scorer.covariates and standard is not None:
            for row in _standing_out(scorer.covariates, standard, at, _LEAST_SDS):
                covariates.append(_covariate_mark(scorer.covariates, row, style.as_array(model.covariate_means_), at))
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


def _covariate_mark(encoder: Encoder, row: int, means: np.ndarray, profile: int) -> Mark:
    label, column, values = row_label(encoder, row, 140), int(encoder.source[row]), means[row].astype(float)
    if column in encoder.columns.levels:
        return _mark(label, values.clip(0, 1), profile, ".0%")
    if ranks := encoder.columns.ranks.get(column):
        label += f" (0 = {shorten(ranks[0], 30)}, {len(ranks) - 1} = {shorten(ranks[-1], 30)})"
    decimals = 2 - int(np.floor(np.log10(np.ptp(values))))
    return _mark(label, values, profile, f",.{max(decimals, 0)}f" if -7 < decimals < 7 else ".3g")


def _mark(label: str, values: np.ndarray, profile: int, form: str) -> Mark:
    own, others = values[profile], np.delete(values, profile).mean()
    return Mark(label, format(own, form), format(others, form), bool(own > others))
