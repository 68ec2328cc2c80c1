"""How K and α were chosen, and what the covariates gained, in plain words."""

from typing import Any

import numpy as np

from torchgom.fitted.state import Fit
from torchgom.model import GoM
from torchgom.plots import style

_LEAST_GAIN = 0.001
"""As a share of the held-out error."""


def why_k(model: GoM, found: dict[str, Any]) -> str:
    k, rule, analysis = (
        model.n_profiles_,
        model.fitted.settings.n_profiles,
        found["parallel_analysis"] or found["screenot"],
    )
    if not isinstance(rule, str):
        return f'K = {k} was set by you. With n_profiles="cv" the data choose it.'
    if not analysis:
        return f"K = {k} is the smallest number of profiles that predicted hidden data about as well as the best did."
    name = rule_for_k(model.fitted)
    text = f"K = {k} was chosen by {name}, which counts the patterns in the data that are stronger than chance would "
    text += f"make them. Each further profile adds one pattern, so {k} profiles account for {k - 1}."
    if analysis["from_covariates"]:
        text += " The count includes patterns that show only when the responses and covariates are taken together."
    elif analysis["eigenvalues"][0] <= analysis["thresholds"][0]:
        text += " Here no pattern stood above chance, so the profiles may describe only noise."
    if found["error_by_k"] and (best := min(found["error_by_k"], key=lambda row: row["brier"])["n_profiles"]) != k:
        text += f" Hidden data were predicted best with K = {best}, which is worth a look too."
    return text


def covariates_helped(model: GoM) -> tuple[str, str]:
    """A verdict of a few words on the fit that is reported, and what it rests on."""
    scorer = model.scorer
    if not scorer.has_covariates:
        return "None used", "No covariates were used, so the profiles rest on the responses alone."
    if not scorer.method.uses_covariates:
        return "Not used", "Joint maximum likelihood uses the answers alone, so the covariates shaped no profile."
    return _by_withholding(model) if scorer.method.refines else _by_alpha(model)


def _by_withholding(model: GoM) -> tuple[str, str]:
    errors = model.fitted.facts.held_out
    if errors is None or errors.covariate_gain is None:
        return "Not tested", "The fit weighs the covariates by what they tell of the responses. That was not tested."
    gain, error = errors.covariate_gain
    text = (
        "The whole fit was repeated with some responses hidden, which were then predicted with and without each "
        f"subject's covariates. Knowing them changed the error by {-gain:+.1%}, with a standard error of {error:.1%}. "
    )
    if gain >= _LEAST_GAIN and gain > 2 * error:
        return "Helped", f"{text}So the covariates helped{' a little' if gain < 0.01 else ''}."
    if gain <= 0:
        return "Did not help", f"{text}So the covariates did not help."
    return "No clear gain", f"{text}That is too small or too uncertain a difference to count as help."


def _by_alpha(model: GoM) -> tuple[str, str]:
    fit, alpha = model.fitted, model.alpha_
    text = "The weight α says how much the covariates count beside the responses; at 0 they are ignored. "
    if fit.facts.distilled:
        text += "They were first distilled to the few numbers that predict the memberships. "
    if not fit.curve:
        return "Not tested", f'{text}You set α = {alpha:.3g}. With alpha="auto" their help is measured.'
    measure = "score" if fit.settings.alpha == "auto" and "score" in fit.curve else "mae"
    alphas, folds = style.as_array(fit.curve["alphas"]), style.as_array(fit.curve[measure])
    if not alpha:
        return "Did not help", f"{text}None of the values tried was a real gain on α = 0, so they did not help."
    text += f"Of {len(alphas)} values tried, α = {alpha:.3g} best predicted responses that were hidden from the fit. "
    if alphas.min() > 0:
        return "Not tested", f"{text}α = 0 was not among them, so whether the covariates help is not known."
    without, chosen = folds[:, alphas.argmin()], folds[:, np.abs(alphas - alpha).argmin()]
    gains = without - chosen
    text += f"The error was {chosen.mean():.4f} with the covariates and {without.mean():.4f} without, "
    text += f"and lower with them in {int((gains > 0).sum())} of the {len(gains)} rounds of hiding. "
    cut = gains.mean() / without.mean()
    if cut >= _LEAST_GAIN and gains.mean() > 2 * gains.std(ddof=1) / len(gains) ** 0.5:
        return "Helped", f"{text}So the covariates helped, cutting it by {cut:.1%}."
    if cut >= 0.01 and np.median(gains) > 0:
        return "Probably helped", f"{text}So they probably helped: the cut of {cut:.1%} varied between rounds."
    return "No clear gain", f"{text}That is too small or too uneven a difference to count as help."


def rule_for_k(fit: Fit) -> str:
    """For a fit whose K a rule chose."""
    return (
        "parallel analysis" if fit.facts.parallel_analysis else "ScreeNOT" if fit.facts.screenot else "cross-validation"
    )
