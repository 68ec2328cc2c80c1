"""Joint maximum likelihood: Π and Θ that maximise the likelihood of the responses, by over-relaxed EM."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom._messages import InputError, warn
from torchgom._progress import progress
from torchgom.encoding.families.choices import Choices, as_probabilities
from torchgom.encoding.observations import Groups, Observations
from torchgom.estimators.estimate import Convergence, Estimate
from torchgom.estimators.levels import Levels
from torchgom.estimators.method import Method, State

MAX_ITERATIONS = 5000
TOLERANCE = 2e-7
"""The fit has converged when an iteration adds less than this to the log likelihood of an average answer."""
_LEAST = 1e-6
"""No probability or membership goes below this, since EM cannot bring one back from 0."""
_SCORING_STEPS = 14
_START = "start_"


class JointLikelihood(Method):
    description = "joint maximum likelihood on the responses"
    refines = True
    uses_covariates = False

    def check(self, k: int | None) -> None:
        super().check(k)
        if not isinstance(self.settings.response_family, Choices):
            raise InputError(f'method="jml" does not take family={self.settings.family!r}. Use method="bayes".')

    def refine(self, data: Observations, start: Estimate) -> Estimate:
        found = refine(data, start, self.settings.eps)
        if data.covariates is None:
            return found
        return replace(found, state=found.state | {_START + name: value for name, value in start.state.items()})

    def score(
        self, state: State, items: Groups, responses: Tensor, covariates: Tensor | None, views: Sequence[slice] = ()
    ) -> Tensor:
        """The likelihood says nothing of a subject with covariates alone, who gets the spectral start's score."""
        scores = score(state, items, responses, covariates)
        if covariates is None:
            return scores
        start = {name.removeprefix(_START): value for name, value in state.items() if name.startswith(_START)}
        silent = responses.isnan().all(1, keepdim=True)
        return torch.where(silent, super().score(start, items, responses, covariates, views), scores)


class _Point(NamedTuple):
    memberships: Tensor
    """(N, K)"""
    item_probs: Tensor


def refine(data: Observations, start: Estimate, eps: float) -> Estimate:
    """Climb from `start`. The covariates play no part in the likelihood; M is their regression on the result."""
    items, eps = data.responses.groups, max(eps, _LEAST)
    memberships = start.memberships.T.nan_to_num() + 0.02
    point = _Point(memberships / memberships.sum(1, keepdim=True), as_probabilities(start.item_probs.T, items, eps).T)
    likelihood, n_answers, plain = _em_step(data, point, eps)
    history, reach, stalled, converged = [likelihood], 1.0, False, False
    for _ in progress(range(MAX_ITERATIONS), "Maximising the likelihood"):
        if stalled:
            plain = _settle(data, point)
        trial = plain if reach == 1 else _beyond(point, plain, reach, items, eps)
        likelihood, _, following = _em_step(data, trial, eps)
        gain = likelihood - history[-1]
        if gain >= 0:
            point, plain = trial, following
            history.append(likelihood)
        small = not gain > TOLERANCE * n_answers
        if small and stalled:
            converged = True
            break
        stalled, reach = small and reach == 1, 1.0 if small else reach * 1.5
    if not converged:
        warn(f'method="jml" had not converged after {MAX_ITERATIONS} iterations. The data may support fewer profiles.')
    means = _regress(data, point.memberships)
    return Estimate(
        point.memberships.T.contiguous(),
        point.item_probs,
        means,
        state={"item_probs": point.item_probs, "covariate_means": means},
        convergence=Convergence(converged, len(history) - 1, history),
    )


def _em_step(data: Observations, point: _Point, eps: float) -> tuple[float, float, _Point]:
    """The log likelihood at `point`, the number of answers, and where EM goes next."""
    subjects, items, levels = data.subjects, data.responses.groups, Levels(data.responses.groups)
    probs = levels.probs(point.item_probs).to(point.memberships.dtype)
    memberships = torch.empty_like(point.memberships)
    totals, expected = subjects.zeros(2), subjects.zeros(*probs.shape)
    for rows in subjects.chunks(len(probs)):
        counts, current = levels.counts(data.responses.matrix.block(rows)), point.memberships[rows]
        fitted = current @ probs.T
        ratio = counts / fitted
        by_subject = [(counts * fitted.log()).sum(1, dtype=torch.float64), counts.sum(1).double()]
        totals += subjects.weigh(torch.stack(by_subject), rows).sum(1)
        expected += (subjects.weigh(current.T, rows) @ ratio).T
        shares = current * (ratio @ probs) + _LEAST**2
        memberships[rows] = shares / shares.sum(1, keepdim=True)
    expected = subjects.all_sum(expected) * probs
    answers = levels.totals(expected)[: len(point.item_probs)]
    item_probs = torch.where(answers > 0, expected[: len(answers)] / answers, point.item_probs)
    likelihood, n_answers = subjects.all_sum(totals).tolist()
    return likelihood, n_answers, _Point(memberships, as_probabilities(item_probs.T, items, eps).T)


def _beyond(old: _Point, new: _Point, reach: float, items: Groups, eps: float) -> _Point:
    """Go `reach` times as far as EM did, on the log scale."""
    memberships = torch.lerp(old.memberships.log(), new.memberships.log(), reach).softmax(1).clamp(min=_LEAST)
    memberships = memberships / memberships.sum(1, keepdim=True)
    probs = torch.lerp(old.item_probs.logit(), new.item_probs.logit(), reach).sigmoid()
    return _Point(memberships, as_probabilities(probs.T, items, eps).T)


def _settle(data: Observations, point: _Point) -> _Point:
    """Give each subject their best memberships under this Θ. EM is slow to raise a membership that is nearly 0."""
    items, memberships = data.responses.groups, torch.empty_like(point.memberships)
    probs, levels = point.item_probs.to(memberships.dtype), Levels(items)
    for rows in data.subjects.chunks(2 * len(probs) + probs.shape[1] ** 2):
        block, old = data.responses.matrix.block(rows), point.memberships[rows]
        new = score({"item_probs": probs}, items, block, None)
        odds = (new @ levels.probs(probs).T) / (old @ levels.probs(probs).T)
        memberships[rows] = torch.where((levels.counts(block) * odds.log()).sum(1, keepdim=True) > 0, new, old)
    return _Point(memberships, point.item_probs)


def _regress(data: Observations, memberships: Tensor) -> Tensor:
    """M (W, K) by weighted least squares of each covariate's observed values on the memberships."""
    subjects, k = data.subjects, memberships.shape[1]
    if data.covariates is None:
        return subjects.zeros(0, k)
    sums = subjects.zeros(data.covariates.matrix.n_cols, k, k + 1)
    for rows in subjects.chunks(sum(part.matrix.n_cols for part in data.parts) + k * k):
        block, current = data.covariates.matrix.block(rows).double(), memberships[rows].double()
        answered = ~data.responses.matrix.block(rows).isnan().all(1)
        seen = subjects.weigh((~block.isnan().T & answered).double(), rows)
        sums[..., :k] += (seen @ (current[:, :, None] * current[:, None]).flatten(1)).unflatten(1, (k, k))
        sums[..., k] += (seen * block.T.nan_to_num()) @ current
    sums = subjects.all_sum(sums)
    return (torch.linalg.pinv(sums[..., :k], hermitian=True) @ sums[..., k:])[..., 0]


def score(state: State, items: Groups, responses: Tensor, covariates: Tensor | None) -> Tensor:
    """The most likely memberships (B, K) given Θ and responses (B, D), by a primal-dual interior-point method.

    Covariates are ignored. With n answers, the maximiser over π ≥ 0 of the log likelihood minus n Σπ sums to 1.
    """
    precise = torch.float32 if responses.device.type == "mps" else torch.float64
    levels = Levels.padded(items)
    probs, counts = levels.probs(state["item_probs"]), levels.counts(responses)
    counts = counts / counts.sum(1, keepdim=True).clamp(min=1e-6)
    k = probs.shape[1]
    squares = (probs[:, :, None] * probs[:, None]).flatten(1)
    memberships = responses.new_ones(responses.shape[0], k, dtype=precise) / k
    slack = torch.ones_like(memberships) / 2
    for _ in range(_SCORING_STEPS):
        fitted = memberships.to(probs.dtype) @ probs.T
        ratio = counts / fitted
        barrier = (0.1 * (memberships * slack).mean(1, keepdim=True)).clamp(min=_LEAST) / memberships
        curvature = ((ratio / fitted) @ squares).to(precise).unflatten(1, (k, k)) + (slack / memberships).diag_embed()
        step = (torch.linalg.inv_ex(curvature).inverse * ((ratio @ probs) - 1 + barrier)[:, None]).sum(2) / memberships
        slack_step = barrier / slack - 1 - step
        length = 0.99 / torch.maximum(-step, -slack_step).amax(1, keepdim=True).clamp(min=0.99)
        memberships, slack = memberships * (1 + length * step), slack * (1 + length * slack_step)
    return (memberships / memberships.sum(1, keepdim=True)).to(responses.dtype)
