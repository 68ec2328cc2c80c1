"""How the model was chosen and what the covariates gained: in plain words, and for a paper's methods section."""

from typing import Any

from torchgom import _tuning as tuning
from torchgom._messages import in_words
from torchgom._version import __version__
from torchgom.estimators.settings import K_RULES
from torchgom.fitted.fit import Fit
from torchgom.fitted.tables import model_name
from torchgom.model import GoM
from torchgom.plots.interval_figures import LEVEL
from torchgom.report.study import Study

_LEAST_GAIN = 0.001
"""As a share of the held-out error."""
LIST_OF_K = "[2,3,4,5,6]"
_TRY_A_LIST = f"To compare the models themselves, give a list such as n_profiles={LIST_OF_K}."


def why_k(model: GoM, diagnostics: dict[str, Any]) -> str:
    k, name = model.n_profiles_, rule_for_k(model.fitted)
    analysis = diagnostics["parallel_analysis"] or diagnostics["screenot"]
    if model.fitted.origins.has_init:
        return f"K = {k} is that of the earlier model that the fit started from."
    if name is None:
        return f"K = {k} was set by you. With a list such as n_profiles={LIST_OF_K}, each is fitted and one is chosen."
    if isinstance(given := model.fitted.arguments.n_profiles, list):
        return f"K = {k} was chosen from {in_words(given)}, by fitting the model with each."
    if (model.fitted.origins.n_given == k or k - 1 in model.fitted.origins.labelled) and not (
        analysis and analysis["n_profiles"] == k
    ):
        return f"K = {k} is the number that the given or labelled profiles need. By {name}, the data show no more."
    if not analysis:
        return (
            f"K = {k} is the least at which a factor model predicted hidden data about as well as at the best K. That "
            f"is not the model reported here, which may predict better with another K. {_TRY_A_LIST}"
        )
    text = f"K = {k} was chosen by {name}, which counts the patterns in the data that are stronger than chance would "
    text += f"make them. Each further profile adds one pattern, so {k} profiles account for {k - 1}."
    if analysis["from_covariates"]:
        text += " The count includes patterns that show only when the responses and covariates are taken together."
    elif analysis["eigenvalues"][0] <= analysis["thresholds"][0]:
        text += " Here no pattern stood above chance, so the profiles may describe only noise."
    best = min(diagnostics["error_by_k"] or [], key=lambda row: row["brier"], default={"n_profiles": k})["n_profiles"]
    if best != k:
        text += f" A factor model predicted hidden data best with K = {best}, but that is not the model reported here."
    return f"{text} {_TRY_A_LIST}"


def why_model(fit: Fit) -> str:
    """How the candidates were compared, and what became of the one with the least error. Empty if there were none."""
    candidates, words = fit.diagnostics.candidates or [], fit.family.display
    if not candidates:
        return ""
    chosen, best = next(one for one in candidates if one.chosen), min(candidates, key=lambda one: one.brier)
    text = (
        f"{len(candidates)} models were each fitted with the same {words.unit}s hidden, and scored on those. The rule "
        "takes the simplest that predicts about as well as the best that replicates. "
        f"It chose K = {chosen.n_profiles} ({model_name(chosen.method, chosen.link)})"
    )
    if best.brier == chosen.brier:
        text += f", which also had the lowest {words.loss}."
    else:
        text += f". K = {best.n_profiles} ({model_name(best.method, best.link)}) had the lowest {words.loss}, "
        if best.stability is not None and best.stability < tuning.STABLE:
            text += f"but its weakest profile did not replicate (correlation {best.stability:.2f})."
        else:
            text += "but by too little to prefer it."
    if chosen.stability is not None and chosen.stability < tuning.STABLE:
        text += f" The chosen model's weakest profile did not replicate (correlation {chosen.stability:.2f})."
    ks = {one.n_profiles for one in candidates}
    if len(ks) > 1 and chosen.n_profiles == max(ks):
        text += " No larger K was tried, so a larger one may do better."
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
    if _sets_no_alpha(fit):
        text = "The profiles were known or nearly so, and the covariates only helped to place the subjects among them. "
    elif fit.curve:
        text += f"Of {len(fit.curve['alphas'])} values tried, cross-validation chose α = {fit.alpha:.3g}. "
    else:
        text += f"You set α = {fit.alpha:.3g}. "
    if not scorer.needs_covariates and not (fit.origins.n_given and fit.settings.alpha != 0):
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


def _sets_no_alpha(fit: Fit) -> bool:
    """α weighs the covariates in the search for vertices, and some fits have none."""
    return fit.diagnostics.spectrum is None and fit.settings.alpha != 0


def rule_for_k(fit: Fit) -> str | None:
    """What chose K, or None if the user did."""
    given = fit.n_profiles if fit.origins.has_init else fit.arguments.n_profiles
    if not isinstance(given, str):
        return "the models' held-out error" if isinstance(given, list) and len(given) > 1 else None
    return K_RULES[given]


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
    sentences += _brought(fit)
    if isinstance(fit.arguments.n_profiles, str) and rule_for_k(fit):
        sentences.append(f"The number of profiles was chosen by {rule_for_k(fit)}.")
    sentences.append(_comparison(fit))
    if shape := diagnostics.convergence.concentration:
        sentences.append(
            f"Memberships are posterior means under a Dirichlet prior, whose parameters were estimated at "
            f"{', '.join(f'{value:.2g}' for value in shape)}."
        )
    if fit.choices.get("simple_structure"):
        sentences.append(
            "The likelihood hardly depended on the orientation of the profiles' simplex, so a prior for simple "
            "structure settled it."
        )
    sentences += [_covariates(fit), _stability(fit)]
    design = f", following the survey's {' and '.join(study.design)}" if study.design else ""
    if study.bootstrap is not None:
        count = study.bootstrap["n_replicates"].iloc[0]
        sentences.append(f"The profiles' {LEVEL:.0%} intervals come from {count} bootstrap replicates{design}.")
    if study.effects is not None:
        sentences.append(
            f"Effects are least-squares slopes of the true memberships, corrected for measurement error, and their "
            f"{LEVEL:.0%} intervals include the uncertainty about the profiles{design}. They use the CR2 small-sample "
            "correction, with Satterthwaite degrees of freedom."
        )
    return " ".join(filter(None, sentences))


def _brought(fit: Fit) -> list[str]:
    origins, sentences = fit.origins, []
    if origins.n_given:
        which = "All the" if origins.n_given == fit.n_profiles else f"{origins.n_given} of the"
        factors = ", but for a learned factor of each feature" * fit.family.takes_batch
        sentences.append(f"{which} profiles were held at given values{factors}.")
    if origins.labelled:
        sentences.append(f"We held {sum(origins.n_labelled):,} labelled subjects pure.")
    if origins.batches:
        sentences.append(f"Each of {len(origins.batches)} batches multiplied each feature's rate by a learned factor.")
    return sentences + ["The fit started from an earlier one."] * origins.has_init


def _comparison(fit: Fit) -> str:
    candidates, words = fit.diagnostics.candidates or [], fit.family.display
    if not candidates:
        return ""
    ks = in_words(sorted({one.n_profiles for one in candidates}))
    methods = ", ".join(dict.fromkeys(model_name(one.method, one.link) for one in candidates))
    return (
        f"We compared {len(candidates)} models (K = {ks}; {methods}) by their {words.loss} on the same held-out "
        f"{words.unit}s, and chose the simplest that was about as good as the best, preferring those whose profiles "
        "replicated between halves of the sample."
    )


def _stability(fit: Fit) -> str:
    if (stability := fit.diagnostics.stability) is None:
        return ""
    is_sample = stability.n_subjects < fit.diagnostics.n_subjects
    subjects = f"a sample of {stability.n_subjects:,} of the subjects" if is_sample else "the subjects"
    splits = f"{stability.n_splits} random split{'s' * (stability.n_splits > 1)}"
    return (
        f"To assess stability, we fitted the model afresh to each half of {subjects}, in {splits}. The mean "
        f"correlation between the two fits' memberships ranged over the profiles from {min(stability.correlation):.2f} "
        f"to {max(stability.correlation):.2f}."
    )


def _covariates(fit: Fit) -> str:
    if not (fit.covariates and fit.covariates.n_cols and fit.estimator.alpha() is not None):
        return "No covariates were used."
    count = fit.covariates.n_variables
    text = f"We used {count:,} covariate{'' if count == 1 else 's'}"
    if _sets_no_alpha(fit) and fit.estimator.keeps_start:
        return f"{text} to predict the memberships, beside the responses."
    chosen = f"chosen by {fit.settings.n_folds}-fold cross-validation" if fit.curve else "fixed in advance"
    distilled = ", after reduction by ridge regression," if fit.diagnostics.distilled else ""
    return f"{text}{fit.estimator.words.covariates.format(alpha=fit.alpha, chosen=chosen, distilled=distilled)}."
