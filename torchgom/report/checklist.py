"""The diagnostics as questions that a reader would ask."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Check:
    question: str
    passed: bool | None
    """None if it was not measured."""
    detail: str


def checks(found: dict[str, Any]) -> list[Check]:
    """From the dictionary of `GoM.diagnostics`."""
    distinct = "No profile is a blend of the others, so the data determine them."
    if not found["identifiable"]:
        distinct = f"The data support K = {found['supported_profiles']}. Further profiles are arbitrary."
    settled = "It converged." if found["converged"] else "It stopped early, so the figures are approximate."
    return [
        Check("Can the profiles be told apart?", found["identifiable"], distinct),
        _prediction(found["held_out"]),
        Check("Did the computation settle?", found["converged"], settled),
    ]


def _prediction(errors: dict[str, float] | None) -> Check:
    question = "Does the model predict better than each item's average?"
    if not errors:
        return Check(question, None, "Call model.diagnostics(responses, covariates) to measure it.")
    detail = (
        f"On answers hidden from the fit, its squared error (Brier score) is {errors['brier']:.4f}. Giving everyone "
        f"the item's average scores {errors['item_means_brier']:.4f}. Lower is better."
    )
    return Check(question, errors["brier"] <= errors["item_means_brier"], detail)
