"""The one fitting loop of `bayes`, for every family."""

from dataclasses import replace

import torch

from torchgom import _tuning as tuning
from torchgom._messages import warn_not_converged
from torchgom._progress import progress
from torchgom.encoding.observations import Observations
from torchgom.estimators import covariate_scores
from torchgom.estimators.bayes.covariates import ScoreLikelihood, covariate_means
from torchgom.estimators.bayes.intervals import vertex_precision, with_parameter_uncertainty
from torchgom.estimators.bayes.newton import NewtonByRow
from torchgom.estimators.bayes.population import Model
from torchgom.estimators.bayes.posterior import log_likelihood, points_suffice
from torchgom.estimators.bayes.quadrature import Points
from torchgom.estimators.bayes.quasi_newton import QuasiNewton
from torchgom.estimators.bayes.starts import Blend, starts
from torchgom.estimators.bayes.update import InitialValues, Update
from torchgom.estimators.bayes.weights import choose_weights, fitting_weights
from torchgom.estimators.covariate_scores import CovariateScores, learn_scores, read_scores, views_of
from torchgom.estimators.estimator import BATCH, Convergence, Estimate, Parameters
from torchgom.estimators.factors import with_factors_of
from torchgom.estimators.linear_scores import linear_scores, working_model
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.start import Start


def fit(data: Observations, start: Estimate, settings: Settings, *, with_uncertainty: bool) -> Estimate:
    """Learn the model from the spectral `start`, or from an earlier fit to the same subjects."""
    family = settings.response_family

    # The weights. A refit keeps the earlier fit's choices, and M has the weights as they were given.
    choices = dict(start.parameters.choices)
    if not choices:
        choices, start = choose_weights(data, start, settings)
    subjects = fitting_weights(data.subjects, choices)
    if subjects is not data.subjects:
        data, start = data.under(subjects), replace(start, views=None)

    # What takes the responses' mean for linear in the memberships sees counts without their batches' factors.
    earlier = start.parameters.state
    data = replace(data, responses=with_factors_of(earlier, data.responses))
    linear = replace(data, responses=data.responses.adjusted())

    # The shape of the problem picks the update. A refit by L-BFGS stays with it.
    is_wide = family.steps_by_row(subjects.total, data.responses.matrix.n_cols, data.responses.known)
    row_prior = family.row_prior(linear.responses, settings.eps) if is_wide and "position" not in earlier else None

    def run(initial: InitialValues) -> Estimate:
        update = QuasiNewton(data, initial, settings) if row_prior is None else NewtonByRow(data, initial, row_prior)
        own = choices | {"n_covariate_parameters": initial.n_covariate_parameters}
        return _run(update, data, initial, replace(start.parameters, choices=own), settings, with_uncertainty)

    # One run, or the likeliest of several.
    if ("position" if row_prior is None else "concentration") in earlier:
        estimate = run(_earlier_values(data, start, settings))
    else:
        estimates = (run(_initial_values(linear, start, blend, settings)) for blend in starts(linear, start, settings))
        is_single = settings.n_init in ("auto", 1)
        estimate = next(estimates) if is_single else max(estimates, key=lambda own: log_likelihood(data, own, family))

    if not estimate.convergence.converged:
        warn_not_converged("bayes", estimate.convergence.iterations or 0)
    if with_uncertainty:
        own = estimate.parameters.choices | {"points_suffice": points_suffice(data, estimate, family)}
        estimate = replace(estimate, parameters=replace(estimate.parameters, choices=own))
    return estimate


def _run(
    update: Update,
    data: Observations,
    initial: InitialValues,
    parameters: Parameters,
    settings: Settings,
    with_uncertainty: bool,
) -> Estimate:
    """From one start. Of `parameters`, the items, the views and the choices are kept."""
    subjects, known = data.subjects, data.responses.known

    # The loop: an E-step and an update, until the update finds nothing more to gain.
    iterations, done, converged = update.iterations(), 0, False
    for _ in progress(range(settings.max_iter or update.max_iterations), "Refining"):
        if converged := next(iterations, "finished") == "finished":
            break
        done += 1

    # A fit by EP keeps points too, for `log_prob`.
    model, points = update.model(), update.points()
    state, own_choices = update.saved()
    choices = parameters.choices | own_choices | {"quadrature": points is not None}
    points = points or Points.draw(model.concentration, tuning.MOST_POINTS)
    state |= model.as_state() | covariate_scores.as_state(initial.maps)
    state |= points.as_state(model.concentration, subjects.total)
    if (by_batch := update.batch_concentrations()) is not None:
        masses = torch.stack([points.log_masses(own, subjects.total) for own in by_batch])
        state |= {BATCH + "concentration": by_batch, BATCH + "log_masses": masses}
    parameters = replace(parameters, item_probs=model.likelihood.profiles(), state=state, choices=choices)

    mean, covariance = update.posteriors(parameters)
    if with_uncertainty:
        held = vertex_precision(known, subjects, covariance)
        parameters = replace(parameters, state=state | {"vertex_covariance": update.vertex_covariance(held)})
        counts = update.observation_counts().to(mean.dtype)
        for rows in subjects.chunks(4 * mean.shape[1] ** 2):
            covariance[rows] = with_parameter_uncertainty(parameters, mean[rows], covariance[rows], counts[rows])
    if known.labels is not None:
        mean, covariance = known.with_labelled(mean), covariance.mul_((known.labels < 0)[:, None, None])
    return Estimate(
        mean.T.contiguous(),
        parameters,
        covariate_means(data.covariates, mean, covariance),
        {"covariance": covariance} if with_uncertainty else {},
        Convergence(converged, done, concentration=model.concentration.tolist()),
    )


def _initial_values(data: Observations, start: Estimate, blend: Blend, settings: Settings) -> InitialValues:
    family, subjects, responses = settings.response_family, data.subjects, data.responses
    memberships = responses.known.with_labelled(blend.memberships.T).T
    item_probs = responses.known.with_given(blend.item_probs)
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
    n_parameters = sum(own.n_parameters for own in learned)
    prior = start.earlier_prior if isinstance(start, Start) and blend.item_probs is start.item_probs else None
    if prior and prior.covariates and len(prior.score_variances[0]) == len(covariates.axes):
        variance, noise = covariates.axes.new_tensor(prior.score_variances)  # both fits' axes go by ascending variance
        covariates = covariates._replace(variance=variance, noise=noise)
    return InitialValues(likelihood, memberships.T, maps, scores, covariates, n_parameters, None, prior)


def _earlier_values(data: Observations, earlier: Estimate, settings: Settings) -> InitialValues:
    state, memberships = earlier.parameters.state, earlier.memberships.T
    without_factors = {name: value for name, value in state.items() if name != "log_factors"}  # the update has those
    model = Model.of(replace(earlier.parameters, state=without_factors), settings.response_family, torch.float64)
    if data.covariates is None:
        scores = read_scores(state, None, memberships)
    else:
        blocks = (read_scores(state, block, memberships[rows]) for rows, block in data.covariates.matrix.blocks())
        scores = CovariateScores(*map(torch.cat, zip(*blocks, strict=True)))
        scores = scores if scores.values.shape[1] else scores._replace(known=scores.known[:1])
    maps, n_parameters = covariate_scores.maps_of(state), earlier.parameters.choices.get("n_covariate_parameters", 0)
    return InitialValues(model.likelihood, memberships, maps, scores, model.covariates, n_parameters, earlier)
