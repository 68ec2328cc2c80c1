"""Joint maximum likelihood: Π and Θ that maximise the likelihood of the responses, by over-relaxed EM."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import warn_not_converged
from torchgom._progress import progress
from torchgom.encoding.observations import Observations
from torchgom.estimators.estimator import Convergence, Estimate, Estimator, Parameters, Words
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import Spectral
from torchgom.families import Family
from torchgom.families.likelihood import Likelihood
from torchgom.linalg.matrix import outer, precise_dtype
from torchgom.linalg.ridge import regress_columns

_LEAST = 1e-6
"""No probability or membership goes below this, since EM cannot bring one back from 0."""
_START = "start_"
"""Before the names of the spectral start's state."""


class JointLikelihood(Estimator):
    """The likelihood says nothing of a subject with covariates alone, who gets the spectral start's memberships."""

    words = Words(
        description="joint maximum likelihood on the responses",
        covariates="",
        alpha="Joint maximum likelihood uses the answers alone, so the covariates shaped no profile.",
        remedy=Spectral.words.remedy,
        turn_remedy=Spectral.words.turn_remedy,
        bias=Spectral.words.bias,
    )

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.spectral = Spectral(settings)

    def alpha(self) -> None:
        return None

    def refine(self, data: Observations, start: Estimate) -> Estimate:
        estimate = self.refit(data, start)
        if data.covariates is None:
            return estimate
        state = {_START + name: value for name, value in self.spectral.refine(data, start).parameters.state.items()}
        return replace(estimate, parameters=replace(estimate.parameters, state=state))

    def refit(self, data: Observations, earlier: Estimate) -> Estimate:
        """The covariates play no part in the likelihood. M is their regression on the result."""
        problem = _Problem(data, self.family, max(self.settings.eps, _LEAST))
        point, convergence = problem.maximise(earlier, self.settings.max_iter or tuning.JML_ITERATIONS)
        parameters = replace(earlier.parameters, item_probs=point.item_probs, state={})
        means = earlier.covariate_means
        if data.covariates is not None:
            means = regress_columns(data.covariates.matrix, point.memberships)
        return Estimate(point.memberships.T.contiguous(), parameters, means, convergence=convergence)

    def memberships(self, parameters: Parameters, responses: Tensor, covariates: Tensor | None) -> Tensor:
        memberships = most_likely_memberships(self.likelihood(parameters).by_level(), responses)
        if covariates is None:
            return memberships
        expected = self.spectral.memberships(_of_start(parameters), responses, covariates)
        return torch.where(responses.isnan().all(1, keepdim=True), expected, memberships)

    def with_profiles(self, parameters: Parameters, item_probs: Tensor, order: Tensor) -> Parameters:
        start = _of_start(parameters)
        state = self.spectral.with_profiles(start, parameters.item_probs[:, order], order).state if start.state else {}
        return replace(parameters, item_probs=item_probs, state={_START + name: x for name, x in state.items()})

    def largest_shapes(self, parameters: Parameters) -> dict[str, tuple[int, ...]]:
        return {_START + name: shape for name, shape in self.spectral.largest_shapes(_of_start(parameters)).items()}


def _of_start(parameters: Parameters) -> Parameters:
    state = {name.removeprefix(_START): value for name, value in parameters.state.items() if name.startswith(_START)}
    return replace(parameters, state=state)


class _Point(NamedTuple):
    memberships: Tensor
    """(N, K)"""
    item_probs: Tensor


class _Problem:
    def __init__(self, data: Observations, family: Family, eps: float) -> None:
        self.responses, self.items, self.subjects = data.responses.matrix, data.responses.groups, data.subjects
        self.family, self.eps, self.known = family, eps, data.responses.known

    def maximise(self, start: Estimate, max_iterations: int) -> tuple[_Point, Convergence]:
        """Each step goes further than EM's by a factor that grows while the likelihood rises."""
        memberships = start.memberships.T.nan_to_num() + 0.02
        point = self._valid(memberships / memberships.sum(1, keepdim=True), start.item_probs)
        log_likelihood, n_observations, by_em = self._em_step(point)
        history, relaxation, stalled = [log_likelihood], 1.0, False
        for _ in progress(range(max_iterations), "Maximising the likelihood"):
            if stalled:
                by_em = self._with_best_memberships(point)
            trial = by_em if relaxation == 1 else self._beyond(point, by_em, relaxation)
            log_likelihood, _, following = self._em_step(trial)
            gain = log_likelihood - history[-1]
            if gain >= 0:
                point, by_em = trial, following
                history.append(log_likelihood)
            is_small = not gain > tuning.JML_TOLERANCE * n_observations
            if is_small and stalled:
                return point, Convergence(True, len(history) - 1, history)
            stalled, relaxation = is_small and relaxation == 1, 1.0 if is_small else relaxation * 1.5
        warn_not_converged("jml", max_iterations)
        return point, Convergence(False, len(history) - 1, history)

    def _valid(self, memberships: Tensor, item_probs: Tensor) -> _Point:
        """With Θ within its range, and what is known held."""
        item_probs = self.family.into_range(item_probs.T, self.items, self.eps).T
        return _Point(self.known.with_labelled(memberships), self.known.with_given(item_probs))

    def _likelihood(self, point: _Point) -> Likelihood:
        return self.family.likelihood(self.items, point.item_probs, {}).by_level().to(point.memberships.dtype)

    def _em_step(self, point: _Point) -> tuple[float, float, _Point]:
        """The log likelihood at `point`, the number of observations, and where EM goes next."""
        subjects, likelihood = self.subjects, self._likelihood(point)
        probs, memberships = likelihood.coefficients, torch.empty_like(point.memberships)
        totals, expected = subjects.zeros(2), subjects.zeros(*probs.shape)
        for rows in subjects.chunks(len(probs)):
            values, current = likelihood.values(self.responses.block(rows)), point.memberships[rows]
            eta = current @ probs.T
            gradient = likelihood.derivatives(values, eta, None)[0]
            terms = likelihood.log_density(values, eta).sum(1, dtype=torch.float64), values.sum(1).double()
            totals += subjects.weigh(torch.stack(terms), rows).sum(1)
            expected += (subjects.weigh(current.T, rows) @ gradient).T
            shares = current * (gradient @ probs) + _LEAST**2
            memberships[rows] = shares / shares.sum(1, keepdim=True)
        # Each profile's expected count of a level, over that of all the item's levels.
        expected, n_columns = subjects.all_sum(expected) * probs, len(point.item_probs)
        answers = likelihood.item_totals(expected)[:n_columns]
        item_probs = torch.where(answers > 0, expected[:n_columns] / answers, point.item_probs)
        log_likelihood, n_observations = subjects.all_sum(totals).tolist()
        return log_likelihood, n_observations, self._valid(memberships, item_probs)

    def _beyond(self, old: _Point, new: _Point, relaxation: float) -> _Point:
        """Go `relaxation` times as far as EM did, on the log scale."""
        memberships = torch.lerp(old.memberships.log(), new.memberships.log(), relaxation).softmax(1).clamp(min=_LEAST)
        item_probs = torch.lerp(old.item_probs.logit(), new.item_probs.logit(), relaxation).sigmoid()
        return self._valid(memberships / memberships.sum(1, keepdim=True), item_probs)

    def _with_best_memberships(self, point: _Point) -> _Point:
        """Under this Θ. EM is slow to raise a membership that is nearly 0."""
        likelihood, memberships = self._likelihood(point), torch.empty_like(point.memberships)
        probs = likelihood.coefficients
        for rows in self.subjects.chunks(len(probs) + probs.shape[1] ** 2):
            block, old = self.responses.block(rows), point.memberships[rows]
            new, values = most_likely_memberships(likelihood, block), likelihood.values(block)
            gain = likelihood.log_density(values, new @ probs.T) - likelihood.log_density(values, old @ probs.T)
            memberships[rows] = torch.where(gain.sum(1, keepdim=True) > 0, new, old)
        return _Point(self.known.with_labelled(memberships), point.item_probs)


def most_likely_memberships(likelihood: Likelihood, responses: Tensor) -> Tensor:
    """(B, K), under a likelihood `by_level`, by a primal-dual interior-point method.

    With n observations, the maximiser over π ≥ 0 of the log likelihood minus n Σπ sums to 1.
    """
    precise, probs, values = precise_dtype(responses.device), likelihood.coefficients, likelihood.values(responses)
    values, squares, k = values / values.sum(1, keepdim=True).clamp(min=1e-6), outer(probs), probs.shape[1]
    memberships = responses.new_ones(responses.shape[0], k, dtype=precise) / k
    slack = torch.ones_like(memberships) / 2
    for _ in range(tuning.JML_SCORING_STEPS):
        gradient, curvature = likelihood.derivatives(values, memberships.to(probs.dtype) @ probs.T, None)
        barrier = (0.1 * (memberships * slack).mean(1, keepdim=True)).clamp(min=_LEAST) / memberships
        hessian = (curvature @ squares).to(precise).unflatten(1, (k, k)) + (slack / memberships).diag_embed()
        step = (torch.linalg.inv_ex(hessian).inverse * (gradient @ probs - 1 + barrier)[:, None]).sum(2) / memberships
        slack_step = barrier / slack - 1 - step
        length = 0.99 / torch.maximum(-step, -slack_step).amax(1, keepdim=True).clamp(min=0.99)
        memberships, slack = memberships * (1 + length * step), slack * (1 + length * slack_step)
    return (memberships / memberships.sum(1, keepdim=True)).to(responses.dtype)
