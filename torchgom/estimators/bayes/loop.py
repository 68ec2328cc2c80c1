"""The one fitting loop of `bayes`, for every family."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import warn, warn_not_converged
from torchgom._progress import progress
from torchgom.encoding.observations import Observations
from torchgom.estimators import covariate_scores
from torchgom.estimators.bayes.covariates import ScoreLikelihood, covariate_means
from torchgom.estimators.bayes.newton import NewtonByRow
from torchgom.estimators.bayes.population import Model
from torchgom.estimators.bayes.quadrature import Points
from torchgom.estimators.bayes.quasi_newton import QuasiNewton
from torchgom.estimators.bayes.update import InitialValues, Update
from torchgom.estimators.bayes.weights import choose_weights, fitting_weights
from torchgom.estimators.covariate_scores import CovariateScores, learn_scores, read_scores, views_of
from torchgom.estimators.estimator import Convergence, Estimate
from torchgom.estimators.linear_scores import linear_scores, working_model
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.start import other_start
from torchgom.linalg.matrix import observed
from torchgom.linalg.subjects import Subjects


def fit(data: Observations, start: Estimate, settings: Settings, *, with_uncertainty: bool) -> Estimate:
    """Learn the model from the spectral `start`, or from an earlier fit to the same subjects."""
    family, covariates = settings.response_family, data.covariates

    # The weights. A refit keeps the earlier fit's choices, and M has the weights as they were given.
    choices = dict(start.parameters.choices)
    if not choices:
        choices, start = choose_weights(data, start, settings)
    subjects = fitting_weights(data.subjects, choices)
    if subjects is not data.subjects:
        data, start = data.under(subjects), replace(start, views=None)

    # The shape of the problem picks the update. A refit by L-BFGS stays with it.
    is_wide, earlier = family.steps_by_row(subjects.total, data.responses.matrix.n_cols), start.parameters.state
    row_prior = family.row_prior(data.responses, settings.eps) if is_wide and "position" not in earlier else None
    if ("position" if row_prior is None else "concentration") in earlier:
        initial = _earlier_values(data, start, settings)
    else:
        initial, choices["n_covariate_parameters"] = _spectral_values(data, start, settings)
    update: Update = (
        QuasiNewton(data, initial, settings) if row_prior is None else NewtonByRow(data, initial, row_prior)
    )

    # The loop: an E-step and an update, until the update finds nothing more to gain.
    iterations, done, converged = update.iterations(), 0, False
    for _ in progress(range(update.max_iterations), "Refining"):
        if converged := next(iterations, "finished") == "finished":
            break
        done += 1
    else:
        warn_not_converged("bayes", done)

    # A fit by EP keeps points too, for `log_prob`.
    model, points = update.model(), update.points()
    state, own_choices = update.saved()
    choices |= own_choices | {"quadrature": points is not None}
    points = points or Points.draw(model.concentration, tuning.MOST_POINTS)
    state |= model.as_state() | covariate_scores.as_state(initial.maps)
    state |= points.as_state(model.concentration, subjects.total)
    item_probs = model.likelihood.mean(torch.ones_like(model.concentration).diag()).T
    parameters = replace(start.parameters, item_probs=item_probs, state=state, choices=choices)

    mean, covariance = update.posteriors(parameters)
    _warn_if_unmeasured(subjects, mean, covariance)
    return Estimate(
        mean.T.contiguous(),
        parameters,
        covariate_means(covariates, mean, covariance),
        {"covariance": update.with_parameter_uncertainty(mean, covariance)} if with_uncertainty else {},
        Convergence(converged, done, concentration=model.concentration.tolist()),
    )


def _spectral_values(data: Observations, start: Estimate, settings: Settings) -> tuple[InitialValues, float]:
    """Also how many parameters the covariates' scores take."""
    family, subjects, responses = settings.response_family, data.subjects, data.responses
    memberships, item_probs = _family_start(data, start, settings)
    likelihood = family.initial_likelihood(responses, item_probs, memberships.T)

    # The covariates are regressed on the linear scores, which owe nothing to them. One with more information is longer.
    learned = []
    if data.covariates is not None:
        model = working_model(family, responses.groups, item_probs, subjects.mean(memberships))
        signs, information = linear_scores(model, responses)
        sizes = information.diagonal(dim1=1, dim2=2).sum(1).expand(subjects.n)
        signs = (signs.T / (sizes + subjects.mean(sizes)).clamp(min=1e-300)).to(memberships.dtype)
        learned = [learn_scores(view, signs, for_likelihood=True) for view in start.views or views_of(data.covariates)]
    maps, scores = [own.map for own in learned], CovariateScores.beside([own.scores for own in learned], memberships.T)
    covariates = ScoreLikelihood.initial(maps, scores, subjects, memberships.T)
    initial = InitialValues(likelihood, memberships.T, maps, scores, covariates, None)
    return initial, sum(own.n_parameters for own in learned)


def _family_start(data: Observations, start: Estimate, settings: Settings) -> tuple[Tensor, Tensor]:
    """Π (K, N) and Θ (D, K). If the family has `starting_columns`, they are from those, in the order of `start`."""
    family, subjects, (k, _) = settings.response_family, data.subjects, start.memberships.shape
    memberships, columns = start.memberships.nan_to_num(1 / k), family.starting_columns(data.responses, k)
    if columns is None:
        return memberships, start.item_probs
    own, matrix = other_start(columns, start, settings).memberships, data.responses.matrix
    sums = matrix.map(lambda block, _: block.nan_to_num()).sum_over_subjects(own).T
    counts, overlap = matrix.map(lambda block, _: observed(block)).sum_over_subjects(own).T, subjects.inner(own, own)
    means = sums / counts.clamp(min=1e-9) @ torch.linalg.pinv(overlap / overlap.sum(0))
    return own, family.into_range(means.T, data.responses.groups, 1e-3).T


def _earlier_values(data: Observations, earlier: Estimate, settings: Settings) -> InitialValues:
    state, memberships = earlier.parameters.state, earlier.memberships.T
    model = Model.of(earlier.parameters, settings.response_family, torch.float64)
    if data.covariates is None:
        scores = read_scores(state, None, memberships)
    else:
        blocks = (read_scores(state, block, memberships[rows]) for rows, block in data.covariates.matrix.blocks())
        scores = CovariateScores(*map(torch.cat, zip(*blocks, strict=True)))
        scores = scores if scores.values.shape[1] else scores._replace(known=scores.known[:1])
    return InitialValues(
        model.likelihood, memberships, covariate_scores.maps_of(state), scores, model.covariates, earlier
    )


def _warn_if_unmeasured(subjects: Subjects, mean: Tensor, covariance: Tensor) -> None:
    between = subjects.mean(mean.square().sum(1)) - subjects.mean(mean.T).square().sum()
    within = subjects.mean(covariance.diagonal(dim1=1, dim2=2).sum(1))
    if between < tuning.LEAST_MEASURED * (between + within):
        warn(
            'method="bayes" could hardly tell the subjects apart on some profiles, so its memberships and intervals '
            "are unreliable. Try fewer profiles or more items."
        )
