"""The path through a fit: begin, climb on a sample, climb on all subjects, and score them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgom._messages import warn
from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.categorical import saved_state
from torchgom.estimators.bayes.categorical.answers import Answers
from torchgom.estimators.bayes.categorical.objective import Objective
from torchgom.estimators.bayes.categorical.ordinal_start import ordinal_start
from torchgom.estimators.bayes.categorical.outline import Outline
from torchgom.estimators.bayes.categorical.parameters import Layout, Parameters
from torchgom.estimators.bayes.categorical.points import Points
from torchgom.estimators.bayes.categorical.propagation import Propagation
from torchgom.estimators.bayes.categorical.quadrature import Quadrature
from torchgom.estimators.bayes.categorical.search import Search
from torchgom.estimators.bayes.covariates.likelihood import CovariateModel
from torchgom.estimators.bayes.covariates.means import covariate_means
from torchgom.estimators.bayes.covariates.reduction import reduce
from torchgom.estimators.bayes.covariates.summaries import Summary, measured, summaries_as_state, summaries_of
from torchgom.estimators.bayes.uncertainty import vertex_covariance, with_doubt_about_vertices
from torchgom.estimators.estimate import Convergence, Estimate
from torchgom.estimators.levels import Levels
from torchgom.estimators.method import State
from torchgom.estimators.settings import Settings
from torchgom.linalg.lbfgs import Descent
from torchgom.linalg.subjects import Subjects

_SAMPLE = 4000
"""With over twice as many subjects, most steps are taken on a sample of this size."""
_TOLERANCE = 0.05
"""In nats. A parameter that is a third of a standard error from its best value costs about this much."""
_TOLERANCE_A_SUBJECT = 1e-4
"""In nats. Gains below this are no larger than the integral's own error, and change no prediction."""


class _Beginning(NamedTuple):
    summaries: list[Summary]
    answers: Answers
    layout: Layout
    search: Search


def refine(data: Observations, start: Estimate, settings: Settings) -> Estimate:
    """Learn the curves, the prior and the covariates' model, and return the posterior mean memberships."""
    resumed = "position" in start.state
    summaries, answers, layout, search = (_resume if resumed else _begin)(data, start, settings)
    whole = Objective(layout, answers)
    rough = Objective(layout, answers.sample(_SAMPLE)) if data.subjects.n_total > 2 * _SAMPLE else whole
    if not resumed:
        search.choose(rough, _TOLERANCE + _TOLERANCE_A_SUBJECT * data.subjects.total)
    if resumed or rough is not whole:
        search.polish(whole, _TOLERANCE + (0 if resumed else _TOLERANCE_A_SUBJECT * data.subjects.total))

    model, subjects = search.model(whole), data.subjects
    state = model.as_state() | search.integrator.as_state(model, subjects.total) | summaries_as_state(summaries)
    state |= {"level_worth": answers.worth, "position": search.position, "position_axes": layout.axes}
    state |= {"position_concentration": layout.concentration, "joint": subjects.zeros(1) + search.joint}
    mean, covariance = _posteriors(data, state)
    _warn_of_failure(search, subjects, mean, covariance)
    per_subject = {}
    if not resumed:
        scores, n_answers = search.integrator.scores(model, rough.answers), answers.n_answers
        vertices = vertex_covariance(scores, rough.answers.subjects, subjects.total)
        doubt = n_answers[..., None] * covariance @ model.restraint.to(covariance) @ covariance
        per_subject["covariance"] = with_doubt_about_vertices(mean, covariance + doubt, vertices, subjects.total)
    pure = model.curves.log_probs(torch.ones_like(model.concentration).diag()).exp()
    return Estimate(
        mean.T.contiguous(),
        pure[: data.responses.matrix.n_cols],
        covariate_means(data.covariates, mean, covariance),
        state,
        per_subject,
        Convergence(search.converged, search.iterations, concentration=model.concentration.tolist()),
    )


def _begin(data: Observations, start: Estimate, settings: Settings) -> _Beginning:
    levels = Levels(data.responses.groups)
    if settings.link == "logit":
        start = ordinal_start(data.responses, levels, start, settings)
    outline = Outline(data.responses, levels, start)
    reduction = reduce(data.covariates, outline.scores)
    covariates = CovariateModel.start(reduction, data.subjects, outline.memberships)
    answers = Answers(data.responses.matrix, levels, outline.worth, reduction.measures)
    layout = Layout(settings.link, settings.eps, outline.concentration, covariates.axes, reduction.summaries)
    position = Parameters(layout, answers).packed(outline.probs, covariates)
    integrator = Quadrature(Points.draw(outline.concentration), data.subjects.n_total)
    return _Beginning(reduction.summaries, answers, layout, Search(position, integrator, Descent()))


def _resume(data: Observations, start: Estimate, settings: Settings) -> _Beginning:
    """From an earlier fit, whose summaries, integral and choice of likelihood are kept."""
    state = {name: x.double() for name, x in start.state.items()}
    summaries, measures = summaries_of(state), measured(state, data.covariates, start.memberships.T)
    levels = Levels(data.responses.groups)
    answers = Answers(data.responses.matrix, levels, state["level_worth"], measures)
    layout = Layout(settings.link, settings.eps, state["position_concentration"], state["position_axes"], summaries)
    integrator = Quadrature(Points.of(state)) if "points" in state else Propagation()
    search = Search(state["position"], integrator, start.curvature, state["restraint"], bool(state["joint"]))
    return _Beginning(summaries, answers, layout, search)


def _posteriors(data: Observations, state: State) -> tuple[Tensor, Tensor]:
    """Means (N, K) and covariances (N, K, K), as for new subjects, so that the two agree."""
    subjects, items, k = data.subjects, data.responses.groups, len(state["concentration"])
    mean, covariance = (subjects.empty(subjects.n, *x, dtype=data.responses.matrix.dtype) for x in ((k,), (k, k)))
    for rows in subjects.chunks(sum(part.matrix.n_cols for part in data.parts) + k * k, least=2048):
        responses, *rest = (part.matrix.block(rows) for part in data.parts)
        mean[rows], covariance[rows] = saved_state.posterior(state, items, responses, rest[0] if rest else None)
    return mean, covariance


def _warn_of_failure(search: Search, subjects: Subjects, mean: Tensor, covariance: Tensor) -> None:
    if not search.converged:
        warn(
            f'method="bayes" had not converged after {search.iterations} iterations. The data may support fewer '
            "profiles."
        )
    known = subjects.mean(mean.square().sum(1)) - subjects.mean(mean.T).square().sum()
    if subjects.mean(covariance.diagonal(dim1=1, dim2=2).sum(1)) > 9 * known:  # nine tenths of the variance is open
        warn(
            'method="bayes" could hardly tell the subjects apart on some profiles, so its memberships and intervals '
            "are unreliable. Try fewer profiles or more items."
        )
