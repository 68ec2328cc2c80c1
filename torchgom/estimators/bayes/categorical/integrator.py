"""The integral over one subject's memberships, which `quadrature` and `propagation` take in two ways."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torchgom.estimators.bayes.categorical.answers import Answers
from torchgom.estimators.bayes.categorical.links.link import Curves
from torchgom.estimators.bayes.covariates.likelihood import CovariateModel
from torchgom.estimators.method import State


class Model(NamedTuple):
    """What the subjects share."""

    curves: Curves
    concentration: Tensor
    """(K,): a."""
    covariates: CovariateModel
    restraint: Tensor
    """(K, K): R, where each answer takes Rπ off the slope of a subject's log likelihood.

    The curves lean towards the subjects that they were fitted to, and would otherwise spread them too widely.
    """

    def as_state(self) -> dict[str, Tensor]:
        rest = {"concentration": self.concentration, "restraint": self.restraint}
        return self.curves.as_state() | self.covariates.as_state() | rest

    @staticmethod
    def of(state: State) -> "Model":
        return Model(Curves.of(state), state["concentration"], CovariateModel.of(state), state["restraint"])


class Integrator(ABC):
    """Sums over this process's subjects."""

    is_exact = True
    """Whether the slopes in a and in the curves agree so well that they cancel along the likelihood's flat valleys."""

    @abstractmethod
    def width(self, k: int) -> int:
        """How many numbers the work on one subject takes."""

    @abstractmethod
    def ascent(
        self, model: Model, answers: Answers, pull: Tensor, weight: Tensor, discount: float
    ) -> tuple[Tensor, Tensor]:
        """The sum of the log integrals, with its gradient, and the sum over answers of E[π]E[π]ᵀ.

        `pull` and `weight` are the covariates' evidence. The log integral without the answers is taken off `discount`
        times. The sum may be NaN where only its gradient is known.
        """

    @abstractmethod
    def scores(self, model: Model, answers: Answers) -> Tensor:
        """(N, K + 1, K): each subject's slope in E, where the likelihood reads (I + E)π for π, and then in log a."""

    def successor(self, concentration: Tensor) -> "Integrator | None":
        """A better one, if the last `ascent` showed the need."""
        return None

    def as_state(self, model: Model, n: float) -> dict[str, Tensor]:
        return {}
