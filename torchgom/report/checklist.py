"""The diagnostics as questions that a reader would ask."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgom.encoding.families import Family
from torchgom.model import GoM
from torchgom.plots.interval_figures import LEVEL, sampled_intervals
from torchgom.plots.style import shorten
from torchgom.report.study import Study

_NARROW = 0.25
"""The widest interval, for a membership or a probability, that counts as precise."""
_POOR, _MOST_ITEMS = 0.02, 40


@dataclass(frozen=True)
class Check:
    question: str
    passed: bool | None
    """None if it was not measured."""
    detail: str


def checks(model: GoM, found: dict[str, Any], study: Study) -> list[Check]:
    """`found` is the dictionary of `GoM.diagnostics`."""
    distinct = "No profile is a blend of the others, so the data determine them."
    if not found["identifiable"]:
        distinct = f"The data support K = {found['supported_profiles']}. Further profiles are arbitrary."
    settled = "It converged." if found["converged"] else "It stopped early, so the figures are approximate."
    return [
        Check("Can the profiles be told apart?", found["identifiable"], distinct),
        _profiles(model, study),
        _subjects(model),
        _prediction(model, found["held_out"], model.scorer.family),
        Check("Did the computation settle?", found["converged"], settled),
    ]


def typical_width(model: GoM) -> float | None:
    """The median over subjects of the mean width of their memberships' intervals."""
    if not (model.fitted.method.has_posterior and model.fitted.training):
        return None
    _, lower, upper = sampled_intervals(model)
    return float(np.median((upper - lower).mean(1)))


def item_rows(model: GoM, found: dict[str, Any], study: Study) -> list[dict[str, Any]]:
    """The items, the worst predicted first, each with the share of its mean's error that the model removes."""
    columns = model.scorer.items.columns
    texts = {columns.name(at): text for at, text in columns.texts.items()} | dict(study.item_labels or {})
    rows = [row | {"gain": 1 - row["brier"] / max(row["item_mean_brier"], 1e-9)} for row in found["item_fit"] or []]
    return [
        row | {"text": shorten(texts.get(row["item"], ""), 140), "poor": row["gain"] < _POOR}
        for row in sorted(rows, key=lambda row: row["gain"])[:_MOST_ITEMS]
    ]


def _profiles(model: GoM, study: Study) -> Check:
    question = "Are the profiles known precisely?"
    if (ends := study.ends("item_probs", model.n_profiles_)) is None:
        return Check(question, None, "Add --bootstrap 200 for intervals on the profiles.")
    widths = ends[1] - ends[0]
    if model.fitted.settings.family == "counts":
        worst = float(widths.sum(0).max()) / 2
        detail = f"In the least certain profile, the {LEVEL:.0%} intervals leave {worst:.0%} of the counts in doubt."
    else:
        worst = float(np.quantile(widths, 0.9))
        detail = f"Nine in ten of the probabilities have a {LEVEL:.0%} interval under {worst:.2f} wide."
    bias = "" if model.fitted.method.has_posterior else " They leave out this method's bias."
    return Check(question, worst <= _NARROW, f"{detail} Up to {_NARROW} counts as precise.{bias}")


def _subjects(model: GoM) -> Check:
    question = "Is a typical subject placed precisely?"
    if (width := typical_width(model)) is None:
        return Check(question, None, 'Only method="bayes" measures this.')
    detail = (
        f"Its {LEVEL:.0%} intervals are {width:.2f} wide, on the scale from 0 to 1. Up to {_NARROW} counts as precise."
    )
    advice = " Use the memberships to compare groups, not to judge one subject." if width > _NARROW else ""
    return Check(question, width <= _NARROW, detail + advice)


def _prediction(model: GoM, errors: dict[str, float] | None, family: Family) -> Check:
    question = f"Does the model predict better than each {family.noun}'s average?"
    if not errors:
        return Check(question, None, "Call model.diagnostics(responses, covariates) to measure it.")
    detail = (
        f"On {family.unit}s hidden from the fit, its {family.loss} is {errors['brier']:.4f}. Giving everyone the "
        f"{family.noun}'s average scores {errors['item_means_brier']:.4f}. Lower is better."
    )
    if model.fitted.method.has_posterior and not family.is_wide:
        detail += " With the same seed, the same answers are hidden under either link, so this score compares them."
    return Check(question, errors["brier"] <= errors["item_means_brier"], detail)
