"""What a fit notes, arranged for a reader."""

from dataclasses import asdict
from itertools import pairwise
from typing import Any

from torchgom import _tuning as tuning
from torchgom._messages import either, warn
from torchgom.fitted.fit import Fit

_SETTLED = 1e-3
"""A last HeteroPCA step below this share of the K-th eigenvalue no longer moves the estimate."""


def summary(fit: Fit) -> dict[str, Any]:
    """The dictionary that `GoM.diagnostics` returns; docs/diagnostics.md explains each entry."""
    spectrum, plain = fit.diagnostics.spectrum, asdict(fit.diagnostics)
    refinement = {name: value for name, value in plain["convergence"].items() if value is not None}
    eigenvalues, is_solved = (list(spectrum.eigenvalues), spectrum.eigensolver_converged) if spectrum else ([], True)
    return {
        **{name: value for name, value in plain["identification"].items() if name != "shares"},
        "eigenvalues": eigenvalues,
        "eigen_gaps": [above - under for above, under in pairwise(eigenvalues)],
        "incoherence": spectrum and spectrum.incoherence,
        "converged": refinement.pop("converged") and is_solved,
        "convergence": {
            "eigensolver": is_solved,
            "heteropca_steps": list(spectrum.heteropca_steps) if spectrum else [],
            "heteropca_settled": not spectrum or all(change < _SETTLED for change in spectrum.heteropca_change),
            **refinement,
        },
        "held_out": fit.diagnostics.held_out and fit.diagnostics.held_out.scores(),
        **(plain["information"] or dict.fromkeys(("log_likelihood", "n_parameters", "bic"))),
        "item_fit": item_fit(fit),
        **{name: plain[name] for name in ("alpha_at_edge", "parallel_analysis", "screenot", "error_by_k")},
        **{name: plain[name] for name in ("candidates", "stability")},
        "warnings": fit.notes + advice(fit),
    }


def warn_if_overdispersed(fit: Fit) -> None:
    """Of the memberships' intervals."""
    if (dispersion := fit.choices.get("dispersion", 1)) > tuning.OVERDISPERSED:
        stability, effects = (
            either("model.stability", "stability.csv"),
            either("model.effects", "--data.predictors"),
        )
        warn(
            f"The counts vary {dispersion:.1f} times as much as the multinomial model allows. The memberships' "
            "intervals are widened for that, but leave out where the vertices lie, so for deep rows they are too "
            f"short. Judge the profiles by {stability}, and compare groups by {effects}."
        )


def warn_of_short_posteriors(fit: Fit) -> None:
    """Of new subjects' intervals."""
    warn_if_overdispersed(fit)
    if fit.choices.get("leverage", 0) > tuning.HEAVY_LEVERAGE:
        warn(
            "The fit had so few subjects for its columns that much of its profiles is noise. New subjects are drawn "
            "toward the average, and their intervals can be far too short. Fit again with the new subjects included."
        )


def item_fit(fit: Fit) -> list[dict[str, Any]] | None:
    """A row for each item that had answers held out."""
    errors, columns = fit.diagnostics.held_out, fit.items.columns
    if errors is None or errors.by_item is None:
        return None
    return [
        {"item": columns.name(column), "n_held_out": count, "brier": brier, "item_mean_brier": plain}
        for column, (count, brier, plain) in zip(columns.used(), errors.by_item, strict=True)
        if count
    ]


def _still_falls(fit: Fit) -> bool:
    """Whether the score gained more than luck would in the last step of the default grid, which is wide already."""
    before, last = fit.curve["smoothed_score"][-2:].tolist()
    return before - last > tuning.HARM * last


def advice(fit: Fit) -> list[str]:
    """What a reader should know of a fit that raised no warning for it."""
    notes, diagnostics, errors = [], fit.diagnostics, fit.diagnostics.held_out
    words, remedy = fit.family.display, fit.estimator.words.remedy
    if errors and errors.brier > errors.item_means_brier:
        notes.append(
            f"The model predicts held-out {words.unit}s worse than plain {words.noun} means do ({words.loss} "
            f"{errors.brier:.4f} against {errors.item_means_brier:.4f}), so each subject's memberships are mostly "
            f"noise. {remedy}"
        )
    if fit.choices.get("excess_kept", 1) < 0.5:
        notes.append(
            "The sampling weights are very uneven, and the largest changed little but the noise. So they were trimmed "
            f"at {fit.choices['weight_cap']:.2g} times the mean weight to estimate the profiles. The covariates' means "
            "and all summaries use them in full."
        )
    if diagnostics.alpha_at_edge and fit.estimator.keeps_start and (fit.settings.alpha != "auto" or _still_falls(fit)):
        wider = [float(f"{fit.alpha * ratio:.2g}") for ratio in (0.25, 1, 4, 16)]
        notes.append(
            "The chosen alpha is at the edge of its grid, so a better one may lie beyond. Try a wider grid, such as "
            f"alpha={wider}."
        )
    if diagnostics.alpha_capped:
        notes.append(
            "At no alpha did the spectral fit predict better than plain item means, so the lowest error is no sign "
            "that the covariates help. A smaller alpha was used, which weighs a covariate no more than an item."
        )
    return notes
