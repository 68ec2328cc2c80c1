"""A way to compute posteriors. `Bayes` picks one for the family and the data, and derives the rest."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from torchgom.encoding.observations import Groups, Observations
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.method import State
from torchgom.estimators.settings import Settings


class Engine(ABC):
    links: ClassVar[tuple[str, ...]] = ("identity",)

    @abstractmethod
    def refine(self, data: Observations, start: Estimate, settings: Settings) -> Estimate:
        """Learn the parameters. `per_subject["covariance"]`, (N, K, K), includes the doubt about the vertices.

        `start` is the spectral fit, or an earlier result of this engine, whose `state` is then the starting point.
        """

    @abstractmethod
    def posterior(
        self, state: State, items: Groups, responses: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Means (B, K) and covariances (B, K, K) under fixed parameters. Differentiable, and free of host waits."""

    def probabilities(self, state: State, items: Groups, item_probs: Tensor, memberships: Tensor) -> Tensor:
        """The response probabilities (..., D) at these memberships (..., K)."""
        return memberships @ item_probs.T

    def predict(self, state: State, items: Groups, item_probs: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """`probabilities`, averaged over posteriors."""
        return self.probabilities(state, items, item_probs, mean)
