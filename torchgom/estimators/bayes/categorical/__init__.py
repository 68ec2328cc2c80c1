"""`bayes` for categorical answers. docs/bayes.md derives it."""

from torch import Tensor

from torchgom.encoding.observations import Groups, Observations
from torchgom.estimators.bayes.categorical import saved_state
from torchgom.estimators.bayes.categorical.links import logit
from torchgom.estimators.bayes.categorical.links.link import Curves
from torchgom.estimators.bayes.categorical.refinement import refine
from torchgom.estimators.bayes.engine import Engine
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.method import State
from torchgom.estimators.settings import Settings


class CategoricalEngine(Engine):
    links = ("identity", "logit")

    def refine(self, data: Observations, start: Estimate, settings: Settings) -> Estimate:
        return refine(data, start, settings)

    def posterior(
        self, state: State, items: Groups, responses: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        return saved_state.posterior(state, items, responses, covariates)

    def probabilities(self, state: State, items: Groups, item_probs: Tensor, memberships: Tensor) -> Tensor:
        if not Curves.are_curved(state):
            return memberships @ item_probs.T
        return logit.blended(saved_state.levels(state, items), item_probs, memberships)

    def predict(self, state: State, items: Groups, item_probs: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        if not Curves.are_curved(state):
            return mean @ item_probs.T
        probs = Curves.of(state).expected(mean, covariance)
        return (probs / saved_state.levels(state, items).totals(probs.T).T)[:, : len(item_probs)]
