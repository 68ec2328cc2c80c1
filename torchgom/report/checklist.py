"""The diagnostics as questions that a reader would ask."""

from dataclasses import dataclass
from typing import Any

from torchgom import _tuning as tuning
from torchgom.estimators.estimator import Words
from torchgom.families.display import Display
from torchgom.model import GoM
from torchgom.plots.interval_figures import LEVEL
from torchgom.plots.rows import profiles_of
from torchgom.plots.style import shorten
from torchgom.report.study import Study
from torchgom.selection.stability import Stability

_NARROW = 0.25
"""The widest interval, for a membership or a probability, that counts as precise."""
_POOR, _MOST_ITEMS = 0.02, 40


@dataclass(frozen=True)
class Check:
    question: str
    passed: bool | None
    """None if it was not measured."""
    detail: str


def checks(model: GoM, diagnostics: dict[str, Any], study: Study, width: float | None) -> list[Check]:
    """`diagnostics` is the dictionary of `GoM.diagnostics`, and `width` that of a typical subject's intervals."""
    distinct = "In this sample, no profile is a blend of the others, or too faint to tell from noise."
    if not diagnostics["identifiable"]:
        distinct = "Some profile is nearly a blend of the others, or too faint to tell from noise. See the warnings."
    of_profiles = [
        _replication(model.fitted.diagnostics.stability, model.fitted.estimator.words, model.fitted.titles),
        _profiles(model, study),
    ]
    return [
        Check("Can the profiles be told apart?", diagnostics["identifiable"], distinct),
        *(of_profiles if model.fitted.origins.n_given < model.n_profiles_ else []),  # given ones pass by construction
        _subjects(width),
        _prediction(diagnostics["held_out"], model.fitted.family.display),
        _convergence(model, diagnostics["converged"]),
    ]


def item_rows(model: GoM, diagnostics: dict[str, Any], study: Study) -> list[dict[str, Any]]:
    """The items, the worst predicted first, each with the share of its mean's error that the model removes."""
    columns = model.scorer.items.columns
    texts = {columns.name(at): text for at, text in columns.texts.items()} | dict(study.item_labels or {})
    rows = [
        row | {"gain": 1 - row["brier"] / max(row["item_mean_brier"], 1e-9)} for row in diagnostics["item_fit"] or []
    ]
    return [
        row | {"text": shorten(texts.get(row["item"], ""), 140), "poor": row["gain"] < _POOR}
        for row in sorted(rows, key=lambda row: row["gain"])[:_MOST_ITEMS]
    ]


def _replication(stability: Stability | None, words: Words, titles: list[str]) -> Check:
    question = "Would the profiles come back in another sample?"
    if stability is None:
        return Check(question, None, "Add --stability 3 to compare fresh fits to two halves of the subjects.")
    detail = (
        f"Between fresh fits to two halves of the subjects, the weakest profile's memberships correlate "
        f"{min(stability.correlation):.2f}. From {tuning.STABLE} up, a profile replicates."
    )
    return Check(question, stability.is_stable, " ".join(filter(None, [detail, stability.warning(words, titles)])))


def _convergence(model: GoM, converged: bool) -> Check:
    detail = "It converged." if converged else "It stopped early, so the figures are approximate."
    if not model.fitted.diagnostics.convergence.converged:  # max_iter does not reach the eigensolver
        detail += " Allow more iterations with max_iter (--model.max_iter)."
    return Check("Did the computation settle?", converged, detail)


def _profiles(model: GoM, study: Study) -> Check:
    question = "Are the profiles known precisely?"
    if (ends := study.ends("item_probs", model.n_profiles_)) is None:
        return Check(question, None, "Add --bootstrap 200 for intervals on the profiles.")
    worst, detail = model.fitted.family.display.imprecision(
        profiles_of(model, ends[1]) - profiles_of(model, ends[0]), LEVEL
    )
    bias = " They leave out this method's bias." if model.fitted.estimator.words.bias else ""
    return Check(question, worst <= _NARROW, f"{detail} Up to {_NARROW} counts as precise.{bias}")


def _subjects(width: float | None) -> Check:
    question = "Is a typical subject placed precisely?"
    if width is None:
        return Check(question, None, 'Only method="bayes" measures this.')
    detail = (
        f"Its {LEVEL:.0%} intervals are {width:.2f} wide, on the scale from 0 to 1. Up to {_NARROW} counts as precise."
    )
    advice = " Use the memberships to compare groups, not to judge one subject." if width > _NARROW else ""
    return Check(question, width <= _NARROW, detail + advice)


def _prediction(errors: dict[str, float] | None, words: Display) -> Check:
    question = f"Does the model predict better than each {words.noun}'s average?"
    if not errors:
        return Check(question, None, "Call model.diagnostics(responses, covariates) to measure it.")
    detail = (
        f"On {words.unit}s hidden from the fit, its {words.loss} is {errors['brier']:.4f}. Giving everyone the "
        f"{words.noun}'s average scores {errors['item_means_brier']:.4f}. Lower is better."
    )
    detail += " With the same seed, the same ones are hidden under every method and link, so this score compares them."
    return Check(question, errors["brier"] <= errors["item_means_brier"], detail)
