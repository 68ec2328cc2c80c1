"""Expectation propagation: a Gaussian for each subject, which suits sharp posteriors."""

from torch import Tensor

from torchgom.encoding.observations import Groups, Observations
from torchgom.estimators.bayes.engine import Engine
from torchgom.estimators.bayes.propagation.fit import refine
from torchgom.estimators.bayes.propagation.posterior import score
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.method import State
from torchgom.estimators.settings import Settings


class Propagation(Engine):
    def refine(self, data: Observations, start: Estimate, settings: Settings) -> Estimate:
        return refine(data, start, settings.eps)

    def posterior(
        self, state: State, items: Groups, responses: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        return score(state, items, responses, covariates)
