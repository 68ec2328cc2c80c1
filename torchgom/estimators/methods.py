"""The three methods behind one pair of calls."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchgom.encoding.observations import Groups, Observations
from torchgom.encoding.scanning import moments
from torchgom.estimators import bayes, jml
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import completion, vertices
from torchgom.estimators.spectral.completion import FactorModel
from torchgom.estimators.spectral.subspace import Subspace

Scorer = Callable[[Mapping[str, Tensor], Groups, Tensor, Tensor | None], Tensor]
_START = "start_"


def _score_jml(state: Mapping[str, Tensor], items: Groups, responses: Tensor, covariates: Tensor | None) -> Tensor:
    """The likelihood says nothing of a subject with covariates alone, who gets the spectral start's score."""
    scores = jml.score(state, items, responses, covariates)
    if covariates is None:
        return scores
    start = {name.removeprefix(_START): value for name, value in state.items() if name.startswith(_START)}
    silent = responses.isnan().all(1, keepdim=True)
    return torch.where(silent, vertices.score(start, items, responses, covariates), scores)


SCORERS: dict[str, Scorer] = {"spectral": vertices.score, "bayes": bayes.score, "jml": _score_jml}


class Problem:
    """Data and a number of profiles, with the work that every α shares done once."""

    def __init__(self, data: Observations, k: int, settings: Settings) -> None:
        self.data, self.k, self.settings = data, k, settings
        self.factors = completion.learn(data, k - 1) if any(part.gaps for part in data.parts) else None
        self._subspaces: dict[bool, Subspace] = {}

    def _factors(self, alpha: float) -> FactorModel | None:
        if self.factors is None or alpha:
            return self.factors
        return self.factors.ignoring_covariates(self.data.responses.matrix.n_cols)

    def subspace(self, alpha: float) -> Subspace:
        """With gaps, α = 0 has a subspace of its own, in which covariates fill in nothing."""
        shared = self.factors is None or alpha > 0
        if shared not in self._subspaces:
            parts = completion.complete(self.data, self._factors(alpha))
            self._subspaces = {shared: Subspace(parts, self.k, self.settings.steps)}
        return self._subspaces[shared]

    def spectral(self, alpha: float, variances: Tensor | None = None) -> Estimate:
        """The paper's estimate. `variances`, those of the covariate columns, saves a pass if they are known."""
        data, subspace = self.data, self.subspace(alpha)
        subspace.forget_parts()
        found = vertices.estimate(subspace, alpha, data.responses.groups, self.settings.eps)
        self._subspaces.clear()
        factors = self._factors(alpha)
        if factors is None:
            if data.covariates is not None and variances is None:
                variances = moments(data.covariates.matrix, gaps=False)[2]
            profiles = torch.cat([found.item_probs, found.covariate_means])
            factors = completion.implied(data, profiles, found.memberships, variances)
            factors = factors if alpha else factors.ignoring_covariates(len(found.item_probs))
        return replace(found, state=found.state | vars(factors))


def refine(data: Observations, start: Estimate, settings: Settings) -> Estimate:
    """The estimate of `settings.method`, from the spectral one."""
    if settings.method == "spectral":
        return start
    better = (bayes if settings.method == "bayes" else jml).refine(data, start, settings.eps)
    if settings.method == "jml" and data.covariates is not None:
        better = replace(better, state=better.state | {_START + name: value for name, value in start.state.items()})
    return replace(better, facts=start.facts | better.facts)
