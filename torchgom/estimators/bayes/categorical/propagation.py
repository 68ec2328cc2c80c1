"""The integral by expectation propagation, whose cost does not rise as posteriors sharpen."""

import torch
from torch import Tensor

from torchgom.estimators.bayes.beliefs import ROUNDS, Belief, Beliefs, Factor, on_plane
from torchgom.estimators.bayes.categorical.answers import Answers
from torchgom.estimators.bayes.categorical.factors import AnswerFactors
from torchgom.estimators.bayes.categorical.integrator import Integrator, Model
from torchgom.estimators.bayes.covariates.summaries import Measures
from torchgom.estimators.method import State
from torchgom.linalg.matrix import outer

_WARM_ROUNDS = 2
"""From the beliefs of the step before."""
_WIDEST = 0.1
"""The share of the prior's variance that posteriors may keep, for a Gaussian to pass for their true shape."""


class _Evidence:
    """The data's factors under one model. Work over levels is in `dtype`, and K×K algebra in the model's."""

    def __init__(self, model: Model, dtype: torch.dtype) -> None:
        self.model, self.dtype, self.beliefs = model, dtype, Beliefs(model.concentration)
        self.answers = AnswerFactors(model.curves.to(dtype))
        self.loadings = on_plane(model.covariates.loadings)

    def factor(self, counts: Tensor | None, measures: Measures) -> Factor:
        """With no `counts`, that of the covariates alone."""
        model = self.model
        pull, weight, _ = (part.to(self.loadings.dtype) for part in model.covariates.evidence(measures))
        firmness, n_answers = weight @ outer(self.loadings), 0 if counts is None else counts.sum(1, keepdim=True)

        def renewed(mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
            slope = (pull - weight * (mean @ model.covariates.loadings.T)) @ self.loadings
            if counts is None:
                return slope, firmness
            answered, precision = self.answers(counts, mean.to(self.dtype), spread.to(self.dtype))
            return slope + answered - n_answers * (mean @ on_plane(model.restraint)), firmness + precision

        return renewed


class Propagation(Integrator):
    """Keeps each batch's beliefs, which a small change in the model leaves nearly right."""

    def __init__(self) -> None:
        self.kept: dict[tuple[int, bool], Belief] = {}
        self.answers: Answers | None = None

    def width(self, k: int) -> int:
        return 4 * k * k

    def _belief(self, evidence: _Evidence, answers: Answers, rows: slice, counts: Tensor | None) -> Belief:
        if answers is not self.answers:
            self.kept, self.answers = {}, answers
        key, beliefs = (rows.start, counts is None), evidence.beliefs
        start, rounds = (
            (self.kept[key], _WARM_ROUNDS) if key in self.kept else (beliefs.prior(rows.stop - rows.start), ROUNDS)
        )
        self.kept[key] = beliefs.improved(start, evidence.factor(counts, answers.measures.rows(rows)), rounds)
        return self.kept[key]

    def ascent(
        self, model: Model, answers: Answers, pull: Tensor, weight: Tensor, discount: float
    ) -> tuple[Tensor, Tensor]:
        evidence, dtype, k = _Evidence(model, answers.dtype), answers.dtype, len(model.concentration)
        by_curve, by_shape = [torch.zeros_like(part) for part in model.curves], 0 * model.concentration
        moments, second = 0 * model.restraint, answers.subjects.zeros(answers.subjects.n, k, k, dtype=dtype)
        is_first, doubt = self.answers is None, answers.subjects.zeros(1)
        for rows, counts, _, n_answers, counted in answers.batches(self.width(k)):
            for given, weights in [(counts, counted), (None, -discount * counted)][: 2 if discount else 1]:
                belief = self._belief(evidence, answers, rows, given)
                mean, covariance = belief.memberships.to(dtype), evidence.beliefs.covariance(belief).to(dtype)
                by_shape += (weights * evidence.beliefs.shape_slope(belief)).sum(0)
                second[rows] += weights[..., None] * (covariance + mean[:, :, None] * mean[:, None])
                if given is not None:
                    moments += (counted * n_answers * mean).T @ mean
                    doubt += (counted * covariance.diagonal(dim1=1, dim2=2)).sum()
                    slopes = evidence.answers.curve_slopes(counted * counts, mean, belief.spread.to(dtype), covariance)
                    by_curve = [total + slope for total, slope in zip(by_curve, slopes, strict=True)]
        if is_first:
            shape, doubt = model.concentration, answers.subjects.all_sum(doubt) / answers.subjects.total
            self.is_exact = bool(doubt * (shape.sum() + 1) < _WIDEST * (1 - (shape / shape.sum()).square().sum()))
        with torch.enable_grad():
            loadings = model.covariates.loadings.to(dtype)
            pairs = [*zip(model.curves, by_curve, strict=True), (model.concentration, by_shape)]
            pairs += [(pull @ loadings, second.sum(2)), (weight @ outer(loadings), -second.flatten(1) / 2)]
            return torch.stack([(part * slope).sum().double() for part, slope in pairs]).sum() + torch.nan, moments

    def scores(self, model: Model, answers: Answers) -> Tensor:
        evidence, size, found = _Evidence(model, answers.dtype), len(model.concentration) - 1, []
        for rows, counts, *_ in answers.batches(self.width(size + 1)):
            belief = self._belief(evidence, answers, rows, counts)
            slope, precision = evidence.factor(counts, answers.measures.rows(rows))(belief.memberships, belief.spread)
            covariance = evidence.beliefs.covariance(belief)[:, :-1]
            moved = slope[..., None] * belief.mean[:, None] - precision.unflatten(1, (size, size)) @ covariance
            shape = model.concentration * evidence.beliefs.shape_slope(belief)
            found.append(torch.cat([moved, 0 * shape[:, None], shape[:, None]], dim=1))
        return torch.cat(found)


def posterior(state: State, counts: Tensor, measures: Measures) -> tuple[Tensor, Tensor]:
    """Means (B, K) and covariances (B, K, K)."""
    precise = torch.float32 if counts.device.type == "mps" else torch.float64
    evidence = _Evidence(Model.of({name: value.to(precise) for name, value in state.items()}), counts.dtype)
    belief = evidence.beliefs.improved(evidence.beliefs.prior(counts.shape[0]), evidence.factor(counts, measures))
    return belief.memberships.to(counts.dtype), evidence.beliefs.covariance(belief).to(counts.dtype)
