"""How K and α were chosen and what the covariates gained: in plain words, and for a paper's methods section."""

from typing import Any

import numpy as np

from torchgom._version import __version__
from torchgom.fitted.state import Fit
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.interval_figures import LEVEL
from torchgom.report.study import Study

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


_RESPONSES = {
    "identity": "Each subject's response probabilities were a blend of the profiles' probabilities.",
    "logit": "For ordered items, the profiles were blended on the scale of cumulative log odds.",
    "counts": "Each subject's counts were multinomial given their total.",
    "dosage": "Each genotype was binomial with two draws.",
}


def methods_paragraph(fit: Fit, study: Study) -> str:
    settings, facts, family = fit.settings, fit.facts, fit.settings.response_family
    sentences = [
        f"We fitted a grade-of-membership model with {fit.n_profiles} extreme profiles to {fit.items.n_variables:,} "
        f"{family.noun}s from {facts.n_subjects:,} subjects{', with sampling weights' if facts.weighted else ''}, "
        f"using {fit.method.description} in torchgom {__version__} (seed {settings.seed}).",
        _RESPONSES.get(settings.family) or _RESPONSES.get(settings.link, ""),
        "" if settings.family == "counts" else "Any missing responses were taken to be missing at random.",
    ]
    if isinstance(settings.n_profiles, str):
        sentences.append(f"The number of profiles was chosen by {rule_for_k(fit)}.")
    if shape := facts.convergence.concentration:
        sentences.append(
            f"Memberships are posterior means under a Dirichlet prior, whose parameters were estimated at "
            f"{', '.join(f'{value:.2g}' for value in shape)}."
        )
    sentences.append(_covariates(fit))
    design = f", following the survey's {' and '.join(study.design)}" if study.design else ""
    if study.bootstrap is not None:
        count = study.bootstrap["n_replicates"].iloc[0]
        sentences.append(f"The profiles' {LEVEL:.0%} intervals come from {count} bootstrap replicates{design}.")
    if study.effects is not None:
        sentences.append(
            f"Effects are least-squares slopes of the true memberships, corrected for measurement error, and their "
            f"{LEVEL:.0%} intervals include the uncertainty about the profiles{design}."
        )
    return " ".join(filter(None, sentences))


def _covariates(fit: Fit) -> str:
    if not (fit.covariates and fit.covariates.n_cols and fit.method.uses_covariates):
        return "No covariates were used."
    count = fit.covariates.n_variables
    text = f"We used {count:,} covariate{'' if count == 1 else 's'}"
    if fit.method.refines:
        return f"{text} as further signs of the memberships, weighted by what they predict of the responses."
    how = f"chosen by {fit.settings.n_folds}-fold cross-validation" if fit.curve else "fixed in advance"
    distilled = ", after reduction by ridge regression," if fit.facts.distilled else ""
    return f"{text}{distilled} with the weight α = {fit.alpha:.3g}, {how}."
