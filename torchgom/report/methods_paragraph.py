"""A paragraph for the methods section of a paper, with this run's settings."""

from torchgom._version import __version__
from torchgom.fitted.state import Fit
from torchgom.plots.interval_figures import LEVEL
from torchgom.report.study import Study
from torchgom.report.verdicts import rule_for_k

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
