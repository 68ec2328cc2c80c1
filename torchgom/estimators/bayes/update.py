"""What the fitting loop asks of a way to update the model, and what it starts from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchgom.encoding.reference import EarlierPrior
from torchgom.estimators.bayes.covariates import ScoreLikelihood
from torchgom.estimators.bayes.population import Model
from torchgom.estimators.bayes.quadrature import Points
from torchgom.estimators.covariate_scores import CovariateScores, ScoreMap
from torchgom.estimators.estimator import Estimate, Parameters
from torchgom.families.likelihood import Likelihood


@dataclass(frozen=True)
class InitialValues:
    likelihood: Likelihood
    memberships: Tensor
    """(N, K)"""
    maps: list[ScoreMap]
    scores: CovariateScores
    covariates: ScoreLikelihood
    n_covariate_parameters: float
    """How many the `maps` take, in effect."""
    earlier: Estimate | None
    """The fit to the same subjects that these values are from, unless they are the spectral start's."""
    prior: EarlierPrior | None = None
    """If it and Θ are those of a finished fit to other subjects."""


class Update(ABC):
    max_iterations: int

    @abstractmethod
    def iterations(self) -> Iterator[None]:
        """Take an E-step and improve the model, for each item that is drawn. It ends once the fit has converged."""

    @abstractmethod
    def model(self) -> Model:
        """As it stands."""

    @abstractmethod
    def posteriors(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The training subjects' means (N, K) and covariances (N, K, K), given the `parameters` of `model`."""

    @abstractmethod
    def vertex_covariance(self, held: Tensor) -> Tensor:
        """That of `intervals.vertex_covariance`."""

    @abstractmethod
    def observation_counts(self) -> Tensor:
        """(N,): how many observations each subject gave."""

    def points(self) -> Points | None:
        """Those that the integrals were taken on, unless EP took them."""
        return None

    def batch_concentrations(self) -> Tensor | None:
        """(G, K), if the subjects come in batches."""
        return None

    def saved(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """What a refit takes beside the model: tensors for the state, and plain choices."""
        return {}, {}
