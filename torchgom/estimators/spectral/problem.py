"""From observations, with or without gaps, to the paper's estimate."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgom.encoding.observations import Observations
from torchgom.encoding.scanning import moments
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import completion, vertices
from torchgom.estimators.spectral.completion import FactorModel
from torchgom.estimators.spectral.subspace import Subspace
from torchgom.estimators.spectral.vertices import Start


class Problem:
    """Data and a number of profiles, with the work that every α shares done once."""

    def __init__(self, data: Observations, k: int, settings: Settings) -> None:
        self.data, self.k, self.settings = data, k, settings
        self.signal = settings.response_family.signal(data)
        seen = self.signal.data
        self.factors = completion.learn(seen, k - 1) if any(part.gaps for part in seen.parts) else None
        self._subspaces: dict[bool, Subspace] = {}

    def _factors(self, alpha: float) -> FactorModel | None:
        if self.factors is None or alpha:
            return self.factors
        return self.factors.ignoring_covariates(self.data.responses.matrix.n_cols)

    def subspace(self, alpha: float) -> Subspace:
        """With gaps, α = 0 has a subspace of its own, in which covariates fill in nothing."""
        shared = self.factors is None or alpha > 0
        if shared not in self._subspaces:
            parts = completion.complete(self.signal.data, self._factors(alpha))
            self._subspaces = {shared: Subspace(parts, self.k, self.settings.steps)}
        return self._subspaces[shared]

    def spectral(self, alpha: float, variances: Tensor | None = None) -> Start:
        """The paper's estimate. `variances`, those of the covariate columns, saves a pass if they are known."""
        data, subspace = self.signal.data, self.subspace(alpha)
        subspace.forget_parts()
        found = vertices.estimate(subspace, alpha, self.signal, self.settings)
        self._subspaces.clear()
        factors = self._factors(alpha)
        if factors is None:
            if data.covariates is not None and variances is None:
                variances = moments(data.covariates.matrix, gaps=False)[2]
            profiles = torch.cat([self.signal.means(found.item_probs), found.covariate_means])
            factors = completion.implied(data, profiles, found.memberships, variances)
            factors = factors if alpha else factors.ignoring_covariates(len(found.item_probs))
        return replace(found, state=self.signal.scoring_state(found.state | vars(factors)))
