"""Predictions from a spectral fit, which allow for the noise in a subject's memberships.

The estimator's own map takes a subject's responses at face value, however few they are. A prediction uses the best
linear predictor of the memberships instead, under the working model

    π | covariate scores t  ~  (mean + slopesᵀt, covariance)
    responses | π           ~  (Θπ, diag(variance))

Θ is the fit's. The rest is estimated from the subjects' linear scores, which are unbiased. With no responses the
prediction is a regression on the covariates, and each further response can only sharpen it. It is not confined to the
simplex: the vertices are single noisy subjects, and on real data they may not even enclose the average one.
"""

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Observations
from torchgom.estimators import covariate_scores
from torchgom.estimators.covariate_scores import CovariateScores, learn_scores, views_of
from torchgom.estimators.estimator import Estimate, Parameters
from torchgom.estimators.linear_scores import linear_scores, row_scores
from torchgom.families import Family
from torchgom.linalg.matrix import inverse, matrix_vector
from torchgom.linalg.ppca import FactorModel, spiked_variance
from torchgom.linalg.subjects import Subjects

PROFILE_AXES = {"weights": (1,), "bias": (0,), "prior_mean": (0,), "prior_slopes": (1,), "prior_covariance": (0, 1)}
"""Those of a spectral fit's state that run over the profiles."""


def learn_predictor(data: Observations, start: Estimate, family: Family, seed: int) -> dict[str, Tensor]:
    """The state that `best_linear_prediction` and `from_covariates` take. Tall data are sampled."""
    items, n_given, k = data.responses.groups, data.responses.known.n_given, len(start.memberships)
    aspect = (len(items.index) - items.count + items.n_single) * (1 - n_given / k) / data.subjects.effective_size()
    data = data if start.covariate_scores is None else data.without_covariates()
    width = data.covariates.matrix.n_cols if data.covariates else 0
    rows, data = data.sample(max(2 * tuning.LEAST_SAMPLE, tuning.ROWS_A_COLUMN * width), seed)
    subjects, item_probs = data.subjects, start.item_probs

    # The mean memberships are those that give back the columns' means. Given profiles may not do that exactly, and
    # then each column counts by its precision.
    mean, marginal = family.moments(data.responses)
    marginal = marginal + marginal.mean().clamp(min=1e-12) / subjects.effective_size()  # no column is certain
    middle = item_probs.mean(1)
    loadings = item_probs - middle[:, None]
    weighted = loadings / (marginal + family.variance(middle, items))[:, None] if n_given else loadings
    centre = 1 / k + torch.linalg.pinv(weighted.T @ loadings, rtol=1e-8, hermitian=True) @ ((mean - middle) @ weighted)
    model = FactorModel(mean, loadings, 1 / marginal)
    scores, information = linear_scores(model, data.responses)

    # The prior starts as a uniform distribution's, and the covariates' scores are learned under it.
    covariance = uniform_covariance(k, subjects)
    learned = start.covariate_scores
    if learned is None:
        signs = _residuals(scores, information, covariance[None])[0].T.to(start.memberships.dtype)
        learned, rows = [learn_scores(view, signs) for view in views_of(data.covariates)], None
    given = CovariateScores.beside([x.scores if rows is None else x.scores.rows(rows) for x in learned], scores)
    slopes = subjects.zeros(given.values.shape[1], k)

    # Maximum likelihood for the prior, in turn with each column's variance given the memberships.
    for remaining in reversed(range(tuning.PREDICTOR_ROUNDS)):
        slopes, covariance, shrinkage = _scoring_step(subjects, scores, information, given, slopes, covariance)
        explained = ((model.loadings @ (covariance + slopes.T @ slopes)) * model.loadings).sum(1) / marginal
        shares = items.sum(explained)[items.index] / (items.sizes() - 1).clamp(1, k - 1)
        variance = marginal * (1 - shares).clamp(min=tuning.LEAST_RESIDUAL)
        # The variances matter only as far as the scores shrink.
        change = float((model.precision * variance).log().abs().mean() * shrinkage) if remaining else 0.0
        if change >= tuning.PREDICTOR_TOLERANCE:
            model = model._replace(precision=1 / variance)
            scores, information = linear_scores(model, data.responses)
        elif remaining < tuning.PREDICTOR_ROUNDS - 1:
            break
    return covariate_scores.as_state([own.map for own in learned]) | {
        "prior_mean": centre,
        "prior_slopes": slopes,
        "prior_covariance": _for_new_subjects(covariance, slopes, subjects, information, aspect),
        "response_mean": mean,
        "response_log_variance": variance.log(),  # half precision cannot hold that of a rare feature
    }


def uniform_covariance(k: int, subjects: Subjects) -> Tensor:
    """(K, K): that of the uniform distribution on the simplex."""
    return (subjects.ones(k).diag() - 1 / k) / (k * (k + 1))


def from_covariates(parameters: Parameters, given: CovariateScores) -> Tensor:
    """(B, K): the memberships to expect of a subject with no response, before the projection onto the simplex."""
    return parameters.state["prior_mean"] + given.values @ parameters.state["prior_slopes"]


def best_linear_prediction(
    parameters: Parameters, family: Family, responses: Tensor, given: CovariateScores
) -> tuple[Tensor, Tensor]:
    """The memberships (B, K), which sum to 1 and may be negative, and the covariance of their error (B, K, K)."""
    state, item_probs = parameters.state, parameters.item_probs
    loadings = item_probs - item_probs.mean(1, keepdim=True)
    model = FactorModel(state["response_mean"], loadings, (-state["response_log_variance"]).exp())
    scores, information = row_scores(model, responses, family.totals(responses))
    shift = given.values @ state["prior_slopes"]
    prior = _prior_covariance(given, state["prior_slopes"], state["prior_covariance"])
    residuals, shrinkage = _residuals(scores - matrix_vector(information, shift), information, prior)
    mean = state["prior_mean"] + shift + matrix_vector(prior, residuals)
    return mean, prior @ shrinkage


def _for_new_subjects(
    covariance: Tensor, slopes: Tensor, subjects: Subjects, information: Tensor, aspect: float
) -> Tensor:
    """Θ was fitted to these subjects' noise too, so they vary along it more than new ones will. Take that off.

    `aspect` is the free columns over the subjects. The directions are those in which the noise is white.
    """
    usual = subjects.mean(information.expand(subjects.n, -1, -1).movedim(0, -1))
    identity = torch.ones_like(usual[0]).diag()
    root = torch.linalg.cholesky_ex(usual + 1e-5 * usual.trace().clamp(min=1e-9) * identity).L
    variances, axes = torch.linalg.eigh(root.T @ (covariance + slopes.T @ slopes) @ root)
    kept = spiked_variance(variances, aspect) / variances.clamp(min=1e-12)
    shrink = torch.linalg.solve_triangular(root.T, axes * kept.sqrt() @ axes.T @ root.T, upper=True)
    return shrink @ covariance @ shrink.T


def _prior_covariance(given: CovariateScores, slopes: Tensor, covariance: Tensor) -> Tensor:
    """(B, K, K): gaps in the covariates leave part of their scores unknown."""
    return covariance + slopes.T @ slopes - slopes.T @ given.known.to(slopes.dtype) @ slopes


def _residuals(scores: Tensor, information: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """C⁻¹û (B, K) and C⁻¹I⁻¹ (B, K, K), where û = I⁻¹s has the covariance C = Σ + I⁻¹. Neither I nor Σ is inverted."""
    identity = torch.eye(scores.shape[1], dtype=scores.dtype, device=scores.device)
    shrinkage = inverse(identity + information @ covariance)
    return matrix_vector(shrinkage, scores), shrinkage


def _scoring_step(
    subjects: Subjects, scores: Tensor, information: Tensor, given: CovariateScores, slopes: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A step of Fisher scoring for the prior's slopes (T, K) and covariance (K, K), and the scores' mean shrinkage.

    It takes the subjects' C⁻¹ for multiples of their mean, and so is exact where all gave the same responses.
    """
    values, k = given.values.double(), len(covariance)
    prior = _prior_covariance(given, slopes, covariance)
    residuals, shrinkage = _residuals(scores - matrix_vector(information, values @ slopes), information, prior)
    weights = (shrinkage @ information).flatten(1)
    usual = subjects.mean(weights.T.expand(-1, len(scores))).view(k, k)
    # Nothing lies outside the simplex's plane. Within it, one more subject keeps the inverse finite.
    identity = torch.ones_like(usual[0]).diag()
    variance = (identity - 1 / k) @ inverse(usual + identity / subjects.total) @ (identity - 1 / k)
    multiples = (weights @ variance.flatten()).expand(len(scores))
    multiples = multiples / subjects.mean(multiples).clamp(min=1e-300)

    design = subjects.inner(values.T * multiples, values.T) + torch.ones_like(slopes[:, 0]).diag()
    change = torch.linalg.solve_ex(design, subjects.inner(values.T, residuals.T)).result @ variance
    excess = variance @ (subjects.inner(residuals.T, residuals.T) / subjects.total - usual) @ variance
    excess = (excess - change.T @ design @ change / subjects.total) / subjects.mean(multiples.square()).clamp(min=1)
    variances, axes = torch.linalg.eigh(covariance + excess)
    return slopes + change, axes * variances.clamp(0, 1) @ axes.T, 1 - (usual @ covariance).trace() / (k - 1)
