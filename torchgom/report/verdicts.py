"""How K and α were chosen and what the covariates gained: in plain words, and for a paper's methods section."""

from typing import Any

from torchgom._version import __version__
from torchgom.fitted.fit import Fit
from torchgom.model import GoM
from torchgom.plots.interval_figures import LEVEL
from torchgom.report.study import Study

_LEAST_GAIN = 0.001
"""As a share of the held-out error."""


def why_k(model: GoM, diagnostics: dict[str, Any]) -> str:
    k, rule = model.n_profiles_, model.fitted.settings.n_profiles
    analysis = diagnostics["parallel_analysis"] or diagnostics["screenot"]
    if not isinstance(rule, str):
        return f'K = {k} was set by you. With n_profiles="cv" the data choose it.'
    if not analysis:
        return f"K = {k} is the least at which a factor model predicted hidden data about as well as at the best K."
    name = rule_for_k(model.fitted)
    text = f"K = {k} was chosen by {name}, which counts the patterns in the data that are stronger than chance would "
    text += f"make them. Each further profile adds one pattern, so {k} profiles account for {k - 1}."
    if analysis["from_covariates"]:
        text += " The count includes patterns that show only when the responses and covariates are taken together."
    elif analysis["eigenvalues"][0] <= analysis["thresholds"][0]:
        text += " Here no pattern stood above chance, so the profiles may describe only noise."
    best = min(diagnostics["error_by_k"] or [], key=lambda row: row["brier"], default={"n_profiles": k})["n_profiles"]
    if best != k:
        text += f" A factor model predicted hidden data best with K = {best}, which is worth a look too."
    return text


def covariates_helped(model: GoM) -> tuple[str, str]:
    """A verdict of a few words on the fit that is reported, and what it rests on."""
    scorer = model.scorer
    if not scorer.has_covariates:
        return "None used", "No covariates were used, so the profiles rest on the responses alone."
    fit, text = model.fitted, f"{model.fitted.estimator.words.alpha} "
    if fit.estimator.alpha() is None:
        return "Not used", text.strip()
    if fit.diagnostics.distilled:
        text += "For that they were distilled to the few numbers that predict the memberships. "
    if fit.curve:
        text += f"Of {len(fit.curve['alphas'])} values tried, cross-validation chose α = {fit.alpha:.3g}. "
    else:
        text += f"You set α = {fit.alpha:.3g}. "
    if not scorer.needs_covariates:
        return "Did not help" if fit.curve else "Not used", f"{text}So the covariates had no part in the memberships."
    errors = fit.diagnostics.held_out
    if errors is None or errors.covariate_gain is None:
        return "Not tested", f"{text}Whether they help was not tested."
    gain, error = errors.covariate_gain
    text += (
        "The whole fit was repeated with some responses hidden, which were then predicted with and without each "
        f"subject's covariates. Knowing them changed the error by {-gain:+.1%}, with a standard error of {error:.1%}. "
    )
    if gain >= _LEAST_GAIN and gain > 2 * error:
        return "Helped", f"{text}So the covariates helped{' a little' if gain < 0.01 else ''}."
    if gain <= 0:
        return "Did not help", f"{text}So the covariates did not help."
    return "No clear gain", f"{text}That is too small or too uncertain a difference to count as help."


def rule_for_k(fit: Fit) -> str:
    """For a fit whose K a rule chose."""
    if fit.diagnostics.parallel_analysis:
        return "parallel analysis"
    return "ScreeNOT" if fit.diagnostics.screenot else "cross-validation"


def methods_paragraph(fit: Fit, study: Study) -> str:
    settings, diagnostics, words = fit.settings, fit.diagnostics, fit.family.display
    weights = ", with sampling weights" if diagnostics.weighted else ""
    sentences = [
        f"We fitted a grade-of-membership model with {fit.n_profiles} extreme profiles to {fit.items.n_variables:,} "
        f"{words.noun}s from {diagnostics.n_subjects:,} subjects{weights}, "
        f"using {fit.estimator.words.description} in torchgom {__version__} (seed {settings.seed}).",
        words.model,
        "Any missing responses were taken to be missing at random." if words.can_have_gaps else "",
    ]
    if isinstance(settings.n_profiles, str):
        sentences.append(f"The number of profiles was chosen by {rule_for_k(fit)}.")
    if shape := diagnostics.convergence.concentration:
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
    if not (fit.covariates and fit.covariates.n_cols and fit.estimator.alpha() is not None):
        return "No covariates were used."
    count = fit.covariates.n_variables
    text = f"We used {count:,} covariate{'' if count == 1 else 's'}"
    chosen = f"chosen by {fit.settings.n_folds}-fold cross-validation" if fit.curve else "fixed in advance"
    distilled = ", after reduction by ridge regression," if fit.diagnostics.distilled else ""
    return f"{text}{fit.estimator.words.covariates.format(alpha=fit.alpha, chosen=chosen, distilled=distilled)}."
